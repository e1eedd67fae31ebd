"""`Report`: the verdict on a solution, its findings and its figures of merit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.arrays import Array
from kpi.solution.answer import Answer
from kpi.solution.text import wrap
from kpi.verdict.responses import Response, responses

FORMAT = 1
METRICS = {
    "coefficient_error": "largest error of a coefficient",
    "value_error": "relative RMS error of V",
    "residual": "RMS of the Isaacs equation over RMS of q",
    "dissipation_violation": "worst breach of the dissipation inequality over RMS of q",
    "value_mismatch": "mean distance of V from the simulated cost, over the mean cost",
    "optimality_gap": "share of the cost that one more policy improvement would save",
    "worst_excess": "most that a costly start costs over the best input found for it",
    "settled_share": "share of starts that settle",
    "linear_settled_share": "the same under the linear design",
    "cost_ratio": "cost against the linear design, where both settle",
    "kept_share": "share of starts whose paths keep the limits on states",
    "keepable_share": "share from which some input was found to keep them",
    "sticking_band": "how far off dry friction can hold the plant, as a share of the region",
    "measured_gain": "largest L2 gain found in the region",
    "small_signal_gain": "L2 gain of the linearised closed loop",
    "longest_sample_time": "at which this controller still settles",
    "longest_delay": "the same for the delay",
    "noise_scatter": "largest deviation that noise gives a state, as a share of the region",
    "robust_share": "share of the plants tried within `uncertainty` that pass",
    "verified_level": "the checks hold in the region where V is below this",
    "verified_share": "share of the region below that level",
    "iterations": "on the final basis",
    "held_back_fit": "least R^2 of a learned rate on held-back data",
    "model_uncertainty": "relative spread of the refitted models in the region",
    "refit_settled_share": "share of starts that settle on the refitted models",
    "refit_cost_ratio": "cost on the worst refitted model against the learned one",
}


class Finding(str):
    """A failed check in plain words. ``check`` names it, and ``state`` is where it fails."""

    check: str
    state: dict[str, float] | None

    def __new__(cls, text: str, check: str = "", state: Mapping[str, float] | None = None) -> Self:
        finding = super().__new__(cls, text)
        finding.check, finding.state = check, None if state is None else dict(state)
        return finding


@dataclass(frozen=True)
class Starts:
    """The simulated starts, in scaled coordinates, and how each fared."""

    z: Array
    settled: NDArray[np.bool_]
    cost: Array
    linear_settled: NDArray[np.bool_]
    hopeless: Array  # further starts, from which no input was found to keep the limits on states


@dataclass(frozen=True, repr=False)
class Report:
    """What `kpi.evaluate` returns. It is evidence from samples, not a proof."""

    findings: list[Finding]
    notes: list[str]
    metrics: dict[str, float | None]
    coefficient_errors: dict[str, float]  # computed minus exact, if the exact V is in the basis
    history: list[dict[str, float]]  # the errors and the residual after each iteration
    _solution: Answer = field(compare=False)
    _starts: Starts = field(compare=False)

    @property
    def verified(self) -> bool:
        return not self.findings

    @cached_property
    def responses(self) -> list[Response]:
        """The initial, linear and computed controllers, with and without the adversary."""
        return responses(self._solution, self._starts.z, self._starts.settled, self._starts.cost)

    def __str__(self) -> str:
        model = " for the model learned from the logs" * bool(self._solution.problem.learned)
        lines = [
            f"{'Verified' if self.verified else 'NOT verified'}{model}. This is evidence from "
            f"{len(self._starts.z)} fresh starts and other samples, not a proof."
        ]
        if self._solution.problem.starts is not None:
            lines.append("It covers the family of states in `starts`, and no box around them.")
        lines += [wrap(f"- {finding}") for finding in self.findings]
        lines += [wrap(f"Note: {note}") for note in self.notes]
        lines += [
            f"  {name:<22}{number:<11.4g}{METRICS.get(name, '')}".rstrip()
            for name, number in self.metrics.items()
            if number is not None
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Report: verified={self.verified}, {len(self.findings)} finding(s)>"


def record_of(report: Report) -> dict[str, Any]:
    """The content of metrics.json."""
    return {
        "format": FORMAT,
        "status": str(report._solution.status),
        "verified": report.verified,
        "findings": [
            {"check": finding.check, "state": finding.state, "text": str(finding)}
            for finding in report.findings
        ],
        "notes": report._solution.notes + report.notes,
        "metrics": report.metrics,
        "coefficient_errors": report.coefficient_errors,
        "history": report.history,
    }


def answer_in(report: Report) -> Answer:
    return report._solution


def starts_in(report: Report) -> Starts:
    return report._starts
