"""The checks behind `verified`, and the level of V below which they hold."""

from dataclasses import replace
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array, rms
from kpi.numerics.evidence import gather
from kpi.numerics.loop import Rollout, negative, on_paths
from kpi.numerics.points import Stream, spread
from kpi.numerics.stepping import MANY
from kpi.problem.family import draw_starts, share_of
from kpi.problem.names import point_text
from kpi.solution.answer import Answer
from kpi.solvers.obstacles import unseen_states
from kpi.verdict.accuracy import errors
from kpi.verdict.bench import GAIN_SLACK, Fared
from kpi.verdict.best import judge_worst_start, reach_of
from kpi.verdict.gain import measure_gain
from kpi.verdict.limits import judge_limits
from kpi.verdict.outcome import Outcome
from kpi.verdict.report import METRICS, Finding, Report, Starts
from kpi.verdict.rig import judge_rig
from kpi.verdict.saddle import judge_replies
from kpi.verdict.settings import EvaluationSettings
from kpi.verdict.sticking import blame, judge_sticking
from kpi.verdict.undefined import blame_edge

_MISMATCH = 0.2  # how far V may be from the simulated cost, on average
_GAP = 0.02  # unless the controller's best reply to that cost would save less than this
_BROKEN = 0.5  # a breach of the dissipation inequality that is worth a note
_FAR, _RUNAWAY = 3, 100  # times the region
_RICHER = "Try a richer basis with sampling: trajectories, or leave the settings to the solver"


class Trial:
    def __init__(self, solution: Answer, settings: EvaluationSettings) -> None:
        self.solution, self.game, self.loop = solution, solution.problem.game, solution.loop()
        self.true = replace(self.loop, true=True)
        rng = self.rng = np.random.default_rng([settings.seed, Stream.VERDICT])
        problem, count = solution.problem, 2000 + min(solution.basis.size, 5000)
        self.family = problem.starts is not None
        self.points = spread(self.game.frame.box, count, rng)
        self.starts = draw_starts(problem, Stream.VERDICT, settings.starts, rng)
        self.pace = self.loop.pace(self.starts)
        if self.family:  # of the box, only where its paths go
            self.points = on_paths(self.loop, self.starts, self.pace, count, rng)
        self._most_starts = settings.starts
        self._guesses = np.random.default_rng([settings.seed, Stream.TRAJECTORIES])
        self.findings: list[Finding] = []
        self.notes: list[str] = []
        self.metrics: dict[str, Any] = dict.fromkeys(METRICS)
        self.richer = _RICHER if self.game.n <= MANY else "Leave the settings to the solver"
        self.easier = "give more starts like it" if self.family else "shrink the region"
        self.easier += " or raise gamma" * bool(self.game.p)
        self.level = np.inf  # the least V at which a check has failed

    def report(self) -> Report:
        coefficient_errors, history = errors(self.solution, self.points)
        self.metrics |= history[-1] | {"iterations": len(history)}
        self.measure_residual()
        self.check_positive()
        stable = self.check_stable()
        if stable and self.game.guard:
            self.check_limits()
        if not self.game.plain:
            self.take(judge_replies(self.solution.problem, self.loop, self.points, self.rng))
        rollout = self.settle()
        if stable:
            if self.game.friction:
                self.take(judge_sticking(self.solution.problem, self.true, rollout, self.pace))
            self.check_settling(rollout)
            if self.family:
                self.check_other_starts()
            self.note_excursion(rollout)
            self.check_value(rollout)
            judged = self.loop, self.pace, self.starts, rollout, self.metrics["residual"]
            self.take(judge_worst_start(self.solution.problem, *judged, self._guesses))
            if self.game.p:
                self.check_gain()
        fared, linear = judge_rig(self.solution, self.starts, rollout, self.rng, not self.findings)
        self.take(fared)
        self.metrics["settled_share"] = fared.settled.mean()
        linear_settled = self.compare_with_linear(fared, linear)
        if self.solution.problem.learned is not None:
            from kpi.verdict.resampled import judge_learned

            metrics, findings, notes = judge_learned(self.solution, self.starts, self.metrics)
            self.notes += notes
            self.metrics |= metrics
            self.findings += findings
            self.level = 0 if findings else self.level
        value = self.value(np.vstack([self.points, self.starts]))
        self.metrics["verified_level"] = max(min(self.level, value.max()), 0)
        self.metrics["verified_share"] = np.mean(value[: len(self.points)] < self.level) * (
            self.level > 0
        )
        if self.family:  # a level of V would claim states that no path has been near
            self.metrics["verified_level"] = self.metrics["verified_share"] = None
        return Report(
            self.findings,
            self.notes,
            {name: _number(number) for name, number in self.metrics.items()},
            coefficient_errors,
            history,
            self.solution,
            Starts(self.starts, fared.settled, fared.cost, linear_settled),
        )

    def settle(self) -> Rollout:
        """A start that only ran out of steps, as under a high gain far from rest, gets more."""
        first = self.true.rollout(self.starts, self.pace)
        near = np.abs(first.flow.values[:, : self.game.n]).max(axis=1) < _RUNAWAY
        late = np.flatnonzero(~first.settled & near & (first.flow.time < 0.99 * self.pace.horizon))
        if 0 < len(late) < len(self.starts) / 10:
            pace = replace(self.pace, stiff=True, rounds=2 * self.pace.rounds)
            second = self.true.rollout(self.starts[late], pace)
            first.settled[late], first.cost[late] = second.settled, second.cost
            first.flow.reach[late], first.flow.values[late] = second.flow.reach, second.flow.values
            first.flow.time[late] = second.flow.time
        return first

    def value(self, z: Array) -> Array:
        return self.solution.value(self.game.frame.to_user(z))

    def fail(self, check: str, text: str, failing: Array) -> None:
        """Record a finding at the first of these states. ``text`` has {} where that goes."""
        names, x = self.solution.problem.states, self.game.frame.to_user(failing[0])
        state = dict(zip(names, x.tolist(), strict=True))
        self.findings.append(Finding(text.replace("{}", point_text(names, x)), check, state))
        self.level = min(self.level, float(np.nan_to_num(self.value(failing)).min()))

    def take(self, outcome: Outcome) -> None:
        self.notes += outcome.notes
        self.metrics |= outcome.metrics
        for failure in outcome.failures:
            self.fail(*failure)

    def check_limits(self) -> None:
        problem, starts = self.solution.problem, self.starts
        outcome, hopeless = judge_limits(problem, self.true, starts, self.pace, self.rng)
        self.take(outcome)
        if hopeless.any():
            self.level = min(self.level, float(np.nan_to_num(self.value(starts[hopeless])).min()))
            self.starts = starts[~hopeless]

    def measure_residual(self) -> None:
        z = np.vstack([self.points, self.starts])
        isaacs = self.game.isaacs(z, self.loop.slope(z))
        size = rms(self.game.state_cost(self.points)) or 1.0
        self.metrics["residual"] = rms(isaacs[: len(self.points)]) / size
        self.metrics["dissipation_violation"] = max(isaacs.max(), 0) / size

    def check_positive(self) -> None:
        # Random states can miss a narrow cone, so V is also tried along its own axes.
        hessian = self.loop.slope(1e-4 * np.eye(self.game.n))
        axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T))[1].T
        near = np.vstack([self.starts, np.clip(np.vstack([axes, -axes]), *self.game.frame.box.T)])
        z = np.vstack([self.points, *(size * near for size in (1, 0.3, 0.1, 0.01))])
        value = self.value(z)
        below = np.flatnonzero(negative(value, z) | (value.max() <= 0 < self.metrics["residual"]))
        if len(below):
            worst = below[value[below].argmin()]
            self.fail(
                "positive",
                f"V is not positive: it is {value[worst]:.3g} at {{}}, so it is not the value "
                f"function. {self.richer}.",
                z[[worst]],
            )

    def check_stable(self) -> bool:
        rest = np.zeros((1, self.game.n))
        drift = np.abs(self.loop.motion(rest).velocity).max()
        growth = self.loop.growth(self.starts)
        if not drift <= 1e-5 * self.pace.slow:
            self.fail(
                "stable",
                "The controller does not hold the plant at {}, because V has a slope there. "
                "Remove the terms of the basis that are linear at the equilibrium.",
                rest,
            )
        elif growth > 0:
            self.fail(
                "stable",
                f"The equilibrium {{}} is unstable: a mode grows at rate {growth:.3g}. "
                f"{self.richer}.",
                rest,
            )
        else:
            return True
        return False

    def check_settling(self, rollout: Rollout) -> None:
        lost = np.flatnonzero(~rollout.settled)
        if not len(lost):
            return
        lost = lost[np.argsort(self.value(self.starts[lost]))]
        end, time = rollout.flow.values[lost[0], : self.game.n], rollout.flow.time[lost[0]]
        if np.abs(end).max() > _RUNAWAY:
            fate = "runs away"
        else:
            where = point_text(self.solution.problem.states, self.game.frame.to_user(end))
            fate = f"is still at {where} at time {time:.3g}"
        mend = blame(self.true, self.starts[lost[0]], end, self.pace)
        mend = (
            mend or blame_edge(self.solution.problem, end) or unseen_states(self.solution.problem)
        )
        self.fail(
            "settles",
            f"{len(lost)} of {len(self.starts)} starts do not settle. From {{}} the plant {fate}. "
            + (mend or self.advice(self.starts[lost])),
            self.starts[lost],
        )

    def advice(self, lost: Array) -> str:
        """Whether the solver or the problem is to be changed."""
        cost = reach_of(self.solution.problem, self.loop, self.pace, lost, self._guesses)
        within = " within the limits" * self.game.limited
        if cost is None or np.isinf(cost):
            sought = f"No input{within} was found that brings it to rest. " * (cost is not None)
            easier = "widen the limits, " * self.game.limited + self.easier
            return f"{sought}{self.richer}. If they were left to it, {easier}."
        return (
            f"An input{within} brings it to rest at a cost of {cost:.4g}, so the controller is at "
            f"fault and not the plant. {self.richer}. If they were left to it, try another seed or "
            f"solver{', or give more starts like it' * self.family}."
        )

    def check_other_starts(self) -> None:
        """Those that the solver saw count for no figure, but they too must settle."""
        if self.game.friction or self.game.guard:  # which excuse some starts
            return
        seen = [share_of(self.solution.problem, use) for use in (Stream.FIT, Stream.JUDGE)]
        z = np.vstack(seen)[: self._most_starts]
        lost = z[~self.true.rollout(z, self.pace, 1e-4).settled]
        if len(lost) and not any(finding.check == "settles" for finding in self.findings):
            text = f"{len(lost)} of the starts that the solver was given do not settle, as {{}}. "
            self.fail("settles", text + self.advice(lost), lost)

    def note_excursion(self, rollout: Rollout) -> None:
        reach = np.where(rollout.settled, rollout.flow.reach, 0)
        if reach.max() <= _FAR:
            return
        start, names = self.starts[[reach.argmax()]], self.solution.problem.states
        paths = self.true.rollout(start, self.pace, record=True).flow.paths
        assert paths is not None
        z = paths.values[:, : self.game.n]
        row, column = np.unravel_index(np.abs(z).argmax(), z.shape)
        first, far = self.game.frame.to_user(np.vstack([start, z[row]]))
        self.notes.append(
            f"From {point_text(names, first)} the plant goes far outside the region before it "
            f"settles, to {names[column]} = {far[column]:.4g}. Check that the model holds there, "
            "and that this is safe."
        )

    def check_value(self, calm: Rollout) -> None:
        """V must be the cost that the policies run up, or else give the best control anyway."""
        z, contest = self.starts[calm.settled][::3], self.solution.loop(adversary=True)
        if not len(z):
            return
        rollout = contest.rollout(z, contest.pace(z), 1e-5, record=True)
        ended = rollout.settled
        if self.game.p and not ended.all():
            where = point_text(self.solution.problem.states, self.game.frame.to_user(z[~ended][0]))
            self.notes.append(
                f"The computed worst-case disturbance keeps the plant from settling from {where}, "
                "so the game may have no finite value there."
            )
        if not ended.any():
            return
        z, cost, value = z[ended], rollout.cost[ended], self.value(z[ended])
        miss = np.abs(value - cost) / (np.abs(cost).mean() or 1.0)
        gap = gather(contest, rollout, ended).control_gaps[ended].mean()
        self.metrics |= {"value_mismatch": miss.mean(), "optimality_gap": gap}
        if miss.mean() <= _MISMATCH:
            return
        order = np.argsort(-miss)[: np.count_nonzero(miss > _MISMATCH)]
        seen = f"V is {miss.mean():.0%} off the simulated cost"
        if gap <= _GAP:
            self.notes.append(f"{seen}. The controller is near its best, but V is a poor estimate.")
            return
        self.fail(
            "value",
            f"{seen}: at {{}} it is {value[order[0]]:.4g}, and the cost is {cost[order[0]]:.4g}. "
            f"One more step of policy iteration would save about {gap:.0%}. {self.richer}. If they "
            f"were left to it, try another seed, {self.easier}.",
            z[order],
        )

    def check_gain(self) -> None:
        gamma = self.game.gamma
        # Only a linear loop is spared the search. A small dissipation_violation is not enough,
        # since one state's cost can dwarf a breach in another.
        linear = self.game.linear_quadratic and self.solution.basis.record() == {"degree": 2}
        gain = measure_gain(
            self.loop,
            self.pace,
            self.rng,
            strictly_stable=self.loop.growth(self.starts) < 0,
            search=not linear,
        )
        self.metrics |= {"measured_gain": gain.measured, "small_signal_gain": gain.small_signal}
        mend = f"{self.richer}. If they were left to it, raise gamma or shrink the region."
        if gain.measured > gamma * (1 + GAIN_SLACK):
            self.fail(
                "gain",
                f"The gain is {gain.measured:.5g} under {gain.signal}, which is above gamma = "
                f"{gamma:g}. That is reached at {{}}. {mend}",
                gain.state[None],
            )
        if (gain.small_signal or 0) > gamma * (1 + GAIN_SLACK):
            self.fail(
                "gain",
                f"The gain for small disturbances around {{}} is {gain.small_signal:.5g}, which is "
                f"above gamma = {gamma:g}. {mend}",
                np.zeros((1, self.game.n)),
            )
        if self.metrics["dissipation_violation"] > _BROKEN and not self.findings:
            self.notes.append(
                "V breaks the dissipation inequality in parts of the region, so the gain rests on "
                "the disturbances that were tried. Leave a margin between measured_gain and gamma."
            )

    def compare_with_linear(self, rollout: Fared, linear: Fared | None) -> Any:
        """Which starts the linear design settles."""
        if linear is None:
            return np.zeros(len(self.starts), dtype=bool)
        self.metrics["linear_settled_share"] = linear.settled.mean()
        both = rollout.settled & linear.settled
        if linear.cost[both].sum() > 0:
            self.metrics["cost_ratio"] = rollout.cost[both].sum() / linear.cost[both].sum()
        if linear.settled.sum() > rollout.settled.sum():
            self.notes.append("The linear design settles more of the region than this controller.")
        elif (self.metrics["cost_ratio"] or 0) > 1.001:
            self.notes.append(
                f"With no disturbance this controller costs {self.metrics['cost_ratio'] - 1:.1%} "
                "more than the linear design."
                + " A game's controller may, since it plans for the worst."
                * bool(self.game.p)
            )
        return linear.settled


def _number(value: Any) -> float | None:
    if value is None or not np.isfinite(value):
        return None
    return value if isinstance(value, int) else float(value)
