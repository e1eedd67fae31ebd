"""What every solver is given, and the record of what they have found."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.points import Stream
from kpi.numerics.stepping import MANY
from kpi.problem.family import draw_starts
from kpi.problem.model import Model
from kpi.problem.names import point_text
from kpi.solvers import progress
from kpi.solvers.candidate import Candidate, check_pointwise
from kpi.solvers.judge import Judge, Score
from kpi.solvers.obstacles import design_for
from kpi.solvers.settings import Method
from kpi.solvers.start import check_admissible, initial_loop
from kpi.stages.fitted import Fitted

EXACT = 1e-6  # a residual under this leaves nothing to improve
_TOLERANCES = 3e-5, 3e-4  # on the gap, for up to three states, and for more or a callback
_NEAR = 1e-3, 1.5e-2  # likewise, the gap that is not worth another kind of solver
_VALUE_ERROR = 1.5  # times the tolerance: asked of V itself too, for one or two states
_WORST_GAP = 0.1  # the same from one start
_STARTS = 300, 48  # on which candidates are judged: for few states, and for many


class Search:
    """``staged`` gives what the first four stages made for ``method.basis``."""

    def __init__(self, problem: Model, method: Method, staged: Callable[[], Fitted]) -> None:
        self.problem, self.game, self.method, self.staged = problem, problem.game, method, staged
        settings = self.settings = method.settings
        chosen = settings.solver or settings.describe_a_fit or settings.initial_control
        self.design = design_for(problem, drifting=not (chosen or problem.rig.sample_time))
        rng = np.random.default_rng([settings.seed, Stream.JUDGE])
        starts = draw_starts(problem, Stream.JUDGE, _STARTS[self.game.n > MANY], rng, self.design.P)
        starts = np.vstack([starts, _hanging(problem, len(starts) // 20)])
        self.judge = Judge(problem, self.design, starts)
        self.fresh = self.judge.starts
        self.given_start = settings.initial_control is not None
        start = initial_loop(problem, settings.initial_control, self.design)
        if self.given_start or not self.design.exact:
            check_admissible(problem, start, self.fresh, self.given_start, self.design.exact)
        self.start = replace(start, adversary=not self.given_start)
        self.tolerance = settings.tolerance or _TOLERANCES[self.game.n > 3 or self.game.foreign]
        self.solver = ""  # the one at work
        self.attempts: list[dict[str, Any]] = []
        self.errors: list[SolveError] = []
        self.best: Score | None = None
        self.last: Score | None = None  # of the candidate just offered, unless that was refused

    def failed(self, error: SolveError, basis: Any = None, sampling: str | None = None) -> None:
        self.errors.append(error)
        self._record({"basis": basis, "sampling": sampling}, error.status, reason=error.reason)

    def admit(self, candidate: Candidate) -> bool:
        """Record a candidate, and say whether it passes the checks that need no simulation."""
        used = candidate.settings
        used["solver"] = self.solver
        try:
            check_pointwise(self.problem, candidate, self.fresh)
        except SolveError as error:
            self.failed(error, used["basis"], used.get("sampling"))
            return False
        residual = candidate.residual(self.game, self.fresh)
        self._record(used, Status.CONVERGED, iterations=len(candidate.changes), residual=residual)
        return True

    def offer(self, candidate: Candidate) -> None:
        """Judge a candidate by simulation, and keep it if it is the best."""
        self.last = None
        if self.admit(candidate):
            residual = self.attempts[-1]["residual"]
            self.last = score = self.judge.score(candidate, residual, exact=residual < EXACT)
            self.attempts[-1] |= score.summary()
            progress.report(f"{score.settled.mean():.0%} settle, gap {score.gap:.1e}")
            # A tie goes to a solver's later candidate, which has the richer basis.
            same = self.best is not None and self.best.candidate.settings["solver"] == self.solver
            if (
                self.best is None
                or self.judge.gain(score, self.best) > -0.3 * self.tolerance * same
            ):
                self.best = score
            if self._futile and not self.within_tolerance(score):
                candidate.notes.append(self._futile)

    @property
    def covered(self) -> bool:
        """Whether the best so far settles every start, with a V that is sound."""
        return self.best is not None and bool(self.best.resisted.all()) and self.best.sound

    @property
    def near_optimal(self) -> bool:
        """Whether, besides, its gap is too small to pay for a solver of another kind."""
        return self.best is not None and self.covered and self.best.gap < _NEAR[self.game.n > 3]

    @property
    def near_optimal_throughout(self) -> bool:
        """A small mean can hide one corner that costs far too much."""
        return self.near_optimal and self.best is not None and self.best.gaps.max() < _WORST_GAP

    def finished(self) -> bool:
        return self.best is not None and (self.within_tolerance(self.best) or bool(self._futile))

    @cached_property
    def _futile(self) -> str:
        """Why the default search ends at its first candidate, if it does.

        With no saddle, the best control lies where the worst disturbance jumps between two
        values. Policy iteration gains little on such a loop, and each step takes seconds.
        """
        if self.settings.solver or self.settings.describe_a_fit or not self.game.nested:
            return ""
        z, rng = self.fresh, np.random.default_rng([self.settings.seed, Stream.JUDGE])
        z = z[self.game.unsaddled(z, self.design.slope(z), rng)]
        if not len(z):
            return ""
        nearest = self.game.frame.to_user(z[np.abs(z).max(axis=1).argmin()])
        return (
            f"The search ended at its first V, because the game has no saddle at "
            f"{point_text(self.problem.states, nearest)} and neither player's reply has a closed "
            "form. Raise gamma or shrink the region, or name a solver, which may take minutes."
        )

    def within_tolerance(self, best: Score) -> bool:
        tolerance = self.tolerance
        if not (best.resisted.all() and best.sound):
            return False
        rough = self.game.n > 2 or self.game.foreign
        exact_value = rough or best.mismatch < _VALUE_ERROR * tolerance
        return best.residual < EXACT or (best.gap < tolerance and exact_value)

    def _record(self, used: dict[str, Any], status: Status, **seen: Any) -> None:
        what = {"solver": self.solver, "basis": used["basis"], "sampling": used.get("sampling")}
        self.attempts.append(what | {"status": str(status)} | seen)


def _hanging(problem: Model, count: int) -> Array:
    """At rest with an angle half a turn away, if the region holds that.

    A plant is often found so, yet no random start is, and a law can linger between two ways up.
    """
    frame = problem.frame
    z = np.diag(frame.periods / 2)[[*frame.angles]]
    z = z[(z <= frame.box[:, 1] + 1e-3).all(axis=1) & (problem.starts is None)]
    return np.resize(z, (count * bool(len(z)), len(frame.rest)))
