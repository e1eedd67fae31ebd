"""Boxes of starts that tubes take into the proved set: the named starts, and the region."""

import numpy as np

from kpi.numerics.arrays import Array
from kpi.proof.checker import tubes
from kpi.proof.checker.file import MOST_TUBES
from kpi.proof.checker.levels import Funnel, LevelSet, halves
from kpi.proof.checker.space import Space
from kpi.proof.checker.taylor import Taylor
from kpi.proof.search.budget import Budget
from kpi.proof.search.paths import Simulator

_AROUND_A_START = (
    1e-4,
    1e-5,
    1e-6,
    1e-8,
)  # the half-widths tried; a tube is as accurate as it is thin
_FIRST_WIDTH = 0.06  # that a tube is expected to reach, if it is to be tried
_NEGLIGIBLE = 2e-5  # of the region
_FINEST = 2.0**-14  # half-width of a box
_COARSEST_LOST = 2.0**-6  # up to which a box is given up because its centre is lost


def _arrive(
    target: LevelSet | Funnel, centres: Array, radii: Array, budget: Budget, alike: int = 1
) -> Array:
    """Of each ``alike`` boxes in a row, one is enough."""
    arrived, dearness = np.zeros(len(centres), bool), 2.5 if isinstance(target, Funnel) else 1
    for boxes, count in tubes.follow(target, centres, radii):
        arrived[boxes] = True
        budget.spend((1.5e-3 + 1.5e-6 * count * centres.shape[1] ** 2) * dearness)
        if not budget.left or arrived.reshape(-1, alike).any(axis=1).all():
            break
    return arrived


def around_starts(target: LevelSet | Funnel, starts: Array, budget: Budget) -> tuple[Array, Array]:
    kinds = len(_AROUND_A_START)
    centres = np.repeat(starts, kinds, axis=0)
    radii = np.tile(_AROUND_A_START, len(starts))[:, None] + 0 * centres
    arrived = _arrive(target, centres, radii, budget, kinds).reshape(-1, kinds)
    first = (arrived & (arrived.cumsum(axis=1) == 1)).ravel()
    return centres[first], radii[first]


def over_region(
    target: LevelSet | Funnel, simulator: Simulator, budget: Budget
) -> tuple[Array, Array, Array]:
    """The centres and radii of the boxes proved, largest first, and centres that seem lost."""
    region, n = target.function.system.frame.box, simulator.n
    whole, neighbours = np.diff(region).T / 2, simulator.neighbours(target)
    # A row is a box: its centre, its radius, the width allowed to its tube, and its stretches.
    new = np.c_[region.mean(axis=1)[None], whole, _FIRST_WIDTH, np.ones((1, n))]
    ready, proved, lost = new[:0], new[:0], np.empty((0, n))

    def volume(boxes: Array) -> Array:
        return (boxes[:, n : 2 * n] / whole).prod(axis=1)

    def widths(boxes: Array) -> Array:
        return boxes[:, n : 2 * n] * boxes[:, -n:]

    def split(boxes: Array) -> Array:
        axes = np.argmax(widths(boxes), axis=1)
        centre, radius = halves(boxes[:, :n].T, boxes[:, n : 2 * n].T, axes)
        parts = np.c_[centre.T, radius.T, np.repeat(boxes[:, 2 * n :], 2, axis=0)]
        return parts[radius.min(axis=0) >= _FINEST]

    while budget.left and len(proved) < MOST_TUBES // 2:
        if volume(new).sum() + volume(ready).sum() < _NEGLIGIBLE:
            break
        ready = ready[np.argsort(-volume(ready), kind="stable")]
        least = volume(ready)[tubes.BATCH - 1] if len(ready) >= tubes.BATCH else 0
        urgent = volume(new) > least
        if not urgent.any():
            batch, ready = ready[: tubes.BATCH], ready[tubes.BATCH :]
            arrived = _arrive(target, batch[:, :n], batch[:, n : 2 * n], budget)
            proved, failed = np.vstack([proved, batch[arrived]]), batch[~arrived]
            failed[:, 2 * n] = 0.45 * widths(failed).sum(axis=1)
            new = np.vstack([new, split(failed)])
            continue
        boxes, new = new[urgent], new[~urgent]
        centre, radius = boxes[:, :n].T, boxes[:, n : 2 * n].T
        boxes = boxes[~target.encloses(Taylor.box(Space(n, 1), centre, radius))]
        if len(boxes):
            arrives, stretch = simulator.stretch(neighbours, boxes[:, :n], tubes.ruler(target))
            boxes[:, -n:] = np.where(arrives[:, None], stretch, 1 / whole)
            narrow = arrives & (widths(boxes).sum(axis=1) <= boxes[:, 2 * n])
            hopeless = ~arrives & (widths(boxes).max(axis=1) <= _COARSEST_LOST)
            ready, lost = np.vstack([ready, boxes[narrow]]), np.vstack([lost, boxes[~arrives, :n]])
            new = np.vstack([new, split(boxes[~narrow & ~hopeless])])
    return proved[:, :n], proved[:, n : 2 * n], lost
