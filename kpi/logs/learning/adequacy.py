"""Whether the fitted model can be believed: its terms, its inputs' effects and its reach."""

from dataclasses import dataclass, field

import numpy as np

from kpi.errors import InputError
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.excitation import EXCITE
from kpi.logs.learning.regression import Regression
from kpi.logs.learning.terms import DRIFT, Terms
from kpi.logs.reading import Logs
from kpi.numerics.arrays import Array

# Each is the size past which a fault is a note, then a finding, then an error.
_MISSED = 0.02, 0.1, 0.4  # RMS of a rate that other terms would explain
_UNEXPLAINED = 0.15, 0.35, np.inf  # RMS of a rate that neither terms nor sensor noise explain
_UNEXPLAINED_IN_LOOP = 0.05, 0.1, np.inf  # where feedback passes that on to the input
_REACH = 1.2, 1.6, 3.0  # of the region, over that of the logs
_UNCERTAIN = 0.05, 0.15, np.inf  # RMS by which the refits' rates stray in the region


@dataclass
class Doubts:
    notes: list[str]
    findings: list[dict[str, str]] = field(default_factory=list)

    def weigh(self, check: str, size: float, levels: tuple[float, ...], text: str) -> None:
        if size > levels[2]:
            raise InputError(f"data: {text[0].lower()}{text[1:]}")
        if size > levels[1]:
            self.findings.append({"check": check, "text": text})
        if size > levels[0]:
            self.notes.append(text)


def check_terms(model: Ansatz, rich: Regression, texts: list[str], doubts: Doubts) -> None:
    """``rich`` has probe terms after the model's own. They should find nothing to explain."""
    for state, name in enumerate(model.problem.states):
        used = np.flatnonzero(model.coefficients[:, state])
        fit = first = rich.solve(state, used)
        added: list[int] = []
        while len(used) < rich.count / 2 and len(added) < 8:
            others, gain = rich.gains(state, used, fit)
            if not len(others) or gain.max() < 12 * rich.variance(state, fit):
                break
            added.append(others[gain.argmax()])
            used = np.append(used, added[-1])
            fit = rich.solve(state, used)
        if fit.left < 0.6 * first.left:
            missed = np.sqrt((first.left - fit.left) / rich.motion[state])
            doubts.weigh(
                "terms",
                missed,
                _MISSED,
                f"The terms miss {missed:.0%} of the rate of '{name}', which others such as "
                f"{', '.join(texts[k] for k in added[:3])} would explain. Add the terms that the "
                "physics suggests to drift_terms or gain_terms, or raise their degree.",
            )


def check_effects(model: Ansatz, regression: Regression, x: Array, doubts: Doubts) -> None:
    """Each input must explain something that no blend of the other terms could."""
    terms, states = model.terms, range(len(model.problem.states))
    fits = [regression.solve(state, np.arange(len(terms))) for state in states]
    for index, name in enumerate(model.logged):
        own = terms.of(index)
        if model.knows(name, x):
            continue
        shown = any(
            model.coefficients[own, state].any()
            and regression.solve(state, np.flatnonzero(~own)).left - fit.left
            > (8 + 2 * own.sum()) * regression.variance(state, fit)
            for state, fit in zip(states, fits, strict=True)
        )
        text = (
            f"the logs show no effect of '{name}' that the states alone could not explain. It may "
            f"move too little, or only as state feedback. {EXCITE}, check gain_terms, or write "
            "its effect under 'dynamics'."
        )
        if not shown and name in model.problem.controls:
            raise InputError(f"data: {text}")
        if not shown:
            doubts.findings.append({"check": "effect", "text": f"T{text[1:]}"})
            doubts.notes.append(f"T{text[1:]}")


def check_fit(model: Ansatz, unexplained: Array, feedback: bool, doubts: Doubts) -> None:
    worst = int(unexplained.argmax())
    doubts.weigh(
        "fit",
        unexplained[worst],
        _UNEXPLAINED_IN_LOOP if feedback else _UNEXPLAINED,
        f"The model misses {unexplained[worst]:.0%} of the rate of "
        f"'{model.problem.states[worst]}' (RMS). An unlogged disturbance, a missing state or "
        "term, or states that barely rise above their noise do that, and bias the fit. Log with "
        "larger inputs, or add what is missing.",
    )


def check_uncertainty(uncertainty: float, doubts: Doubts) -> None:
    doubts.weigh(
        "uncertainty",
        uncertainty,
        _UNCERTAIN,
        f"Models refitted to resampled data differ by {uncertainty:.0%} in the region. Log more "
        "runs there, or use fewer terms.",
    )


def check_coverage(
    model: Ansatz, terms: Terms, logs: Logs, x: Array, region: Array, doubts: Doubts
) -> None:
    """``x`` are logged states, and ``region`` points of the region.

    Terms such as sin(angle) take no new values beyond the logs. That is worth only a note.
    """
    problem, box = model.problem, model.problem.frame.region
    low, high = logs.states.min(axis=0), logs.states.max(axis=0)
    covered = (np.minimum(high, box[:, 1]) - np.maximum(low, box[:, 0])) / np.ptp(box, axis=1)
    worst = int(covered.argmin())
    reach = _reach(x, region)
    beyond = np.maximum(box[:, 1] - low, high - box[:, 0]) / (high - low) * 2 - 1
    reach = max(reach, beyond.max())
    factors = tuple(dict.fromkeys(f for f in terms.factors if f.free_symbols))
    if factors:
        varying = Terms(factors, (DRIFT,) * len(factors))
        seen, needed = varying.values(x, x), np.nan_to_num(varying.values(region, region))
        reach = min(reach, _reach(seen, needed))
    else:
        reach = 0.0
    if covered[worst] < 0.75:
        where = (
            f"'{problem.states[worst]}' spans [{low[worst]:.4g}, {high[worst]:.4g}] in them and "
            f"[{box[worst, 0]:.4g}, {box[worst, 1]:.4g}] in the region"
        )
        reach = max(reach, _REACH[1])
    else:
        where = "they lack combinations of the states that the region holds"
    doubts.weigh(
        "coverage",
        reach,
        _REACH,
        f"The logs do not cover the region: {where}. The model is extrapolated there. Log runs "
        "in the rest of the region, or shrink it.",
    )


def _reach(seen: Array, needed: Array) -> float:
    """How far out most needed points lie, in the shape of those seen, over the farthest seen."""
    centre, size = seen.mean(axis=0), np.maximum(seen.std(axis=0), 1e-300)
    seen, needed = (seen - centre) / size, (needed - centre) / size
    spread, axes = np.linalg.eigh(seen.T @ seen / len(seen))
    whiten = axes / np.sqrt(np.maximum(spread, 1e-12))
    far = np.quantile(np.linalg.norm(needed @ whiten, axis=1), 0.9)
    return float(far / np.linalg.norm(seen @ whiten, axis=1).max())
