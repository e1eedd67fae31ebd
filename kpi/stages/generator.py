"""The `generator` stage: the Koopman generators of f, g and h, from equations or from logs.

A generator here is a matrix from coefficients to the orthonormal coordinates of the lifted
samples. That is L of the method's notation, multiplied by the triangular factor of Psi(X).
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from kpi.bases import from_record
from kpi.bases.base import DenseBasis
from kpi.errors import SolveError, Status, at
from kpi.numerics.arrays import Array, push
from kpi.problem.model import Model
from kpi.solvers.grid.chain import transitions
from kpi.stages.lift import Lifted
from kpi.stages.sample import Samples


@dataclass(frozen=True)
class Generator:
    matrix: Array  # the generator of the drift, (terms, terms)
    drift: Array  # at the samples, scaled and under the trim control
    # K_g and K_h stay in factored form, as [g h] at the samples: a policy multiplies them row by
    # row before they are projected, and written out they would take `inputs` copies of Psi(X).
    gain: Array
    learned: dict[str, Any] | None  # the record of a plant learned from logs


def fit_generator(problem: Model, samples: Samples, lifted: Lifted | None) -> Any:
    """A `Generator`, or for a grid its `Transitions`: a Koopman matrix for each level of input."""
    if samples.layout is not None:
        with np.errstate(all="ignore"):
            return transitions(problem.game, samples.layout)
    if lifted is None:
        return None
    if samples.logs is not None:
        from kpi.logs.learning import learn

        with at(problem.source):
            learned = learn(problem, samples.logs)
        problem = problem.with_learned(learned)
    game = problem.game
    drift, gain = game.plant.fields(samples.states)
    drift, _ = game.scaled_fields(drift, gain)
    matrix = project(from_record(problem, lifted.basis), lifted, drift)
    # All of [g h] is kept, whatever gamma is, so that a sweep over gamma can share this stage.
    return Generator(matrix, drift, gain / game.frame.scale[:, None], problem.learned)


def project(basis: DenseBasis, lifted: Lifted, field: Array) -> Array:
    """The generator of a vector field given at the samples."""
    return lifted.orthonormal.T @ basis.along(lifted.table, field)


def exact_generator(
    basis: DenseBasis, lifted: Lifted, generator: Generator, inputs: Array
) -> Array:
    """The closed loop's generator, which is affine in the inputs at the samples."""
    forced = push(generator.gain[..., : inputs.shape[1]], inputs)
    return generator.matrix + project(basis, lifted, forced)


def snapshot_generator(
    kind: str, basis: DenseBasis, lifted: Lifted, later: Array, time_step: float
) -> Array:
    """The closed loop's generator from the states ``later``, one time step after the samples."""
    moved = lifted.orthonormal.T @ basis.values(later)
    if kind == "difference":
        return (moved - lifted.triangle) / time_step
    koopman = scipy.linalg.solve_triangular(lifted.triangle, moved.T, trans="T").T
    roots = np.linalg.eigvals(koopman)
    if ((roots.imag == 0) & (roots.real <= 0)).any():
        raise SolveError(
            Status.NOT_CONVERGED,
            "the Koopman matrix has an eigenvalue on the negative axis, so it has no real "
            f"logarithm. Shorten time_step from {time_step:g}, or use the generator 'exact'.",
        )
    with warnings.catch_warnings():  # SciPy warns of errors as small as 1e-13
        warnings.filterwarnings("ignore", "logm result may be inaccurate")
        return scipy.linalg.logm(koopman).real @ lifted.triangle / time_step
