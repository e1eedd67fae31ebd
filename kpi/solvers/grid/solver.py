"""The grid as a solver: hats find the strategy, and a spline on ever finer nodes makes it exact."""

from collections.abc import Iterator

import numpy as np

from kpi.bases.grid import Grid
from kpi.numerics.arrays import Array, dots
from kpi.problem import caps
from kpi.solvers.candidate import Candidate
from kpi.solvers.grid.chain import hat_values
from kpi.solvers.grid.layout import Layout, extent, lay_out, place_nodes, usual_nodes
from kpi.solvers.grid.polish import Polish
from kpi.solvers.grid.table import Table
from kpi.solvers.judge import Score
from kpi.solvers.search import Search
from kpi.stages.fitted import fit_on
from kpi.stages.sample import Samples

_MARGIN = 1.25  # of a grid around the paths that it must hold
_REFINEMENT = 3.2  # of the number of nodes, from one spline to the next
_FIRST_NODES = 101, 64, 24, 24  # of the first spline, along each state
_BUDGETS = 0.1, 1.2, 2.5, 18  # seconds of counted work in polishing
_SLACK = 4  # with more than two states, a grid this many times too large is laid out again
_LINEAR = 0.5  # the residual of z'Pz, against the running cost, up to which hats do no better
_KNEE = 3  # times a usual V in the region


def grid(search: Search) -> Iterator[Candidate]:
    game, asked = search.game, (search.settings.basis or {}).get("grid")
    table, layout, box, bounded = _strategy(search, asked or usual_nodes(game.n))
    count, polish = asked or _FIRST_NODES[game.n - 1], Polish(search, layout.step)
    budget = np.inf if asked else _BUDGETS[game.n - 1] / (1 if bounded else 5)
    lead: Score | None = None
    while True:
        basis = Grid(search.problem, place_nodes(game, box, count, layout.weight), table.basis.knee)
        spent = polish.spent
        iterates = polish.run(basis, table, budget)
        # Coarse nodes can make an iterate worse, and where they must be coarse, judging is cheap.
        for candidate in iterates if game.n > 2 else [*iterates][-1:]:
            candidate.settings["basis"] = {"grid": count}
            yield candidate
        score, table = search.last, Table(basis, candidate.coefficients)
        if score is None or (lead and not _paid(search, score, lead)):
            return
        lead, count = score, int(count * _REFINEMENT ** (1 / game.n))
        small = count <= caps.GRID_SIDE and count**game.n <= caps.GRID_NODES
        if asked or not small or polish.spent + (polish.spent - spent) > budget:
            return


def _paid(search: Search, score: Score, before: Score) -> bool:
    if not score.resisted.all():
        return bool(score.resisted.sum() > before.resisted.sum())
    # Finer nodes narrow the band beside a ridge in which the law wavers, which few starts show.
    return search.judge.gain(score, before) > -max(search.tolerance, 0.003 * before.gap)


def _strategy(search: Search, count: int) -> tuple[Table, Layout, Array, bool]:
    """V by the hats, on a grid that is widened until it holds the paths, their box, and
    whether V is finite on the whole region.
    """
    game, problem, setting = search.game, search.problem, {"grid": count}
    layout = None
    bounded = True
    for last in False, False, True:
        last |= not bounded  # more room is tried once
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
        held = guess < _linear_level(search)
        values, bounded = hat_values(game, layout, fitted.generator, fitted.cost, guess, held)
        knee = _KNEE * float(np.quantile(values[layout.inside(game.frame.box)], 0.7)) or 1.0
        basis = Grid(problem, layout.axes, knee)
        table = Table.through(basis, values)
        candidate = Candidate(basis, [table.coefficients], [], [], {})
        fence, pace = 1.5 * np.abs(layout.box).max(axis=1), search.judge.pace
        loops = {candidate.loop(problem, adversary) for adversary in (False, True)}
        boxes = np.array([extent(loop, search.fresh, pace, fence) for loop in loops])
        box = np.column_stack([boxes[:, :, 0].min(axis=0), boxes[:, :, 1].max(axis=0)])
        # Where V still rises, a start may need more room in any state.
        tight = ((box / layout.box > 0.9) | (not bounded)) & (layout.periods == 0)[:, None]
        slack = np.prod(np.ptp(layout.box, axis=1) / np.ptp(_MARGIN * box, axis=1))
        if last or not (tight.any() or (game.n > 2 and slack > _SLACK)):
            break
        layout = lay_out(
            game, count, np.where(tight, (1.5 if bounded else 2.5) * layout.box, 1.5 * box)
        )
    assert layout is not None
    return table, layout, _MARGIN * box, bounded


def _linear_level(search: Search) -> float:
    """The level of z'Pz below which it nearly solves the equation, and so beats the hats."""
    game, design = search.game, search.design
    z = np.vstack([size * search.fresh[:100] for size in np.geomspace(0.03, 3, 10)])
    slope = design.slope(z)
    effort = np.abs(game.running_cost(z, game.reply(z, slope)[0])[:, 0])
    wrong = ~(np.abs(game.isaacs(z, slope)) < _LINEAR * effort)
    return (
        float(np.quantile(dots(z, slope)[wrong] / 2, 0.02)) if design.exact and wrong.any() else 0.0
    )
