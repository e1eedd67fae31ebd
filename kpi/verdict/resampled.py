"""How a controller fares on the other models, and the other delays, that its logs would allow."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kpi.errors import InputError
from kpi.logs.record import LearnedKeys
from kpi.numerics.arrays import Array
from kpi.problem.names import point_text
from kpi.solution.answer import Answer
from kpi.verdict.bench import Bench, Fared
from kpi.verdict.report import Finding

_STARTS = 60
_SETTLES = 0.9  # the share of starts that a refit must settle; the region's rim may be marginal
_FAILURES = 0.1  # the share of refits that may fail
_SECONDS = 0.3  # of work for each


class Judged(NamedTuple):
    metrics: dict[str, float]
    findings: list[Finding]
    notes: list[str]


def judge_learned(solution: Answer, starts: Array, margins: Mapping[str, Any]) -> Judged:
    """``margins`` holds the metrics `longest_sample_time` and `longest_delay`."""
    problem, record = solution.problem, LearnedKeys.checked(solution.problem.learned)
    judged = Judged(
        {
            "held_back_fit": min(record.held_back_fit.values()),
            "model_uncertainty": record.uncertainty,
        },
        [Finding(finding.text, finding.check) for finding in record.findings],
        [],
    )
    bench = Bench(solution, starts[np.unique(np.linspace(0, len(starts) - 1, _STARTS, dtype=int))])
    nominal = bench.settle(seconds=_SECONDS)
    sound = nominal.settled  # a start that fails on the learned model itself has its own finding
    if not sound.any():
        return judged
    _refits(bench, record, nominal, judged)
    if record.delays and problem.keys.delay is None:
        _delays(bench, record, sound, margins["longest_delay"], judged)
    if not problem.rig.sample_time and margins["longest_sample_time"] < record.step:
        judged.notes.append(
            f"This controller must run faster than the logs were sampled, every {record.step:.4g}. "
            "If the rig runs it at that rate, set sample_time."
        )
    return judged


def _refits(bench: Bench, record: LearnedKeys, nominal: Fared, judged: Judged) -> None:
    problem, sound = bench.answer.problem, nominal.settled

    def spent_on(dynamics: dict[str, str]) -> Array:
        try:
            plant = problem.with_learned(
                {"dynamics": dynamics, "rig": record.rig.model_dump(exclude_none=True)}
            )
        except InputError:  # such as a refit that is not finite in the region
            return np.full(sound.sum(), np.inf)
        return bench.settle(plant, seconds=_SECONDS).cost[sound]

    costs = np.array([*map(spent_on, record.refits)])
    settled = ~np.isinf(costs)  # one that was not followed to rest has no known cost
    priced = np.isfinite(costs + nominal.cost[sound])
    judged.metrics["refit_settled_share"] = float(settled.mean())
    spent, planned = (np.where(priced, c, 0).sum(axis=1) for c in (costs, nominal.cost[sound]))
    if (planned > 0).any():
        judged.metrics["refit_cost_ratio"] = float(
            (spent[planned > 0] / planned[planned > 0]).max()
        )
    failed = settled.mean(axis=1) < _SETTLES
    if failed.mean() > _FAILURES:
        x = problem.frame.to_user(bench.starts[sound][settled.sum(axis=0).argmin()])
        text = (
            f"The controller fails on {failed.sum()} of {len(failed)} models refitted to resampled "
            f"data, for instance from {point_text(problem.states, x)}. The logs do not pin the "
            "plant down well enough. Log more runs, use fewer terms, or shrink the region."
        )
        state = dict(zip(problem.states, x.tolist(), strict=True))
        judged.findings.append(Finding(text, "refits", state))


def _delays(
    bench: Bench, record: LearnedKeys, sound: Array, longest: float, judged: Judged
) -> None:
    """A controller that predicts can fail by a delay that is too short, as by one too long."""
    assert record.delays is not None

    def fails(delay: float) -> bool:
        if not bench.rig.sample_time:
            return bool(delay > longest)
        return bool(bench.settle(delay=delay, seconds=_SECONDS).settled[sound].mean() < _SETTLES)

    least, most = record.delays
    failing = next(filter(fails, (most, least)), None)
    if failing is None:
        return
    mend = "Model the lag with a state" if record.lag else "Log with sharper steps of the input"
    text = (
        f"The logs allow an input to be late by anything from {least:.3g} to {most:.3g}, and at "
        f"{failing:.3g} the controller fails. {mend}, set 'delay' if you know it, or weigh the "
        "controls more."
    )
    judged.findings.append(Finding(text, "delay"))
