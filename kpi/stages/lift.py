"""The `lift` stage: evaluate the basis and its derivatives at the samples, and factor it once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from kpi.bases import kind_of
from kpi.bases.base import DenseBasis
from kpi.bases.listed import Listed
from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.problem.model import Model
from kpi.problem.names import point_text
from kpi.stages.sample import Samples


@dataclass(frozen=True)
class Lifted:
    basis: dict[str, Any]  # the record of the basis
    table: Array  # its derivatives, in the form that the basis reads
    orthonormal: Array  # (rows, terms); with the next, Psi(X) = orthonormal @ triangle
    triangle: Array


def lift(problem: Model, setting: Any, samples: Samples) -> Any:
    """A `Lifted`, or None. At its own nodes a grid's hats are the identity, and directions are
    found only by the solver.
    """
    kind = kind_of(setting)
    if not issubclass(kind, DenseBasis):
        return None
    z = problem.frame.to_scaled(samples.states)
    basis = kind.make(problem, setting, z)
    with np.errstate(all="ignore"):
        values, table = basis.values(z), basis.table(z)
    if isinstance(basis, Listed):
        finite = np.isfinite(values) & np.isfinite(table).all(axis=1)
        if not finite.all():
            row, term = np.argwhere(~finite)[0]
            raise InputError(
                f"basis: '{basis.texts[term]}' is not finite at the equilibrium or at "
                f"{point_text(problem.states, samples.states[row])}. Remove or mend it."
            )
    orthonormal, triangle = _factor(values)
    # The diagonal holds what is left of each term once those before it are taken out.
    fresh = np.abs(np.diag(triangle)) > 1e-13 * np.linalg.norm(triangle, axis=0)
    if not fresh.all():
        term = [*(basis.texts if isinstance(basis, Listed) else basis.terms())][fresh.argmin()]
        raise InputError(
            f"basis: the terms are linearly dependent, since '{term}' is constant or a "
            "combination of those before it. "
            + ("Remove it." if isinstance(basis, Listed) else "Use a smaller basis.")
        )
    return Lifted(basis.record(), table, orthonormal, triangle)


def _factor(values: Array) -> tuple[Array, Array]:
    """A thin QR factorisation in place, which holds one copy of the matrix and not three."""
    work = 64 * values.shape[1]
    packed, reflectors, *_ = lapack.dgeqrf(values, lwork=work, overwrite_a=True)
    triangle = np.triu(packed[: values.shape[1]])
    return lapack.dorgqr(packed, reflectors, lwork=work, overwrite_a=True)[0], triangle
