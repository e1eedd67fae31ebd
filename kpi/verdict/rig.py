"""The verdict on the loop as it will run: on its rig, over its ranges, and with its margins."""

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.loop import Rollout
from kpi.rig.keys import Rig
from kpi.solution.answer import Answer
from kpi.verdict.bench import Bench, Fared, followed
from kpi.verdict.margins import margins
from kpi.verdict.outcome import Failure, Outcome
from kpi.verdict.responses import reference_loops
from kpi.verdict.uncertain import judge_ranges


def judge_rig(
    answer: Answer, starts: Array, ideal: Rollout, rng: np.random.Generator, sound: bool
) -> tuple[Fared, Fared | None]:
    """How the controller fares, and how the linear design does on the same rig.

    ``sound`` says that the continuous loop, whose rollout is ``ideal``, passed its own checks.
    """
    rig, linear = answer.problem.rig, None
    if rig.sample_time:
        bench = Bench(answer, starts, int(rng.integers(2**32)))
        outcome, step = _sampled(bench, sound), answer.fitting.linear
        linear = bench.settle(step=step) if step else None
    else:
        outcome = Fared(settled=ideal.settled, cost=ideal.cost)
        if loop := reference_loops(answer).get("linear"):
            settled, cost, *_ = followed(loop, starts)
            linear = Fared(settled=settled, cost=cost)
    outcome.metrics["longest_sample_time"], outcome.metrics["longest_delay"] = margins(answer)
    if rig.uncertainty and sound and not outcome.failures:
        outcome.add(judge_ranges(answer, starts[outcome.settled], rng))
    elif rig.uncertainty:
        outcome.notes.append(
            "The ranges of `uncertainty` were not tried, as the model itself fails."
        )
    return outcome, linear


def _sampled(bench: Bench, sound: bool) -> Fared:
    rig, fitting, outcome = bench.rig, bench.answer.fitting, bench.settle()
    if bench.answer.problem.game.p and outcome.settled.any():
        gain = bench.gain()
        outcome.add(gain if sound or gain.failures else Outcome())
    else:
        outcome.metrics |= {"measured_gain": np.nan, "small_signal_gain": np.nan}
    outcome.failures = advised(rig, outcome.failures)
    if rig.delay and not outcome.failures:
        if fitting.needs_memory:
            outcome.notes.append(
                "At this delay a law of the state alone is unstable, so solution.control is "
                "refused, and the exports leave it out. Use solution.controller() or kpi_step."
            )
        elif lost := np.sum(outcome.settled & ~bench.settle(step=fitting.static).settled):
            outcome.notes.append(
                f"solution.control and kpi_control keep no memory, and at this delay {lost} of "
                f"{len(bench.starts)} starts fail under them. Use solution.controller() "
                "or kpi_step."
            )
    return outcome


def advised(rig: Rig, failures: list[Failure]) -> list[Failure]:
    """A bench's clauses as sentences, with what to change."""

    def sentences(check: str, text: str) -> str:
        mends = ["raise gamma"] * (check == "gain")
        mends += ["shorten sample_time" + " or the delay" * bool(rig.delay)]
        mends += ["measure more or better"] * rig.observed
        last = "shrink the region" if check in ("settles", "limits") else "weigh the controls more"
        return f"On the rig, {text}. {', '.join(mends).capitalize()}, or {last}."

    return [Failure(check, sentences(check, text), states) for check, text, states in failures]
