"""A path that ends where the plant or the cost stops being defined."""

from functools import partial

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.problem.model import Model

_STEP = 1e-3  # of the region: a path that was given up this near an edge ended on it
_MARGIN = 0.01  # of the way to the edge, by which the advised limit stays inside it


def blame_edge(problem: Model, end: Array) -> str:
    """Sentences that name the edge beside this scaled state, if there is one."""
    game, frame = problem.game, problem.frame
    for what, function in ("cost", game.true_cost), ("plant", game.true_velocity):
        defined = partial(_defined, function)
        axes = np.eye(game.n)
        beside = ~(defined(end + _STEP * axes) & defined(end - _STEP * axes))
        if not (beside.any() and np.abs(end).max() < 1e3):
            continue
        k = beside.argmax()
        ways = np.r_[0, np.geomspace(1e-3, 1e3, 14_000)]  # each a thousandth beyond the last
        ends = []
        for side in -1, 1:
            lost = ~defined(np.outer(side * ways, axes[k]))
            reach = (1 - _MARGIN) * side * ways[lost.argmax()] * frame.scale[k]
            ends.append(f"{frame.rest[k] + reach:.4g}" if lost.any() else "null")
        name, edge = problem.states[k], frame.to_user(end)[k]
        limits = f", as with limits: {{{name}: [{', '.join(ends)}]}}" * (ends != ["null"] * 2)
        return (
            f"The {what} is not defined beyond {name} = {edge:.4g}. Keep the plant from there"
            f"{limits}, or define the {what} beyond."
        )
    return ""


def _defined(function: Function, z: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.isfinite(function(z, np.zeros((len(z), function.inputs[1].size)))).all(axis=1)
