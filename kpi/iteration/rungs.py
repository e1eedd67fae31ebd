"""Which bases are tried along trajectories, and in what order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpi.iteration.candidate import Candidate
from kpi.iteration.judge import Judge, Score
from kpi.iteration.work import Work

_RADIAL_STEP, _MOST_RADIAL = 150, 600
_RADIAL_TOLERANCE = 3e-4  # radial rungs are dear, and are not climbed for a gap under this
_SMOOTH = 3e-3  # polynomials that leave a larger gap have met a kink or a cliff in V


@dataclass
class _Line:
    """A series of ever larger bases, each starting from the best policy of the series so far."""

    origin: Candidate
    lead: Score | None = None
    stalls: int = 0

    @property
    def basis(self) -> dict[str, int]:
        return self.lead.candidate.settings["basis"] if self.lead else {"degree": 2}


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
        """Raise the degree while that pays, and then add radial functions.

        A polynomial that has failed is a poor start, because it runs away outside its samples.
        So radial functions are then also tried on the quadratics alone, and the better line goes on.
        """
        line = _Line(self.origin)
        for basis in polynomials:
            self._climb(line, basis, 0.3)
            if self.finished():
                return
            if self.work.spent > 0.25 * self.work.budget or line.stalls > (basis["degree"] < 8):
                break
        lines, line.stalls = [line], 0
        if line.lead is not None:
            lines.append(_Line(self.origin))
            if line.lead.gap > _SMOOTH and self.work.spent < 0.25 * self.work.budget:
                line = lines[1]
        for _ in range(8):
            count = line.basis.get("rbf", 0) + _RADIAL_STEP * (1 + line.stalls)
            basis = {"degree": line.basis["degree"], "rbf": count}
            if count <= _MOST_RADIAL and self.fits(basis):
                self._climb(line, basis, 1)
            else:
                line.stalls = 2
            if self.finished(_RADIAL_TOLERANCE) or min(other.stalls for other in lines) > 1:
                return
            line = self._most_promising(lines)

    def _climb(self, line: _Line, basis: Any, share: float) -> None:
        lead, starts = line.lead, self.judge.starts
        hard = starts[~lead.resisted] if lead else starts[:0]
        score = self.attempt(lead.candidate if lead else line.origin, basis, hard, share * self.work.budget)
        gain = -np.inf if score is None else self.judge.gain(score, lead) if lead else np.inf
        line.stalls = 0 if score and gain > 0.1 * score.gap else line.stalls + 1
        if gain > 0:
            line.lead = score

    def _most_promising(self, lines: list[_Line]) -> _Line:
        first, last = lines[0], lines[-1]
        if first.stalls != last.stalls:
            return min(lines, key=lambda line: line.stalls)
        ahead = first.lead and last.lead and self.judge.gain(last.lead, first.lead) > 0
        return last if ahead else first
