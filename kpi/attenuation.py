"""`least_gamma`: the strongest attenuation of the disturbance that can be solved and verified."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpi.errors import InputError, SolveError, Status
from kpi.numerics.riccati import least_linear_gamma, linear_design
from kpi.pipeline import solve_quietly, with_plant
from kpi.problem.model import Model
from kpi.problem.problem import Problem, model_of
from kpi.solution.answer import Answer
from kpi.solution.solution import Solution
from kpi.solvers import progress
from kpi.stages.evaluate import evaluate

_ABOVE_BOUND = 1.0005  # the first try; at the bound itself the feedback gain may be infinite
_RISES = 2, 4, 16, 256, 65536  # times the first try, until one succeeds
_MOST_TRIALS = 24


@dataclass(frozen=True)
class LeastGamma:
    gamma: float  # the least that was solved and verified
    lower_bound: float  # of the linearised game, under which no controller attenuates
    solution: Solution
    trials: list[tuple[float, str]]  # each gamma that was tried, and what became of it


@progress.shown()
def least_gamma(problem: Problem, *, precision: float = 0.01, **settings: Any) -> LeastGamma:
    """Search by bisection, to the relative ``precision``. Other keywords are method settings.

    A gamma that fails has failed for this solver, which does not prove that it is too small.
    """
    model = model_of(problem)
    if not problem.disturbances:
        raise InputError("the problem has no disturbances, so there is no gamma to search for.")
    if not (isinstance(precision, int | float) and 1e-6 <= precision < 1):
        raise InputError(f"precision: must be between 1e-6 and 1, not {precision!r}.")
    model = with_plant(model.replace(gamma=model.gamma if model.gamma < math.inf else 1))
    bound = _lower_bound(model)
    trials: list[tuple[float, str]] = []

    def trial(gamma: float) -> Answer | None:
        try:
            with progress.shown(f"trial {len(trials) + 1}, gamma {gamma:.5g}"):
                solution = solve_quietly(model.replace(gamma=gamma), settings)
                progress.report("judging")
        except SolveError as error:
            if error.status == Status.NOT_STABILIZABLE:
                raise
            trials.append((gamma, str(error)))
            return None
        report = evaluate(solution)
        trials.append(
            (gamma, "verified" if report.verified else f"not verified: {report.findings[0]}")
        )
        return solution if report.verified else None

    low, high = bound, bound * _ABOVE_BOUND or model.gamma
    best, first = trial(high), high
    for rise in _RISES:
        if best is None:
            low, high = high, first * rise
            best = trial(high)
    if best is None:
        raise SolveError(
            Status.NOT_CONVERGED,
            f"no gamma up to {high:.4g} was solved and verified, so the disturbance is not what "
            f"stands in the way. The last try was {trials[-1][1]}",
        )
    while high > max(low * (1 + precision), bound * _ABOVE_BOUND) and len(trials) < _MOST_TRIALS:
        middle = math.sqrt(low * high) or high / 4
        if solution := trial(middle):
            high, best = middle, solution
        else:
            low = middle
    for note in best.notes:
        warnings.warn(note, stacklevel=2)
    return LeastGamma(high, bound, Solution(best), trials)


def _lower_bound(problem: Model) -> float:
    game, other = problem.game, problem.replace(gamma=2 * problem.gamma).game
    parts = zip(
        (*game.regulator, game.control_weight),
        (*other.regulator, other.control_weight),
        strict=True,
    )
    if all(np.array_equal(a, b) for a, b in parts):
        return least_linear_gamma(game)
    # The equations use gamma, so each gamma has a linearisation of its own.
    low, high = 1e-4 * problem.gamma, 1e4 * problem.gamma
    failed = 0.0
    for _ in range(24):
        middle = math.sqrt(low * high)
        try:
            linear_design(problem.replace(gamma=middle).game)
            high = middle
        except SolveError:
            low = failed = middle
    return failed
