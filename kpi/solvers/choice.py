"""Which solvers run, and in what order. A new solver is a file, and a line in SOLVERS."""

from collections.abc import Callable, Iterator

from kpi.bases.polynomial import polynomial_size
from kpi.errors import SolveError, Status
from kpi.numerics.stepping import MANY
from kpi.problem import caps
from kpi.solvers import progress
from kpi.solvers.candidate import Candidate
from kpi.solvers.grid.layout import grid_first, grid_obstacle
from kpi.solvers.grid.solver import grid
from kpi.solvers.obstacles import unseen_states
from kpi.solvers.optima.solver import optima
from kpi.solvers.projection.solver import best_on_region, projection
from kpi.solvers.search import EXACT, Search
from kpi.solvers.series import obstacle, series
from kpi.solvers.trajectories.solver import trajectories

# Each yields ever better candidates, and is stopped as soon as one is good enough.
SOLVERS: dict[str, Callable[[Search], Iterator[Candidate]]] = {
    "series": series,
    "grid": grid,
    "optima": optima,
    "trajectories": trajectories,
    "projection": projection,
}
_FITTED_STATES = 6  # past this no fit affords the series' degree, and one gains little on it


def choose(search: Search) -> Iterator[str]:
    """The solvers to try. Each is asked for only if those before it have not finished."""
    game, settings = search.game, search.settings
    if settings.solver:
        yield settings.solver
        return
    if settings.describe_a_fit:  # which only these two make
        if settings.sampling is None and game.plain:
            yield "projection"
        yield "trajectories"
        return
    if game.n > MANY and not game.foreign:
        if game.linear_quadratic and polynomial_size(game.n, 2) <= caps.BASIS_TERMS:
            yield "series"
        yield "optima"
        return
    if not obstacle(game, search.design):
        yield "series"
    elif game.plain:
        yield "projection"
    if grid_first(search.problem):
        yield "grid"
        if not search.covered:
            yield "trajectories"
        return
    # A fit over the whole box is dear for many states, and a family of starts fills little of it.
    boxed = game.n <= _FITTED_STATES and search.problem.starts is None
    if boxed:
        yield "trajectories"
    # Both find other strategies. The grid's is the best, where it is cheap or an angle wraps.
    others = [] if search.near_optimal or grid_obstacle(search.problem) else ["grid"]
    if not game.foreign and not (others and game.n == 3):
        others.insert(len(others) if game.frame.angles else 0, "optima")
    if not search.near_optimal_throughout or (settings.tolerance and not boxed):
        for name in others:
            yield name
            if search.covered:
                return
    if not boxed and (game.foreign or not search.covered):
        yield "trajectories"


def find(search: Search) -> Candidate:
    best = _best(search)
    if (search.design.drifts or not search.design.exact) and (
        note := unseen_states(search.problem)
    ):
        best.notes.append(note)
    return best


def _best(search: Search) -> Candidate:
    if search.design.drifts:  # which is exact, although no simulation would settle
        search.solver, exact = "series", next(series(search))
        if search.admit(exact):
            return exact
    if search.settings.solver == "projection" and search.settings.on_region:
        search.solver = "projection"
        return best_on_region(search)
    for name in choose(search):
        search.solver = name
        with progress.shown(name):
            try:
                for candidate in SOLVERS[name](search):
                    search.offer(candidate)
                    if search.finished():
                        break
            except SolveError as error:
                search.failed(error)
        if search.finished():
            break
    if search.best is None:
        raise search.errors[-1]
    if not search.best.settled.any():
        raise SolveError(
            Status.INVALID_VALUE,
            "no fit gave a controller that settles any start in the region. If you chose the "
            "basis, leave it to the solver. If not, look for a jump such as sign(v) on which the "
            "plant sticks, and smooth it with tanh.",
        )
    if not (search.covered and search.best.residual < EXACT):  # or nothing could beat it
        search.best.candidate.notes += search.judge.notes(search.best)
    return search.best.candidate
