"""From logs to the equations of a plant: one regression gives f, g and h."""

from dataclasses import replace
from typing import Any

import numpy as np

from kpi.logs.learning import adequacy, excitation
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.prediction import stretches
from kpi.logs.learning.regression import Regression
from kpi.logs.learning.rest import rest_inputs, resting_equations
from kpi.logs.learning.terms import Terms, candidate_terms, probe_terms
from kpi.logs.learning.windows import (
    Moments,
    Pieces,
    choose_duration,
    cut_pieces,
    integrals,
    moments,
)
from kpi.logs.reading import Logs
from kpi.numerics.arrays import Array
from kpi.problem.equilibrium import probe_states
from kpi.problem.model import Model

_REFITS = 16
_SAMPLE = 2_000_000  # rows times terms, for the checks that look at single rows


def learn(problem: Model, logs: Logs) -> dict[str, Any]:
    """The record that `record.LearnedKeys` describes."""
    with np.errstate(all="ignore"):
        return _learn(problem, logs)


def _learn(problem: Model, logs: Logs) -> dict[str, Any]:
    blank = Ansatz(problem, logs.logged, Terms((), ()), np.zeros((0, len(problem.states))))
    terms = candidate_terms(problem, len(logs.logged))
    excitation.check_amount(blank, terms, logs)
    pieces, rng = cut_pieces(logs), np.random.default_rng(0)
    rows = pieces.rows()
    rows = np.sort(rng.choice(rows, min(len(rows), _SAMPLE // (len(terms) + 40)), replace=False))
    integrals(blank, terms, logs, rows)  # refuses a term that is not finite
    noise = excitation.sensor_variance(logs, rows)
    terms, notes, feedback = excitation.learnable(blank, terms, logs, rows, noise)
    doubts = adequacy.Doubts([*logs.notes, *notes])
    x, u = logs.states[rows], logs.inputs[rows]
    region = probe_states(problem.frame.region, problem.frame.rest)

    duration = choose_duration(blank, terms, logs, pieces)
    rough = moments(blank, terms, logs, pieces, duration)
    survey = Regression(rough, len(terms))
    excitation.check_independent(survey, terms, terms.texts(problem.states, logs.logged, 6))
    model = replace(blank, terms=terms, coefficients=survey.coefficients())
    if model.coefficients.any():  # fewer terms leave room for longer windows
        duration = max(duration, choose_duration(blank, model.pruned().terms, logs, pieces))
    probed = terms + probe_terms(problem, len(logs.logged), terms)
    model, sums = _refine(model, probed, logs, pieces, duration)
    regression = Regression(sums, len(terms))
    adequacy.check_coverage(model, terms, logs, x, region, doubts)
    texts = probed.texts(problem.states, logs.logged, 6)
    adequacy.check_terms(model, Regression(sums, len(probed)), texts, doubts)
    adequacy.check_effects(model, survey, x, doubts)
    left = regression.left(model.coefficients) - sums.exposure.sum() * noise
    adequacy.check_fit(model, np.sqrt(np.maximum(left, 0) / regression.motion), feedback, doubts)

    def refit(weights: Array, start: Array) -> Ansatz:
        again = Regression(sums, len(terms), weights)
        return replace(model, coefficients=again.coefficients(start))

    held = np.arange(len(sums.count)) % 5 == 2
    unseen = Regression(rough, len(terms), 1.0 * ~held).coefficients()
    tested = refit(1.0 * ~held, unseen)
    test = Regression(sums, len(terms), 1.0 * held)
    # Against the motion in all of the logs, since the held-back part may be nearly at rest.
    fit = 1 - test.left(tested.coefficients) / test.count / (regression.motion / regression.count)

    # Random weights, where drawing groups could lose the only one that moves an input.
    draws = rng.dirichlet(np.ones(len(held)), _REFITS) * len(held)
    refits = [_rounded(refit(weights, model.coefficients)).pruned() for weights in draws]
    model = model.pruned()
    usual, uncertainty = _spread(model, refits, x, u, region)
    adequacy.check_uncertainty(uncertainty, doubts)
    trim, notes = rest_inputs(model, refits, x, usual)
    pace = float(np.min(x.std(axis=0) / np.maximum(_size(model.rate(x, u)), 1e-300)))
    return {
        "dynamics": resting_equations(model, trim),
        "notes": doubts.notes + notes,
        "findings": doubts.findings,
        "rows": len(logs.time),
        "trajectories": len(logs.bounds) - 1,
        "window": duration,
        "candidates": len(terms) * len(problem.states),
        "kept": int(np.count_nonzero(model.coefficients)),
        "held_back_fit": dict(zip(problem.states, np.fmax(fit, -1e6).tolist(), strict=True)),
        "uncertainty": uncertainty,
        "refits": [resting_equations(other, trim) for other in refits],
        "stretches": stretches(tested.pruned(), logs, pieces.only(held[pieces.group]), fit, pace),
    }


def _refine(
    model: Ansatz, probed: Terms, logs: Logs, pieces: Pieces, duration: float
) -> tuple[Ansatz, Moments]:
    """Each pass integrates along the path that the one before found between the rows."""
    for _ in range(3):
        sums = moments(model.pruned(), probed, logs, pieces, duration)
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
    problem = model.problem

    def parts(each: Ansatz) -> Array:
        effects = [each.effect(region, index) for index in range(len(problem.controls))]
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
