"""The solver that learns V from open-loop optima, for far starts and many states."""

from collections.abc import Iterator

import numpy as np

from kpi.bases.directions import Directions, usual_directions
from kpi.errors import SolveError, Status
from kpi.numerics.arrays import rms
from kpi.numerics.points import Stream
from kpi.problem.family import draw_starts
from kpi.solvers.candidate import Candidate
from kpi.solvers.optima.course import Course
from kpi.solvers.search import Search

_ROUNDS = 2, 10  # at most: once every start settles, and until then
_BUDGET = 40  # seconds of counted work on plans, after which no round begins
_CLOSE = 0.1  # the costs of all but one start in a hundred are within this share of V


def optima(search: Search) -> Iterator[Candidate]:
    game, settings, problem = search.game, search.settings, search.problem
    count = (settings.basis or {}).get("directions") or usual_directions(game.n)
    used = {"basis": {"directions": count}}
    changes: list[float] = []
    residuals: list[float] = []
    before = np.zeros(len(search.fresh))

    def candidate(basis: Directions) -> Candidate:
        nonlocal before
        ones = np.ones(basis.size)
        value = basis.values_of(ones, search.fresh)
        changes.append(rms(value - before) / (rms(value) or 1.0))
        residuals.append(game.residual(search.fresh, basis.slope(ones)))
        before = value
        return Candidate(basis, [ones], [*changes], [*residuals], dict(used))

    if search.best is None:  # Riccati's may be good enough, and is what the rest must beat
        yield candidate(Directions.unbent(search.design.P, count))
    rng = np.random.default_rng([settings.seed, Stream.TRAJECTORIES])
    course = Course(
        game,
        search.design,
        search.judge.pace,
        lambda rows: game.frame.folded(
            draw_starts(problem, Stream.FIT, rows, rng, search.design.P)
        ),
        rng,
    )
    guide = search.best.candidate.loop(problem) if search.best else search.start
    settled, idle, least = 0, 0, 1.0
    for number, basis in enumerate(course.rounds(guide, count), start=1):
        yield candidate(basis)
        settled += course.lost == 0 and search.covered
        idle, least = (idle + 1) * (course.lost > 0.9 * least), min(least, course.lost)
        enough = settled >= _ROUNDS[0] or (settled and course.excess < _CLOSE)
        weary = idle > 2 or course.teacher.shooting.spent > _BUDGET
        if enough or weary or number >= (settings.max_iterations or _ROUNDS[1]):
            return
    raise SolveError(
        Status.NOT_CONVERGED,
        "no input was found that brings any start to rest. Shrink the region, or widen the limits.",
    )
