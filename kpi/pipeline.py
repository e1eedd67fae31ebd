"""`solve`: the stages of the workflow, called in a row."""

import warnings
from functools import cache
from typing import Any

from kpi.problem.model import Model
from kpi.problem.problem import Problem, model_of
from kpi.solution.answer import Answer
from kpi.solution.solution import Solution, answer_of
from kpi.solvers.settings import resolve
from kpi.stages.evaluate import evaluate as evaluate_answer
from kpi.stages.fitted import Fitted, fit_on
from kpi.stages.generator import fit_generator
from kpi.stages.iterate import iterate, iterate_on_demand
from kpi.stages.lift import lift
from kpi.stages.sample import sample
from kpi.verdict.report import Report


def solve(problem: Problem, **settings: Any) -> Solution:
    """Solve the Isaacs equation on the problem's region. Keywords are method settings.

    Raises `SolveError` if no solution is found. Whatever limits the solution is in its
    ``notes``, and is also issued as a warning.
    """
    solution = Solution(solve_quietly(model_of(problem), settings))
    for note in solution.notes:
        warnings.warn(note, stacklevel=2)
    return solution


def evaluate(solution: Solution, **settings: Any) -> Report:
    """Judge a solution on fresh states. The keywords are ``starts`` and ``seed``."""
    return evaluate_answer(answer_of(solution), **settings)


def solve_quietly(problem: Model, settings: dict[str, Any]) -> Answer:
    method = resolve(problem, settings)

    @cache
    def staged() -> Fitted:
        samples = sample(problem, method.samples, method.settings.seed, method.basis)
        return fit_on(problem, method.basis, samples)

    if problem.known_game is None:  # the generator stage learns the plant
        fitted = staged()
        return iterate(
            problem, method, fitted.samples, fitted.lifted, fitted.generator, fitted.cost
        )
    return iterate_on_demand(problem, method, staged)


def with_plant(problem: Model) -> Model:
    """The problem with its plant learned, if it has logs, so that many solves can share it."""
    if problem.known_game is not None:
        return problem
    method = resolve(problem, {})
    samples = sample(problem, method.samples, 0)
    learned = fit_generator(problem, samples, lift(problem, method.basis, samples)).learned
    return problem if learned is None else problem.with_learned(learned)
