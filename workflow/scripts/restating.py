"""A cached solution, restated in the words of the run that uses it."""

from kpi.bases import from_record
from kpi.solution.answer import Answer
from workflow.scripts.entries import problem_of
from workflow.scripts.jobs import Job


def restated(solution: Answer, job: Job) -> Answer:
    """Runs share `iterate` when their problems mean the same to it.

    The one that was solved may be spelt otherwise, or have another `exact_value`.
    """
    problem, result = problem_of(job), solution.result
    if solution.problem.learned is not None:
        problem = problem.with_learned(solution.problem.learned)
    if start := job.arguments["method"].get("initial_control"):
        result = result.model_copy(
            update={"settings": result.settings | {"initial_control": start}}
        )
    return Answer(problem, from_record(problem, solution.basis.record()), result)
