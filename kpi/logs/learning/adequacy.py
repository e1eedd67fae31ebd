"""Whether the fitted model can be believed: its terms, its inputs' effects and its reach."""

from collections.abc import Callable

import numpy as np
import sympy

from kpi.errors import InputError
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.doubts import MISSED, Doubts
from kpi.logs.learning.excitation import EXCITE
from kpi.logs.learning.regression import Regression
from kpi.logs.learning.terms import DRIFT, Terms
from kpi.logs.reading.table import Index
from kpi.numerics.arrays import Array
from kpi.problem.language.symbols import STATES, variables

_EXPLAINED = 0.6  # the share of a squared residual that is left by what explains it, at most
_RUBBED = 0.15  # the share of it that dry friction must remove, which is but one term
# Each is the size past which a fault is a note, then a finding, then an error.
_UNEXPLAINED = 0.15, 0.35, np.inf  # RMS of a rate that neither terms nor sensor noise explain
_UNEXPLAINED_IN_LOOP = 0.05, 0.1, np.inf  # where feedback passes that on to the input
_REACH = 1.2, 1.6, 3.0  # of the region, over that of the logs
_UNCERTAIN = 0.05, 0.15, np.inf  # RMS by which the refits' rates stray in the region


def check_terms(
    model: Ansatz, probed: Terms, rich: Regression, memory: Callable[[], Array], doubts: Doubts
) -> None:
    """Neither the probe terms of ``rich`` nor the past inputs should find anything to explain."""
    problem = model.problem
    texts = probed.texts(problem.states, model.logged, 6)
    for state, name in enumerate(problem.states):
        used = np.flatnonzero(model.coefficients[:, state])
        fit = first = rich.solve(state, used)
        if first.left <= MISSED[0] ** 2 * rich.motion[state]:
            continue
        added: list[int] = []
        while len(used) < rich.count / 2 and len(added) < 8:
            others, gain = rich.gains(state, used, fit)
            if not len(others) or gain.max() < 12 * rich.variance(state, fit):
                break
            added.append(others[gain.argmax()])
            used = np.append(used, added[-1])
            fit = rich.solve(state, used)
        if _rubs(model, probed, rich, state, used, doubts):
            continue
        left = min(fit.left, first.left * memory()[state])
        missed = np.sqrt((first.left - left) / rich.motion[state])
        if left >= _EXPLAINED * first.left:
            continue
        if left < fit.left:
            text = (
                f"The rate of '{name}' depends on past inputs, for {missed:.0%} of it, so a state "
                "is missing, such as that of a flexible part, a filter or a store of heat. Log it "
                "too, or add it with its equation if it is a lag."
            )
            doubts.weigh("state", missed, (*MISSED[:2], np.inf), text)
        else:
            text = (
                f"The terms miss {missed:.0%} of the rate of '{name}', which others such as "
                f"{', '.join(texts[k] for k in added[:3])} would explain. Add the terms that the "
                "physics suggests to drift_terms or gain_terms, or raise their degree."
            )
            doubts.weigh("terms", missed, MISSED, text)


def _rubs(
    model: Ansatz, probed: Terms, rich: Regression, state: int, probes: Index, doubts: Doubts
) -> bool:
    """Whether the plant has dry friction, which neither the model nor the ``probes`` can mimic.

    Smooth terms may follow it closely in the logs. At rest, where a controller ends, they miss all
    of it, so its whole size counts and not just the residual that it would remove.
    """
    name = model.problem.states[state]
    sign = sympy.sign(variables(STATES, len(model.problem.states))[state])
    index = probed.index(Terms((sign,), (DRIFT,)))
    used, probes = np.flatnonzero(model.coefficients[:, state]), probes[probes != index]
    if index in used:
        return False
    for others, share in (used, _RUBBED), (probes, 0):
        without, fit = rich.solve(state, others), rich.solve(state, np.append(others, index))
        if without.left - fit.left < max(share * without.left, 12 * rich.variance(state, fit)):
            return False
    size = -fit.coefficients[-1] / np.sqrt(rich.motion[state])
    text = (
        f"The logs show dry friction in the rate of '{name}', of at least {size:.0%} of that rate, "
        f"and the terms lack it. Add sign({name}) to drift_terms."
    )
    doubts.weigh("terms", size, (*MISSED[:2], np.inf), text)
    return size > MISSED[1]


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
    model: Ansatz, terms: Terms, states: Array, x: Array, region: Array, doubts: Doubts
) -> None:
    """``x`` are some of the logged ``states``, and ``region`` points of the region.

    Terms such as sin(angle) take no new values beyond the logs. That is worth only a note.
    """
    problem, box = model.problem, model.problem.frame.region
    low, high = states.min(axis=0), states.max(axis=0)
    for k in problem.frame.angles:
        if high[k] - low[k] >= 2 * np.pi:  # a full turn covers any range
            low[k], high[k] = min(low[k], box[k, 0]), max(high[k], box[k, 1])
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
