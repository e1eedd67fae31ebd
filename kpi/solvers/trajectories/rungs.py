"""Which bases are tried along trajectories, and in what order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpi.solvers.candidate import Candidate
from kpi.solvers.judge import Judge, Score
from kpi.solvers.work import Work

_FIRST_RADIAL, _RADIAL_STEP, _MOST_RADIAL = 150, 100, 550
_RADIAL_TOLERANCE = 3e-4  # radial rungs are dear, and are not climbed for a gap under this
_SMOOTH = 3e-3  # polynomials that leave a larger gap have met a kink or a cliff in V


@dataclass
class _Line:
    """A series of ever larger bases, each starting from the best policy of the series so far."""

    origin: Candidate
    lead: Score | None = None
    stalls: int = 0
    degree: int = 2
    radial: int = 0


@dataclass
class Rungs:
    origin: Candidate
    judge: Judge
    work: Work
    # From a candidate, a basis, the states it is known to lose and a limit on work, to a score.
    attempt: Callable[[Candidate, Any, Any, float], Score | None]
    fits: Callable[[Any], bool]  # whether the user's samples are enough for a basis
    finished: Callable[..., bool]

    def repeat(self, basis: Any) -> None:
        """The user's basis, on fresh starts while that pays."""
        line = _Line(self.origin)
        for _ in range(3):
            self._climb(line, basis, 1)
            if line.stalls or self.finished():
                return

    def search(self, polynomials: list[dict[str, int]]) -> None:
        """Raise the degree while that halves the gap, and then add radial functions.

        A polynomial that has failed is a poor start, because it runs away outside its samples.
        So radial functions go on the quadratics too, and the lines take turns as each stalls.
        """
        line, misses = _Line(self.origin), 0
        if len(polynomials) == 1:  # with many states one degree is all there is, and is dear
            line.degree, polynomials = polynomials[0]["degree"], []
        for basis in polynomials:
            before = line.lead
            self._climb(line, basis, 0.3 if before is None or before.settled.all() else 0.6)
            if self.finished():
                return
            if before and line.lead and line.lead.resisted.sum() <= before.resisted.sum():
                misses += line.lead.gap > before.gap / 2
            share = 0.25 if line.lead and line.lead.settled.all() else 0.5
            if self.work.spent > share * self.work.budget or misses > (basis["degree"] < 8):
                break
        if polynomials and self.finished(_RADIAL_TOLERANCE / 6):
            return
        line.stalls = 0
        smooth = line.lead and line.lead.settled.all() and line.lead.gap < _SMOOTH
        lines = [line] if smooth or line.degree == 2 else [line, _Line(self.origin)]
        if line.lead and self.work.spent < 0.2 * self.work.budget:
            lines.reverse()
        for _ in range(12):
            line = min(lines, key=lambda line: line.stalls)
            count = min(
                line.radial + (_RADIAL_STEP if line.radial else _FIRST_RADIAL), _MOST_RADIAL
            )
            basis = {"degree": line.degree, "rbf": count}
            if line.stalls > 1 or not self.fits(basis):
                return
            self._climb(line, basis, 1)
            if self.finished(_RADIAL_TOLERANCE):
                return

    def _climb(self, line: _Line, basis: Any, share: float) -> None:
        lead, starts = line.lead, self.judge.starts
        hard = starts[~lead.resisted] if lead else starts[:0]
        score = self.attempt(
            lead.candidate if lead else line.origin, basis, hard, share * self.work.budget
        )
        gain = -np.inf if score is None else self.judge.gain(score, lead) if lead else np.inf
        line.stalls = 0 if score and gain > 0.05 * score.gap else line.stalls + 1
        if gain > 0:
            line.lead = score
        if gain > 0 and isinstance(basis, dict):
            line.degree, line.radial = basis.get("degree", 2), basis.get("rbf", 0)
