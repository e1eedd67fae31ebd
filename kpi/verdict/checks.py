"""The checks behind `verified` in their order, and the level of V below which they hold."""

from typing import Any

import numpy as np

from kpi.numerics.points import Stream
from kpi.problem.family import share_of
from kpi.solution.answer import Answer
from kpi.verdict.accuracy import errors
from kpi.verdict.bench import Bench, Fared
from kpi.verdict.best import judge_worst_start
from kpi.verdict.gain import judge_gain
from kpi.verdict.limits import judge_limits
from kpi.verdict.outcome import Failure, Outcome
from kpi.verdict.report import METRICS, Finding, Report, Starts
from kpi.verdict.rig import advised, judge_rig
from kpi.verdict.saddle import judge_replies
from kpi.verdict.settings import EvaluationSettings
from kpi.verdict.settling import judge_rest, judge_settling, note_excursion, settle
from kpi.verdict.sticking import judge_sticking
from kpi.verdict.trial import Trial
from kpi.verdict.value import judge_promise, judge_value

_BROKEN = 0.5  # a breach of the dissipation inequality that is worth a note
_CALM = (
    "The limits on states were checked with no disturbance. A disturbance can push the plant past "
    "them, whatever gamma is, so leave room for the largest that you expect."
)


def judge(answer: Answer, settings: EvaluationSettings) -> Report:
    trial, problem, game = Trial(answer, settings), answer.problem, answer.problem.game
    coefficient_errors, history = errors(answer, trial.points)
    found = Outcome(metrics=history[-1] | {"iterations": len(history)})
    found.add(judge_value(trial))
    found.add(rest := judge_rest(trial))
    hopeless = trial.starts[:0]
    if game.guard and not rest.failures:
        limits, excused = judge_limits(problem, trial.true, trial.starts, trial.pace, trial.rng)
        found.add(limits)
        found.notes += [_CALM] * bool(game.p)
        hopeless, trial.starts = trial.starts[excused], trial.starts[~excused]
    if not game.plain:
        found.add(judge_replies(problem, trial.loop, trial.points, trial.rng))
    rollout = settle(trial, trial.starts)
    if not rest.failures:
        if game.friction:
            found.add(judge_sticking(problem, trial.true, rollout, trial.pace))
        found.add(judge_settling(trial, trial.starts, rollout))
        found.notes += note_excursion(trial, rollout)
        found.add(judge_promise(trial, trial.starts[rollout.settled]))
        found.add(judge_worst_start(trial, rollout, found.metrics["residual"]))
        if game.p:
            found.add(judge_gain(trial))
            if found.metrics["dissipation_violation"] > _BROKEN and not found.failures:
                found.notes.append(
                    "V breaks the dissipation inequality in parts of the region, so the gain rests "
                    "on the disturbances that were tried. Leave a margin between measured_gain and "
                    "gamma."
                )
    fared, linear = judge_rig(answer, trial.starts, rollout, trial.rng, not found.failures)
    found.add(fared)
    found.add(_against_linear(trial, fared, linear))
    if trial.family and {f.check for f in found.failures} <= {"positive", "value", "gain"}:
        found.add(_judge_other_starts(trial))

    findings = [_finding(trial, failure) for failure in found.failures]
    failing = np.vstack([hopeless, *(failure.states for failure in found.failures)])
    level = np.nan_to_num(trial.value(failing)).min() if len(failing) else np.inf
    if problem.learned is not None:
        from kpi.verdict.resampled import judge_learned

        metrics, doubts, notes = judge_learned(answer, trial.starts, found.metrics)
        found.add(Outcome([], notes, metrics))
        findings, level = findings + doubts, 0 if doubts else level
    if not trial.family:  # for which a level would claim states that no path has been near
        value = trial.value(np.vstack([trial.points, trial.starts]))
        found.metrics["verified_level"] = max(min(level, value.max()), 0)
        found.metrics["verified_share"] = np.mean(value[: len(trial.points)] < level) * (level > 0)
    linear_settled = linear.settled if linear else np.zeros(len(trial.starts), dtype=bool)
    return Report(
        findings,
        found.notes,
        dict.fromkeys(METRICS) | {name: _number(value) for name, value in found.metrics.items()},
        coefficient_errors,
        history,
        answer,
        Starts(trial.starts, fared.settled, fared.cost, linear_settled, hopeless),
    )


def _judge_other_starts(trial: Trial) -> Outcome:
    """Those that the solver saw count for no figure, but they too must settle within any limits."""
    problem, found = trial.problem, Outcome()
    seen = [share_of(problem, use) for use in (Stream.FIT, Stream.JUDGE)]
    if np.array_equal(seen[0], seen[1]):  # too few to share out, so the verdict has had them all
        return found
    z = np.vstack(seen)[: trial.settings.starts]
    if trial.game.guard:
        found, hopeless = judge_limits(problem, trial.true, z, trial.pace, trial.rng)
        z = z[~hopeless]
    found.add(judge_settling(trial, z, settle(trial, z, 1e-6 if trial.game.friction else 1e-4)))
    if problem.rig.sample_time and not found.failures:
        fared = Bench(trial.answer, z).settle()
        found.add(Outcome(advised(problem.rig, fared.failures), fared.notes))
    among = "Among the starts that the solver was given: "
    failures = [failure._replace(text=among + failure.text) for failure in found.failures]
    return Outcome(failures, [among + note for note in found.notes])


def _against_linear(trial: Trial, fared: Fared, linear: Fared | None) -> Outcome:
    outcome = Outcome(metrics={"settled_share": fared.settled.mean()})
    if linear is None:
        return outcome
    both = fared.settled & linear.settled
    spent, ratio = linear.cost[both].sum(), np.nan
    if spent > 0:
        ratio = fared.cost[both].sum() / spent
    outcome.metrics |= {"linear_settled_share": linear.settled.mean(), "cost_ratio": ratio}
    if linear.settled.sum() > fared.settled.sum():
        outcome.notes.append("The linear design settles more of the region than this controller.")
    elif ratio > 1.001:
        outcome.notes.append(
            f"With no disturbance this controller costs {ratio - 1:.1%} more than the linear "
            "design."
            + " A game's controller may, since it plans for the worst."
            * bool(trial.game.p)
        )
    return outcome


def _finding(trial: Trial, failure: Failure) -> Finding:
    z = failure.states[0]
    state = dict(zip(trial.problem.states, trial.game.frame.to_user(z).tolist(), strict=True))
    return Finding(failure.text.replace("{}", trial.text(z)), failure.check, state)


def _number(value: Any) -> float | None:
    if not np.isfinite(value):
        return None
    return value if isinstance(value, int) else float(value)
