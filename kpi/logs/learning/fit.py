"""From logs to the equations of a plant: one regression gives f, g and h."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from kpi.errors import InputError
from kpi.logs.files import data_keys
from kpi.logs.learning import adequacy, excitation, misfit, stated
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.doubts import Doubts
from kpi.logs.learning.prediction import stretches
from kpi.logs.learning.regression import Regression
from kpi.logs.learning.rest import rest_inputs, resting_equations
from kpi.logs.learning.rig import rig_of
from kpi.logs.learning.runs import Runs, Timing
from kpi.logs.learning.sensors import complete
from kpi.logs.learning.terms import Terms, candidate_terms, probe_terms
from kpi.logs.learning.timing import Search, remembered
from kpi.logs.learning.windows import (
    Moments,
    Pieces,
    choose_duration,
    cut_pieces,
    integrals,
    moments,
)
from kpi.logs.reading import Logs
from kpi.logs.reading.table import Index
from kpi.numerics.arrays import Array
from kpi.problem.model import Model
from kpi.problem.probes import probe_states

_REFITS = 16
_FOLDS = 5
_SAMPLE = 2_000_000  # rows times terms, for the checks that look at single rows
_TIMED_TERMS = 60  # of more candidates, only those that a first fit keeps are used to find a delay


def learn(problem: Model, logs: Logs) -> dict[str, Any]:
    """The record that `record.LearnedKeys` describes."""
    doubts = Doubts([*logs.notes])
    try:
        with np.errstate(all="ignore"):
            return _learn(problem, logs, doubts)
    except InputError as error:  # whose cause may be among the doubts before it
        raise InputError("\n".join([str(error), *(f"Note: {n}" for n in doubts.notes)])) from None


def _learn(problem: Model, logs: Logs, doubts: Doubts) -> dict[str, Any]:
    blank = Ansatz(problem, logs.logged, Terms((), ()), np.zeros((0, len(problem.states))))
    terms, rng = candidate_terms(problem, len(logs.logged)), np.random.default_rng(0)
    runs, noise, notes = complete(problem, logs, terms)
    plain = (Timing(ramps=data_keys(problem).hold == "linear"),) * len(logs.logged)
    runs = runs.timed(blank, plain)
    pieces, rows = _pieces(blank, terms, runs, rng)
    terms, free, more, feedback = excitation.learnable(blank, terms, runs, rows, noise.states)
    doubts.notes += notes + more

    duration, survey = _survey(blank, terms, runs, pieces)
    model = replace(blank, terms=terms, coefficients=survey.coefficients())
    timed = np.logical_or(model.coefficients.any(axis=1), [f.is_number for f in terms.factors])
    search = Search(blank, terms.only(timed | (len(terms) <= _TIMED_TERMS)), runs)
    found = search.find(plain, free, duration, doubts)
    if found.timings != plain:
        runs = runs.timed(blank, found.timings)
        pieces, rows = _pieces(blank, terms, runs, rng)
        duration, survey = _survey(blank, terms, runs, pieces)
        model = replace(model, coefficients=survey.coefficients())
    if model.coefficients.any():  # fewer terms leave room for longer windows
        duration = max(duration, choose_duration(blank, model.pruned().terms, runs, pieces))
    claims = [claim for claim in stated.claims(blank, free) if runs.learned[claim.state]]
    probes = sum((claim.term for claim in claims), probe_terms(problem, len(logs.logged)))
    probed = terms.joined(probes)
    model, sums = _refine(model, probed, runs, pieces, duration)

    x, u = runs.states[rows], runs.before[rows]
    region = probe_states(problem.frame.region, problem.frame.rest)
    regression, rich = Regression(sums, len(terms)), Regression(sums, len(probed))
    added = stated.check_stated(model, probed, rich, claims, doubts)
    timeline = misfit.timeline(logs, sums, runs.learned, doubts)
    adequacy.check_coverage(model, terms, runs.states, x, region, doubts)
    memory = cache(lambda: remembered(search, found.timings))
    adequacy.check_terms(model, probed, rich, memory, doubts)
    model = replace(model, coefficients=model.coefficients * added)
    adequacy.check_effects(model, survey, x, doubts)
    left = regression.left(model.coefficients) - sums.exposure @ noise.white
    adequacy.check_fit(model, np.sqrt(np.maximum(left, 0) / regression.motion), feedback, doubts)

    def refit(weights: Array) -> Ansatz:
        again = Regression(sums, len(terms), weights)
        return replace(model, coefficients=again.coefficients(model.coefficients) * added)

    folds = [np.arange(len(sums.count)) % _FOLDS == fold for fold in range(_FOLDS)]
    tested = [refit(1.0 * ~held) for held in folds]
    errors = [
        Regression(sums, len(terms), 1.0 * held).left(other.coefficients)
        for held, other in zip(folds, tested, strict=True)
    ]
    fit = np.fmax(1 - np.sum(errors, axis=0) / regression.motion, -1e6)
    shown = int(np.argmax((errors / regression.motion).sum(axis=1)))

    # Random weights, where drawing groups could lose the only one that moves an input.
    draws = rng.dirichlet(np.ones(len(sums.count)), _REFITS) * len(sums.count)
    refits = [_rounded(refit(weights)).pruned() for weights in draws]
    model = model.pruned()
    usual, uncertainty = _spread(model, refits, x, u, region)
    adequacy.check_uncertainty(uncertainty, doubts)
    trim, notes = rest_inputs(model, refits, x, u, usual, [*runs.lags])
    rig = rig_of(problem, logs, found.timings, noise, search.step, doubts)
    pace = float(np.min(x.std(axis=0) / np.maximum(_size(model.rate(x, u)), 1e-300)))
    held = pieces.only(folds[shown][pieces.group])
    return {
        "dynamics": resting_equations(model, trim),
        "notes": doubts.notes + notes,
        "findings": doubts.findings,
        "rows": len(logs.time),
        "trajectories": len(logs.bounds) - 1,
        "window": duration,
        "candidates": len(terms) * int(runs.learned.sum()),
        "kept": int(np.count_nonzero(model.coefficients)),
        "held_back_fit": {problem.states[k]: float(fit[k]) for k in np.flatnonzero(runs.learned)},
        "uncertainty": uncertainty,
        "refits": [resting_equations(other, trim) for other in refits],
        "stretches": stretches(tested[shown].pruned(), runs, held, fit, pace),
        "timeline": timeline,
        "step": search.step,
        "rig": rig,
        "delays": found.delays and [*found.delays],
        "lag": max(timing.lag for timing in found.timings[: len(problem.controls)]),
    }


def _pieces(
    blank: Ansatz, terms: Terms, runs: Runs, rng: np.random.Generator
) -> tuple[Pieces, Index]:
    """With a sample of their rows."""
    excitation.check_amount(blank, terms, runs)
    pieces = cut_pieces(runs)
    rows = pieces.rows()
    rows = np.sort(rng.choice(rows, min(len(rows), _SAMPLE // (len(terms) + 40)), replace=False))
    integrals(blank, terms, runs, rows)  # refuses a term that is not finite
    return pieces, rows


def _survey(blank: Ansatz, terms: Terms, runs: Runs, pieces: Pieces) -> tuple[float, Regression]:
    """The windows' duration, and a first regression, of second order in the step."""
    duration = choose_duration(blank, terms, runs, pieces)
    survey = Regression(moments(blank, terms, runs, pieces, duration), len(terms))
    excitation.check_independent(survey, terms, terms.texts(blank.problem.states, blank.logged, 6))
    return duration, survey


def _refine(
    model: Ansatz, probed: Terms, runs: Runs, pieces: Pieces, duration: float
) -> tuple[Ansatz, Moments]:
    """Each pass integrates along the path that the one before found between the rows."""
    for _ in range(3):
        sums = moments(model, probed, runs, pieces, duration)
        regression, before = Regression(sums, len(model.terms)), model.coefficients
        model = replace(model, coefficients=regression.coefficients(before))
        moved = (model.coefficients - before) * regression.size[:, None]
        change = np.sum(moved * (regression.gram @ moved), axis=0)
        if (change < 1e-8 * regression.motion + 0.1 * regression.left(model.coefficients)).all():
            break
    return model, sums


def _spread(
    model: Ansatz, refits: list[Ansatz], x: Array, u: Array, region: Array
) -> tuple[Array, float]:
    """Each state's usual rate, and the share by which the refits stray.

    Each control's effect is judged by itself too, since a controller may use far more of it than
    the logs did.
    """
    inputs = u[np.linspace(0, len(u) - 1, len(region), dtype=int)]
    problem, mean = model.problem, u.mean(axis=0)

    def parts(each: Ansatz) -> Array:
        effects = [each.effect(region, index, mean) for index in range(len(problem.controls))]
        return np.nan_to_num([each.rate(region, inputs), *effects], posinf=0, neginf=0)

    own = parts(model)  # (1 + controls, rows, n)
    sizes = np.sqrt(np.mean(own**2, axis=1))
    strays = np.sqrt(np.mean([(parts(other) - own) ** 2 for other in refits], axis=(0, 2)))
    usual = np.maximum(np.minimum(sizes[0], _size(model.rate(x, u))), 1e-100)
    size, stray = (
        np.r_[part[0], np.linalg.norm(part[1:] / problem.frame.scale, axis=1)]
        for part in (sizes, strays)
    )
    return usual, float(np.nan_to_num(stray / np.maximum(size, stray)).max())


def _size(rows: Array) -> Array:
    return np.sqrt(np.mean(rows**2, axis=0))


def _rounded(model: Ansatz) -> Ansatz:
    """To six digits, which keeps the solution file small."""
    rounded = [[float(f"{c:.6g}") for c in row] for row in model.coefficients]
    return replace(model, coefficients=np.array(rounded))
