"""A cached solution, restated in the words of the run that uses it."""

from kpi.basis import from_record
from kpi.solution import Solution
from workflow.scripts.entries import problem_of
from workflow.scripts.jobs import Job


def restated(solution: Solution, job: Job) -> Solution:
    """Runs share `iterate` when their problems mean the same to it.

    The one that was solved may be spelt otherwise, or have another `exact_value`.
    """
    problem, result = problem_of(job), solution._result
    if solution.problem._learned is not None:
        problem = problem._with_learned(solution.problem._learned)
    if start := job.arguments["method"].get("initial_control"):
        result = result.model_copy(
            update={"settings": result.settings | {"initial_control": start}}
        )
    return Solution(problem, from_record(problem, solution._basis.record()), result)
