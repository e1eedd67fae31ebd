"""The grid as a solver: hats find the strategy, and a spline on ever finer nodes makes it exact.

The spline is polished by policy iteration too. Its evaluation follows the closed loop from every
node, and adds V where the path ends to the cost on the way.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpi.bases.grid import Grid
from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array, dots, rms
from kpi.numerics.function import Function
from kpi.problem import caps
from kpi.solvers import progress
from kpi.solvers.candidate import Candidate
from kpi.solvers.grid.chain import hat_values
from kpi.solvers.grid.layout import Layout, extent, lay_out, nodes_of, place_nodes, usual_nodes
from kpi.solvers.judge import Score
from kpi.solvers.search import Search
from kpi.stages.fitted import fit_on
from kpi.stages.sample import Samples

_MARGIN = 1.25  # of a grid around the paths that it must hold
_REFINEMENT = 2.5  # of the number of nodes, from one spline to the next
_FIRST_NODES = 101, 64, 24, 18  # of the first spline, along each state
_BUDGETS = 0.5, 2.5, 2.5, 40  # seconds of counted work in polishing
_MAX_ITERATIONS = 12
_CEILING = 30  # on V, in knees


@dataclass(frozen=True)
class _Table:
    basis: Grid
    coefficients: Array

    @cached_property
    def _function(self) -> Function:
        return self.basis.function(self.coefficients)

    def at(self, z: Array) -> Array:
        """V, and beyond the grid that of its edge."""
        axes = self.basis.axes
        low, high = np.array([(-np.inf, np.inf) if a.period else a.nodes[[0, -1]] for a in axes]).T
        return np.maximum(self._function.compiled(np.clip(z, low, high))[:, 0], 0)


def grid(search: Search) -> Iterator[Candidate]:
    game, asked = search.game, (search.settings.basis or {}).get("grid")
    table, layout, box = _strategy(search, asked or usual_nodes(game.n))
    count, polish = asked or _FIRST_NODES[game.n - 1], _Polish(search)
    lead: Score | None = None
    while True:
        basis = Grid(search.problem, place_nodes(game, box, count, layout.weight), table.basis.knee)
        spent = polish.spent
        score = polish.run(basis, table, count)
        yield score.candidate
        table = _Table(basis, score.candidate.coefficients)
        if lead and score.resisted.sum() <= lead.resisted.sum() and score.gap > 0.8 * lead.gap:
            return
        lead, count = score, int(count * _REFINEMENT ** (1 / game.n))
        next_cost = _REFINEMENT * (polish.spent - spent) / 2
        small = count <= caps.GRID_SIDE and count**game.n <= caps.GRID_NODES
        if asked or not small or polish.spent + next_cost > _BUDGETS[game.n - 1]:
            return


def _strategy(search: Search, count: int) -> tuple[_Table, Layout, Array]:
    """V by the hats, on a grid that is widened until it holds the paths, and their box."""
    game, problem, setting = search.game, search.problem, {"grid": count}
    layout = None
    for last in False, False, True:
        if layout is None and search.method.basis == setting:
            fitted = search.staged()
        else:
            layout = layout or lay_out(game, count)
            fitted = fit_on(
                problem, setting, Samples(game.frame.to_user(layout.nodes), layout=layout)
            )
        layout = fitted.samples.layout
        assert layout is not None
        guess = dots(layout.nodes @ search.design.P, layout.nodes)
        values = hat_values(game, layout, fitted.generator, fitted.cost, guess)
        knee = float(np.quantile(values[layout.inside(game.frame.box)], 0.7)) or 1.0
        basis = Grid(problem, layout.axes, knee)
        table = _Table(basis, basis.fitted(np.minimum(values, _CEILING * knee), None))
        candidate = Candidate(basis, [table.coefficients], [], [], {})
        fence, pace = 1.5 * np.abs(layout.box).max(axis=1), search.judge.pace
        calm, all_return = extent(candidate.loop(problem), search.fresh, pace, fence)
        pushed = (
            extent(candidate.loop(problem, adversary=True), search.fresh, pace, fence)[0]
            if game.p
            else calm
        )
        box = np.column_stack([np.minimum(calm, pushed)[:, 0], np.maximum(calm, pushed)[:, 1]])
        # A start that does not return may need more room in any state.
        tight = ((box / layout.box > 0.9) | (not all_return)) & (layout.periods == 0)[:, None]
        if last or not tight.any():
            break
        layout = lay_out(game, count, np.where(tight, 2.5 * layout.box, 1.5 * box))
    assert layout is not None
    return table, layout, _MARGIN * box


class _Polish:
    def __init__(self, search: Search) -> None:
        self.search, self.spent, self.change = search, 0.0, 1.0
        game, design = search.game, search.design
        smooth = design.exact and (game.low < 0).all() and (game.high > 0).all()
        self.curvature = 2 * design.P if smooth else None

    def run(self, basis: Grid, before: _Table, count: int) -> Score:
        """The best iterate, as judged on the search's own starts."""
        search, nodes = self.search, nodes_of([axis.nodes for axis in basis.axes])
        limit = search.settings.max_iterations or _MAX_ITERATIONS
        used = {"basis": {"grid": count}, "tolerance": search.tolerance, "max_iterations": limit}
        values = before.at(nodes)
        table = _Table(basis, basis.fitted(values, self.curvature))
        candidate = Candidate(basis, [table.coefficients], [], [], used)
        best, idle = None, 0
        for _ in range(limit):
            old = table.at(search.fresh)
            # No path from the region climbs to twice its largest V.
            near = values < 2 * old.max()
            values[near] = self._evaluated(candidate, table, nodes[near])
            table = _Table(basis, basis.fitted(values, self.curvature))
            new = table.at(search.fresh)
            self.change = rms(new - old) / (rms(new) or 1.0)
            changes = [*candidate.changes, self.change]
            candidate = Candidate(
                basis, [table.coefficients], changes, [*candidate.residuals], dict(used)
            )
            score = search.judge.score(candidate)
            candidate.residuals.append(score.residual)
            progress.report(
                f"{basis.size:,} nodes, {score.settled.mean():.0%} settle, gap {score.gap:.1e}"
            )
            gain = np.inf if best is None else search.judge.gain(score, best)
            idle = 0 if gain > 0.3 * score.gap else idle + 1
            if best is None or gain > -0.1 * score.gap:
                best = score
            if idle > 2 or self.change < 0.3 * score.mismatch or search.within_tolerance(score):
                break
            if self.spent > 1.5 * _BUDGETS[basis.n - 1] and not search.settings.basis:
                break
        else:
            if search.settings.max_iterations:
                raise SolveError(
                    Status.NOT_CONVERGED,
                    f"after {limit} iteration(s) the policy was still improving. Raise "
                    "max_iterations, or leave it out.",
                )
        assert best is not None
        return best

    def _evaluated(self, candidate: Candidate, table: _Table, nodes: Array) -> Array:
        search, n = self.search, table.basis.n
        pace = search.judge.pace
        flow = (
            candidate.loop(search.problem, adversary=True)
            .rollout(
                nodes,
                pace,
                float(np.clip(3e-3 * self.change, 1e-7, 1e-4)),
                max_rounds=100,
                radius=0,
                fence=2 * np.abs(nodes).max(axis=0),
                horizon=2 / pace.slow,
            )
            .flow
        )
        self.spent += flow.work
        values = flow.values[:, n] + table.at(flow.values[:, :n])
        return np.clip(values, 0, _CEILING * table.basis.knee)
