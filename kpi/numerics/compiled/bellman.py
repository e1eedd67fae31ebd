"""Bellman's equation on the hat functions of a grid.

A transition is stored as where it ends, in cells along each state. Its row of the Koopman matrix is
the weights of that cell's corners, which are quicker to work out than to fetch.
"""

import math
from typing import Any

import numpy as np

from kpi.numerics.compiled.jit import inner, kernel


@inner
def _at(values: Any, place: Any, shape: Any, index: Any, weight: Any) -> float:
    """The hats' interpolation. Past the last node of an angle comes the first."""
    index[0], weight[0], corners = 0, 1.0, 1
    for axis in range(len(shape)):
        cell = int(place[axis])
        share = place[axis] - cell
        following = cell + 1 if cell + 1 < shape[axis] else 0
        for k in range(corners):
            first = index[k] * shape[axis]
            index[k], index[corners + k] = first + cell, first + following
            weight[corners + k] = weight[k] * share
            weight[k] -= weight[corners + k]
        corners *= 2
    total = 0.0
    for k in range(corners):
        total += weight[k] * values[index[k]]
    return total


@kernel("void(f4[:, :, ::1], i8[::1], f4[:, ::1], f4[:, ::1])")
def at_ends(ends: Any, shape: Any, values: Any, results: Any) -> None:
    """For each node and level, that level's row of ``values`` where the transition ends."""
    index, weight = np.empty(2 ** len(shape), np.int64), np.empty(2 ** len(shape))
    for node in range(len(ends)):
        for level in range(ends.shape[1]):
            results[node, level] = _at(values[level], ends[node, level], shape, index, weight)


@kernel("void(f4[:, :, ::1], i8[::1], f4[:, ::1], i8, i8[::1], i8[::1], f8[::1], i8)")
def improve(
    ends: Any,
    shape: Any,
    costs: Any,
    replies: int,
    order: Any,
    policy: Any,
    roots: Any,
    sweeps: int,
) -> None:
    """One improvement of the policy and then sweeps of its evaluation, each by Gauss and Seidel.

    Each control has ``replies`` levels in a row, of which the adversary takes the worst. The hats
    interpolate the root of V, which is far nearer to a straight line than V is.
    """
    index, weight = np.empty(2 ** len(shape), np.int64), np.empty(2 ** len(shape))
    controls = ends.shape[1] // replies
    for sweep in range(1 + sweeps):
        for node in order:
            best, kept = math.inf, policy[node]
            for other in range(1 if sweep else controls):
                control, worst = (kept + other) % controls, 0.0
                for level in range(control * replies, (control + 1) * replies):
                    if costs[node, level] < best:
                        root = _at(roots, ends[node, level], shape, index, weight)
                        worst = max(worst, costs[node, level] + root * root)
                    else:
                        worst = math.inf
                    if worst >= best:
                        break
                if worst < best:
                    best, policy[node] = worst, control
            if best < math.inf:
                roots[node] = math.sqrt(best)
