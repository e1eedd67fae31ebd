"""Whether the logs can tell the terms apart at all, and if not, why."""

import numpy as np

from kpi.errors import InputError
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.regression import Regression
from kpi.logs.learning.runs import Runs
from kpi.logs.learning.terms import DRIFT, Terms, monomials
from kpi.logs.reading.table import Index
from kpi.numerics.arrays import Array

_FEEDBACK = 0.01  # an input's own motion, as a share of all of it, below which it has none
_MOSTLY_FEEDBACK = 0.2
_DEPENDENT = 1e-6  # a combination of unit terms that is this small is zero
EXCITE = "Log again with a random signal added to it"
_OR_STATE = "or write its effect under 'dynamics'"


def check_amount(model: Ansatz, terms: Terms, runs: Runs) -> None:
    steps, least = runs.spans()[1].sum(), max(20, 3 * len(terms))
    if steps < least:
        lost = ""
        if runs.unknown[0]:
            lost = f" after the first {runs.unknown[0]:.3g} of each run, which a lag or delay hides"
        raise InputError(
            f"data: the logs have too few rows: {steps} time steps{lost}, where {len(terms)} terms "
            f"need at least {least}. Log for longer, or use fewer terms."
        )
    for state, span in zip(model.problem.states, np.ptp(runs.states, axis=0), strict=True):
        if span == 0:
            raise InputError(
                f"data: the state '{state}' never moves in the logs. Check its column, or log a "
                "run in which it does."
            )


def learnable(
    model: Ansatz, terms: Terms, runs: Runs, rows: Index, noise: Array
) -> tuple[Terms, list[int], list[str], bool]:
    """The terms without those of an input whose effect is given and cannot be learned.

    Then come the inputs that move on their own, notes, and whether an input that is to be learned
    is mostly feedback.
    """
    problem, x, notes, feedback = model.problem, runs.states[rows], [], False
    free = []
    for name in problem.controls + problem.disturbances:
        index = model.logged.index(name) if name in model.logged else None
        known = model.knows(name, x)
        if index is None:
            if not known:
                raise InputError(
                    f"data: the logs have no column '{name}', and 'dynamics' does not say how "
                    f"that disturbance enters. Set data.columns.{name}, {_OR_STATE}."
                )
            notes.append(f"'{name}' has no column in the logs, and counts as zero in the fit.")
            continue
        cause, share = _cause(model, terms, runs, rows, noise, index)
        free += [index] * (not cause)
        if not terms.of(index).any():
            if not known:
                raise InputError(f"data.gain_terms: '{name}' has no term. List one, {_OR_STATE}.")
            continue
        if cause and not known:
            raise InputError(f"data: '{name}' {cause}. {EXCITE}, {_OR_STATE}.")
        if cause:
            notes.append(f"'{name}' {cause}. Its effect is taken from 'dynamics' alone.")
            terms = terms.only(~terms.of(index))
        elif share < _MOSTLY_FEEDBACK:
            feedback = True
            notes.append(
                f"'{name}' is mostly state feedback: only {share:.0%} of its motion is its own, so "
                f"a missing term or an unlogged disturbance would distort its effect. {EXCITE}."
            )
    if not len(terms):
        raise InputError("data: there is nothing left to learn. List a term in drift_terms.")
    return terms, free, notes, feedback


def _cause(
    model: Ansatz, terms: Terms, runs: Runs, rows: Index, noise: Array, index: int
) -> tuple[str, float]:
    """Why this input's effect cannot be learned, if so; and the share of it that is its own."""
    column = runs.inputs[:, index]
    if np.ptp(column) <= 1e-12 * np.abs(column).max():
        return f"never moves in the logs (it stays at {column[0]:g})", 0.0
    if np.ptp(column[rows]) == 0:  # it moves only in rows outside this sample
        return "", 1.0
    n = runs.states.shape[1]
    powers = monomials(model.problem, 3 if n <= 4 and len(rows) > 30 * n**2 else 1)
    drift = terms.only(terms.of(DRIFT)) + Terms(tuple(powers), (DRIFT,) * len(powers))
    x, u = runs.states[rows], runs.inputs[rows]
    values = drift.values(x, u)
    shaken = x + np.random.default_rng(0).normal(size=x.shape) * np.sqrt(noise)
    shake = np.nan_to_num(drift.values(shaken, u) - values, posinf=0, neginf=0)
    # A controller acts on the row's own states, or on those of the row before.
    targets = np.column_stack([column[rows], column[rows + 1]])
    targets = targets[:, np.ptp(targets, axis=0) > 0]
    weights, left = _explain(np.nan_to_num(values, posinf=0, neginf=0), targets)
    own = (left - 2 * np.mean((shake @ weights) ** 2, axis=0)) / targets.var(axis=0)
    if own.min() < _FEEDBACK**2:
        return (
            "follows the states in the logs, as under pure state feedback, so its effect is "
            "collinear with the plant's own motion",
            0.0,
        )
    for other in range(index):
        if np.ptp(u[:, other]) > 0 and np.corrcoef(u[:, other], u[:, index])[0, 1] ** 2 > 0.999:
            return (
                f"moves in step with '{model.logged[other]}', so their effects are collinear",
                0.0,
            )
    return "", float(np.sqrt((left / targets.var(axis=0)).min()))


def _explain(values: Array, targets: Array) -> tuple[Array, Array]:
    """The least-squares weights, and the variance that they leave in each target."""
    size = np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    weights, _, rank, _ = np.linalg.lstsq(values / size, targets, rcond=1e-9)
    weights /= size[:, None]
    return weights, np.sum((targets - values @ weights) ** 2, axis=0) / max(len(values) - rank, 1)


def check_independent(regression: Regression, terms: Terms, texts: list[str]) -> None:
    sizes, directions = np.linalg.eigh(regression.gram)
    if sizes[0] > _DEPENDENT**2:
        return
    # The first terms that are dependent make a shorter message than a blend of all that are.
    low, high = 0, len(terms)
    while high - low > 1:
        middle = (low + high) // 2
        sizes, found = np.linalg.eigh(regression.gram[:middle, :middle])
        if sizes[0] > _DEPENDENT**2:
            low = middle
        else:
            high, directions = middle, found
    weights = np.abs(directions[:, 0])
    guilty = np.flatnonzero(weights > 0.01 * weights.max())
    if len(guilty) == 1:
        raise InputError(
            f"data: the term {texts[guilty[0]]} is zero all through the logs. Drop it."
        )
    forced = any(terms.inputs[k] != DRIFT for k in guilty)
    raise InputError(
        f"data: the terms {', '.join(texts[k] for k in guilty[:8])}"
        f"{', ...' * (len(guilty) > 8)} are collinear in the logs, so their effects cannot be told "
        "apart. Drop one or lower the degree, or log runs from other starts"
        f"{' and with inputs that are not state feedback' * forced}."
    )
