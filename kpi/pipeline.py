"""`solve`: the stages of the workflow, called in a row."""

import warnings
from typing import Any

from kpi.problem.model import Model
from kpi.problem.problem import Problem, model_of
from kpi.solution.answer import Answer
from kpi.solution.solution import Solution, answer_of
from kpi.solvers.settings import resolve
from kpi.stages.cost import fit_cost
from kpi.stages.evaluate import evaluate as evaluate_answer
from kpi.stages.generator import fit_generator
from kpi.stages.iterate import iterate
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
    samples = sample(problem, method.samples, method.settings.seed)
    lifted = lift(problem, method.basis, samples)
    generator = fit_generator(problem, samples, lifted)
    cost = fit_cost(problem, samples, lifted)
    return iterate(problem, method, samples, lifted, generator, cost)


def with_plant(problem: Model) -> Model:
    """The problem with its plant learned, if it has logs, so that many solves can share it."""
    method = resolve(problem, {})
    samples = sample(problem, method.samples, 0)
    learned = fit_generator(problem, samples, lift(problem, method.basis, samples)).learned
    return problem if learned is None else problem.with_learned(learned)
