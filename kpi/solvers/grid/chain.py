"""The Koopman matrices of a grid's hat functions, and policy iteration on them.

Each matrix is stochastic, so the iteration is monotone, and ends at the global optimum. It is only
of first order in the cell's width, and serves to find the right strategy.
"""

from dataclasses import dataclass

import numpy as np

from kpi.numerics.arrays import Array, dots
from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.graph import join
from kpi.numerics.integrator import integrate
from kpi.solvers import progress
from kpi.solvers.grid.layout import Layout

_ROWS = 200_000  # transitions that are simulated at a time
_LONGEST_MOVE = 0.5  # in cells, over the root of the number of nodes along a state
_WALL = 10  # what a step that leaves the grid costs, against one that does not
_SWEEPS = 8  # of evaluation, after each improvement
_MOST_IMPROVEMENTS = 25
_PATIENCE = 4  # improvements in which the change must halve, or V is taken to rise for ever
_SETTLED = 2e-3  # the change of the root of V, in the region, at which the iteration ends


@dataclass(frozen=True)
class Transitions:
    """For each node and each level, the adversary's running fastest."""

    ends: Array  # in cells along each state
    times: Array  # NaN where the plant is not defined
    outside: Array  # whether it left the grid, and was put back on its edge


def transitions(game: Game, layout: Layout) -> Transitions:
    n, nodes, levels = game.n, layout.nodes, _levels(layout)
    system = Function.of(lambda y: join([game.velocity(y[:n], y[n:]), 0]), n + levels.shape[1])
    edges = [
        np.r_[a, a[0] + turn] if turn else a
        for a, turn in zip(layout.axes, layout.periods, strict=True)
    ]
    reach = [_LONGEST_MOVE * np.ptp(edge) / np.sqrt(len(edge)) for edge in edges]
    shape = len(nodes), len(levels)
    ends, times = np.empty((*shape, n), np.float32), np.empty(shape, np.float32)
    outside, block = np.zeros(shape, bool), max(1, _ROWS // len(levels))
    for first in range(0, len(nodes), block):
        progress.report(f"{first / len(nodes):.0%} of the transitions")
        here, z = slice(first, first + block), nodes[first : first + block]
        rows = np.hstack([z.repeat(len(levels), axis=0), np.tile(levels, (len(z), 1))])
        hurry = np.full(len(rows), 1 / layout.step)
        for speed, most in zip(system.compiled(rows).T, reach, strict=False):
            hurry = np.fmax(hurry, np.abs(speed) / most)
        flow = integrate(system, rows, 1 / hurry, states=n, tolerance=1e-5, max_rounds=30, floor=30)
        times[here] = np.where(flow.time > 0, flow.time, np.nan).reshape(len(z), -1)
        for i, (edge, turn) in enumerate(zip(edges, layout.periods, strict=True)):
            end = flow.values[:, i].reshape(len(z), -1)
            end = (end - edge[0]) % turn + edge[0] if turn else end
            outside[here] |= (end < edge[0]) | (end > edge[-1])
            cells = np.interp(end, edge, np.arange(len(edge)))
            ends[here, :, i] = np.minimum(cells, (len(edge) - 1) * (1 - 1e-6))
    return Transitions(ends, times, outside)


def running_costs(game: Game, layout: Layout) -> Array:
    """With no disturbance, for each level of the controls and each node."""
    calm, nodes = np.zeros(game.p), layout.nodes
    inputs = (
        np.broadcast_to(np.r_[u, calm], (len(nodes), game.m + game.p)) for u in layout.controls
    )
    return np.array([game.running_cost.compiled(nodes, a)[:, 0] for a in inputs], dtype=np.float32)


def hat_values(
    game: Game, layout: Layout, moves: Transitions, running: Array, guess: Array, held: Array
) -> tuple[Array, bool]:
    """V at the nodes, and whether it came to rest. Those that are ``held`` keep their ``guess``."""
    from kpi.numerics.compiled.bellman import at_ends, improve

    shape, replies = np.array([*map(len, layout.axes)]), len(layout.disturbances)
    running, costs = running.repeat(replies, axis=0), np.empty_like(moves.times)
    at_ends(moves.ends, shape, running, costs)
    costs += running.T
    costs *= np.where(moves.outside, np.float32(_WALL / 2), np.float32(1 / 2))
    if game.p:
        costs -= game.gamma**2 * np.resize(
            dots(layout.disturbances, layout.disturbances), len(running)
        )
    costs *= moves.times

    rest = [np.abs(axis).argmin() for axis in layout.axes]
    cells = np.indices(shape.tolist()).reshape(game.n, -1).T - rest
    free = np.flatnonzero((np.abs(cells).max(axis=1) > 1) & ~held)
    inside = layout.inside(game.frame.box)
    roots, policy = np.sqrt(np.maximum(guess, 0)), np.zeros(len(guess), dtype=int)
    changes: list[float] = []
    for count in range(_MOST_IMPROVEMENTS):
        before = roots[inside]
        # From the least V upwards, so that a node follows those that it leads to.
        order = free[np.argsort(roots[free], kind="stable")]
        improve(moves.ends, shape, costs, replies, order, policy, roots, _SWEEPS)
        change = np.quantile(np.abs(roots[inside] - before), 0.99) / (before.max() or 1)
        progress.report(f"improvement {count + 1} on {len(roots):,} nodes, change {change:.1e}")
        if change < _SETTLED:
            return roots**2, True
        changes.append(change)
        if count >= 2 * _PATIENCE and change > changes[-1 - _PATIENCE] / 2:
            break
    return roots**2, False


def _levels(layout: Layout) -> Array:
    return np.array([np.r_[u, w] for u in layout.controls for w in layout.disturbances])
