"""The fit along trajectories, on ever larger bases, each starting from the best before it."""

from collections.abc import Iterator
from typing import Any

from kpi.bases.polynomial import Polynomials, polynomial_size
from kpi.errors import SolveError
from kpi.solvers.candidate import Candidate
from kpi.solvers.judge import Score
from kpi.solvers.search import Search
from kpi.solvers.trajectories.iteration import Trajectories

_DEGREES = {4: 500, 6: 1000, 8: 500, 12: 500, 16: 500}  # and the most terms that each may have
_CENTRES = 150, 250, 350, 450, 550  # radial functions in all, from one fit to the next
_BUDGETS = 2.5, 7  # seconds of counted work, for up to three states and for more


def trajectories(search: Search) -> Iterator[Candidate]:
    settings, paths = search.settings, Trajectories(search)
    if isinstance(settings.basis, list):
        search.staged()  # the `lift` stage refuses terms that are dependent or not finite
    origin = paths.first(search.start if search.given_start else None)
    lead: Score | None = None
    budget = _BUDGETS[search.game.n > 3]

    def fit(basis: Any, share: float) -> Iterator[Candidate]:
        nonlocal lead
        hard = search.fresh[~lead.resisted] if lead else search.fresh[:0]
        try:
            yield paths.improve(lead.candidate if lead else origin, basis, hard, share * budget)
        except SolveError as error:
            if settings.max_iterations:  # the user asked for no more
                raise
            search.failed(error, basis, "trajectories")
        if search.last and (lead is None or search.judge.gain(search.last, lead) > 0):
            lead = search.last

    search.last = None
    if settings.basis is not None:  # again on fresh starts, while that pays
        for _ in range(3):
            before = lead
            yield from fit(settings.basis, 1)
            if not _paid(lead, before, 0.95) or paths.spent > budget:
                return
        return
    room = (settings.samples or 1e9) / 2
    degrees = [
        d for d, most in _DEGREES.items() if polynomial_size(search.game.n, d) <= min(most, room)
    ]
    if search.best and search.covered and isinstance(search.best.candidate.basis, Polynomials):
        reached = search.best.candidate.basis.degree
        if 2 < reached <= max(degrees, default=0):
            lead, degrees = search.best, [d for d in degrees if d >= reached]
    # With many states one degree is all there is, and alone it is not worth its price.
    plain = max(_DEGREES[4], polynomial_size(search.game.n, 2))
    radial = plain + _CENTRES[0] < room
    alone = degrees if len(degrees) > 1 or lead else [] if radial else degrees or [2]
    for degree in alone:
        before = lead
        yield from fit({"degree": degree}, 0.6)
        if not _paid(lead, before, 0.5) or paths.spent > 0.5 * budget:
            break
    stalls = 0
    for count in _CENTRES:
        before = lead
        degree = lead.candidate.settings["basis"]["degree"] if lead else min(degrees, default=2)
        if (
            polynomial_size(search.game.n, degree) + count > room
            or stalls > 1
            or paths.spent > budget
        ):
            return
        yield from fit({"degree": degree, "rbf": count}, 1)
        stalls = 0 if _paid(lead, before, 0.95) else stalls + 1


def _paid(lead: Score | None, before: Score | None, share: float) -> bool:
    """Whether more starts now settle, or the gap has fallen to this share."""
    if lead is None or before is None:
        return lead is not None
    return bool(lead.resisted.sum() > before.resisted.sum() or lead.gap < share * before.gap)
