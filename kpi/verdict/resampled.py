"""How a controller fares on the other models that its logs would have allowed."""

import numpy as np

from kpi.errors import InputError
from kpi.logs.record import LearnedKeys
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.loop import Loop
from kpi.problem.formulas import point_text
from kpi.solution.answer import Answer
from kpi.verdict.report import Finding

_STARTS = 60
_SETTLES = 0.9  # the share of starts that a refit must settle; the region's rim may be marginal
_FAILURES = 0.1  # the share of refits that may fail


def judge_learned(solution: Answer, starts: Array) -> tuple[dict[str, float], list[Finding]]:
    record = LearnedKeys.checked(solution.problem.learned)
    metrics = {
        "held_back_fit": min(record.held_back_fit.values()),
        "model_uncertainty": record.uncertainty,
    }
    findings = [Finding(finding.text, finding.check) for finding in record.findings]
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, _STARTS, dtype=int))]
    nominal = _costs(solution.loop(), starts)
    # A start that fails on the learned model itself has its own finding.
    starts, nominal = starts[np.isfinite(nominal)], nominal[np.isfinite(nominal)]
    if not len(starts):
        return metrics, findings
    costs = np.array([_refit_costs(solution, refit, starts) for refit in record.refits])
    settled = np.isfinite(costs)
    metrics["refit_settled_share"] = float(settled.mean())
    spent, planned = np.where(settled, costs, 0).sum(axis=1), settled @ nominal
    if (planned > 0).any():
        metrics["refit_cost_ratio"] = float((spent[planned > 0] / planned[planned > 0]).max())
    failed = settled.mean(axis=1) < _SETTLES
    if failed.mean() > _FAILURES:
        names = solution.problem.states
        x = solution.problem.frame.to_user(starts[settled.sum(axis=0).argmin()])
        text = (
            f"The controller fails on {failed.sum()} of {len(failed)} models refitted to resampled "
            f"data, for instance from {point_text(names, x)}. The logs do not pin the plant down "
            "well enough. Log more runs, use fewer terms, or shrink the region."
        )
        findings.append(Finding(text, "refits", dict(zip(names, x.tolist(), strict=True))))
    return metrics, findings


def _refit_costs(solution: Answer, dynamics: dict[str, str], starts: Array) -> Array:
    own = solution.loop()
    try:
        game = solution.problem.with_learned({"dynamics": dynamics}).game
    except InputError:  # such as a refit that is not finite in the region
        return np.full(len(starts), np.inf)
    shift = own.game.trim - game.trim
    return _costs(
        Loop(game, own.slope, Function.of(lambda z: own.controls(z) + shift, game.n)), starts
    )


def _costs(loop: Loop, starts: Array) -> Array:
    if loop.growth(starts) > 0:
        return np.full(len(starts), np.inf)
    return loop.rollout(starts, loop.pace(starts), 1e-4, max_rounds=2000).cost
