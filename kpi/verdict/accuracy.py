"""Errors against the exact value function, where one is known."""

from contextlib import suppress

import numpy as np
import scipy.linalg

from kpi.bases.base import DenseBasis
from kpi.errors import SolveError
from kpi.numerics.arrays import Array, dots, rms
from kpi.numerics.riccati import linear_design
from kpi.problem.language.formulas import on_rows
from kpi.problem.model import Model
from kpi.solution.answer import Answer


def exact_values(problem: Model, z: Array) -> Array | None:
    """The user's `exact_value`, or the Riccati solution of a linear-quadratic problem."""
    game = problem.game
    if problem.exact_value is not None:
        return on_rows((problem.exact_value,), game.n)(game.frame.to_user(z))[:, 0]
    with suppress(SolveError):
        if game.linear_quadratic and (design := linear_design(game, drifting=True)).exact:
            return dots(z @ design.P, z)
    return None


def errors(answer: Answer, z: Array) -> tuple[dict[str, float], list[dict[str, float]]]:
    """Each coefficient's error, and the errors after each iteration.

    Coefficients have errors only if the exact value function lies in the basis.
    """
    steps = answer.result.history
    history = [{"residual": step.residual} for step in steps]
    exact = exact_values(answer.problem, z)
    if exact is None:
        return {}, history
    basis, size = answer.basis, rms(exact) or 1.0
    if not isinstance(basis, DenseBasis):  # whose earlier iterations are not kept
        history[-1]["value_error"] = rms(answer.value_function.compiled(z)[:, 0] - exact) / size
        return {}, history
    terms = basis.terms()
    factors = np.array([*terms.values()])
    rows = np.array([*(step.coefficients for step in steps[:-1]), [*answer.coefficients.values()]])
    values = basis.values(z)
    for entry, value in zip(history, (rows / factors) @ values.T, strict=True):
        entry["value_error"] = rms(value - exact) / size
    if basis.summary():  # its coefficients mean nothing one by one
        return {}, history
    lengths = np.linalg.norm(values, axis=0)
    fit = scipy.linalg.lstsq(values / lengths, exact, lapack_driver="gelsy")[0] / lengths
    if rms(values @ fit - exact) > 1e-12 * rms(exact):
        return {}, history
    misses = rows - fit * factors
    for entry, miss in zip(history, misses, strict=True):
        entry["coefficient_error"] = float(np.abs(miss).max())
    return dict(zip(terms, misses[-1].tolist(), strict=True)), history
