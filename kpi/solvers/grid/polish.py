"""Policy iteration on the spline, whose error is of fourth order in the cell's width.

The closed loop is followed from each node for a short time. V there is then the cost on the way
plus V where the path ends, and sweeps of that equation evaluate the policy.
"""

from collections.abc import Iterator

import numpy as np

from kpi.bases.grid import Grid
from kpi.numerics.arrays import Array, rms
from kpi.numerics.loop import Loop
from kpi.solvers import progress
from kpi.solvers.candidate import Candidate, still_improving
from kpi.solvers.grid.layout import nodes_of
from kpi.solvers.grid.table import Table
from kpi.solvers.search import Search

_STEPS = 4, 2  # of the hats, for which each path is followed: up to three states, and beyond
_SWEEPS = 5
_MAX_ITERATIONS = 8
_NEEDED = 1.3  # nodes matter up to this many times the region's largest V
_CLEARLY = 1.003  # a path that costs this many times another is worse, whatever the errors of both


class Polish:
    def __init__(self, search: Search, step: float) -> None:
        self.search, game, design = search, search.game, search.design
        self._horizon = _STEPS[game.n > 3] * step
        self.spent = 0.0  # seconds of counted work
        self._error = 0.03  # of V, as far as it is known
        smooth = design.exact and not game.rests_on_a_limit
        self._curvature = 2 * design.P if smooth else None

    def run(self, basis: Grid, before: Table, budget: float) -> Iterator[Candidate]:
        """Each iterate in turn."""
        search, nodes = self.search, nodes_of([axis.nodes for axis in basis.axes])
        limit = search.settings.max_iterations or _MAX_ITERATIONS
        values, seen = before.at(nodes), before.at(search.fresh)
        table = Table.through(basis, values, self._curvature)
        changes, residuals = list[float](), list[float]()
        slope = basis.slope(table.coefficients)
        used = {"tolerance": search.tolerance, "max_iterations": search.settings.max_iterations}
        needed = _with_neighbours(values.reshape(basis.shape) <= _NEEDED * seen.max()).ravel()
        # Finer nodes take the iteration further, unless these are the user's own.
        kept, enough = None, search.tolerance * (3 if search.settings.basis else 30)
        for _ in range(limit):
            moves = self._moves(Loop(search.game, slope, adversary=True), nodes[needed])
            cost, ends = _better(table, moves, kept) if kept and not search.game.p else moves
            kept = cost, ends
            for _ in range(_SWEEPS):
                values[needed] = cost + table.at(ends)
                table = Table.through(basis, values, self._curvature)
                if basis.n > 2:
                    table = table.sharpened(nodes, values, self._curvature)
            old, seen, slope = seen, table.at(search.fresh), basis.slope(table.coefficients)
            changes.append(rms(seen - old) / (rms(seen) or 1.0))
            residuals.append(search.game.residual(search.fresh, slope))
            progress.report(f"{basis.size:,} nodes, change {changes[-1]:.1e}")
            # Policy iteration is Newton's method, so what is left is far less than the last change.
            self._error = float(np.mean(np.abs(seen - old)) / (np.mean(seen) or 1.0))
            yield Candidate(basis, [table.coefficients], [*changes], [*residuals], dict(used))
            if self._error < enough or self.spent > budget:
                return
        if search.settings.max_iterations:
            raise still_improving(limit)

    def _moves(self, loop: Loop, nodes: Array) -> tuple[Array, Array]:
        """The cost of each path, and where it ends."""
        pace, n = self.search.judge.pace, nodes.shape[1]
        flow = loop.rollout(
            nodes,
            pace,
            float(np.clip(3e-3 * self._error, 1e-7, 1e-4)),
            max_rounds=50,
            radius=0,
            fence=2 * np.abs(nodes).max(axis=0),
            horizon=self._horizon,
        ).flow
        self.spent += flow.work
        return flow.values[:, n], flow.values[:, :n]


def _better(
    table: Table, new: tuple[Array, Array], old: tuple[Array, Array]
) -> tuple[Array, Array]:
    """A wiggle of the spline can trap the loop. The node then keeps the path that it had."""
    worse = new[0] + table.at(new[1]) > _CLEARLY * (old[0] + table.at(old[1]))
    return np.where(worse, old[0], new[0]), np.where(worse[:, None], old[1], new[1])


def _with_neighbours(marked: Array) -> Array:
    """The nodes whose values reach into the cells around the marked ones."""
    for axis in range(marked.ndim):
        marked = np.logical_or.reduce([np.roll(marked, shift, axis) for shift in range(-2, 3)])
    return marked
