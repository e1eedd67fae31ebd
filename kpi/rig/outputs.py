"""What the outputs reveal of the state."""

import numpy as np
import scipy.linalg

from kpi.errors import InputError, SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.slopes import Slopes
from kpi.problem.model import Model

_RANK = 1e-9  # a singular value under this, of a matrix of size one, is round-off


def output_slopes(problem: Model) -> Array:
    """Of the outputs by the scaled states, at rest."""
    frame = problem.frame
    slopes = Slopes(problem.rig.measure).at(frame.rest) * frame.scale
    for name, row in zip(problem.rig.outputs, slopes, strict=True):
        if not np.isfinite(row).all():
            raise InputError(f"outputs.{name}: has no finite slope at the equilibrium. Smooth it.")
    return slopes


def output_sizes(problem: Model) -> Array:
    """About how far each output moves over the region."""
    frame = problem.frame
    z = np.random.default_rng(0).uniform(frame.box[:, 0], frame.box[:, 1], (64, len(frame.rest)))
    y = problem.rig.measure(frame.to_user(np.vstack([0 * z[0], z])))
    return np.nanmax(np.abs(y - y[0]), axis=0) + 1e-300


def check_revealed(problem: Model) -> None:
    """Every mode that does not die away by itself must show in the samples of the outputs."""
    rig, A = problem.rig, problem.game.linearisation.A
    slopes = output_slopes(problem) / output_sizes(problem)[:, None]
    change = scipy.linalg.expm(A * rig.sample_time) - np.eye(len(A))
    for rates, sampled in ((A, False), (change, True)):
        rates = rates / (np.linalg.norm(rates, 2) or 1.0)
        hidden = _null(slopes)
        while hidden.size:  # the part of it that the motion never leaves
            staying = _null(rates @ hidden - hidden @ (hidden.T @ rates @ hidden))
            if staying.shape[1] == hidden.shape[1]:
                break
            hidden = hidden @ staying
        if not hidden.size:
            continue
        moved = np.eye(hidden.shape[1]) + hidden.T @ change @ hidden
        least = 1 - 1e-7 * min(float(np.linalg.norm(change, 2)), 1)
        _, vectors, count = scipy.linalg.schur(
            moved, sort=lambda re, im, least=least: np.hypot(re, im) >= least
        )
        if count:
            share = np.linalg.norm(hidden @ vectors[:, :count], axis=1)
            order = np.argsort(-share.round(6), kind="stable")[:6]
            names = ", ".join(problem.states[i] for i in order if share[i] > 0.1 * share.max())
            raise SolveError(
                Status.NOT_DETECTABLE,
                f"the outputs ({', '.join(rig.outputs)}) cannot reveal {names}: near the "
                "equilibrium, a motion there that does not die away leaves no trace in "
                + (
                    f"samples that are {rig.sample_time:g} apart. Shorten sample_time."
                    if sampled
                    else f"them. Add an output that measures {problem.states[order[0]]}."
                ),
            )


def _null(matrix: Array) -> Array:
    _, sizes, directions = np.linalg.svd(matrix)
    return directions[np.count_nonzero(sizes > _RANK) :].T
