"""`solve`: the stages of the workflow, called in a row."""

import warnings
from typing import Any

from kpi.cost import fit_cost
from kpi.errors import InputError
from kpi.generator import fit_generator
from kpi.iteration import iterate
from kpi.lifting import lift
from kpi.method import resolve
from kpi.problem import Problem
from kpi.sampling import sample
from kpi.solution import Solution


def solve(problem: Problem, **settings: Any) -> Solution:
    """Solve the Isaacs equation on the problem's region. Keywords are method settings.

    Raises `SolveError` if no solution is found. Whatever limits the solution is in its
    ``notes``, and is also issued as a warning.
    """
    solution = solve_quietly(problem, settings)
    for note in solution.notes:
        warnings.warn(note, stacklevel=2)
    return solution


def solve_quietly(problem: Problem, settings: dict[str, Any]) -> Solution:
    require_problem(problem)
    method = resolve(problem, settings)
    samples = sample(problem, method.samples, method.settings.seed)
    lifted = lift(problem, method.basis, samples)
    generator = fit_generator(problem, samples, lifted)
    cost = fit_cost(problem, samples, lifted)
    return iterate(problem, method, samples, lifted, generator, cost)


def with_plant(problem: Problem) -> Problem:
    """The problem with its plant learned, if it has logs, so that many solves can share it."""
    method = resolve(problem, {})
    samples = sample(problem, method.samples, 0)
    learned = fit_generator(problem, samples, lift(problem, method.basis, samples)).learned
    return problem if learned is None else problem._with_learned(learned)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a kpi.Problem, not {type(problem).__name__}. Read a file with "
            "kpi.Problem.from_file(path)."
        )
