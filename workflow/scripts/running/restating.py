"""A cached solution, restated in the words of the run that uses it."""

from collections.abc import Mapping
from typing import Any

from kpi.bases import from_record
from kpi.problem.model import Model
from kpi.solution.answer import Answer


def restated(solution: Answer, problem: Model, method: Mapping[str, Any]) -> Answer:
    """Runs share `iterate` when their problems mean the same to it.

    The one that was solved may be spelt otherwise, or have another `exact_value`.
    """
    result = solution.result
    if solution.problem.learned is not None:
        problem = problem.with_learned(solution.problem.learned)
    if start := method.get("initial_control"):
        settings = result.settings | {"initial_control": start}
        result = result.model_copy(update={"settings": settings})
    return Answer(problem, from_record(problem, solution.basis.record()), result)
