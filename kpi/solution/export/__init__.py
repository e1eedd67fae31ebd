"""A solution's controller as source code that runs without this package."""

import os
from pathlib import Path

from kpi.errors import InputError
from kpi.numerics.box import NearestInBox
from kpi.solution.answer import Answer
from kpi.solution.export.c import c_header, c_source
from kpi.solution.export.python import python_source
from kpi.solution.files import write_text
from kpi.solution.solution import Solution, answer_of

_WRITERS = {".c": c_source, ".h": c_header, ".py": python_source}


def export(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write the controller as C99 (``.c``, with its header in ``.h``), or for NumPy (``.py``)."""
    write(answer_of(solution), Path(path))


def write(answer: Answer, target: Path) -> int:
    """Returns the bytes that the controller's tables take."""
    if target.suffix not in _WRITERS:
        raise InputError(
            f"{target}: the name must end in .c or .py, which picks the language, or in .h for the "
            "C file's header."
        )
    if answer.problem.function is not None:
        raise InputError(
            "a plant given as a Python function cannot be exported, because the controller needs "
            "its input gain g(x) as a formula. Write the plant as equations."
        )
    calls = (node.data for node in answer.fitting.step.graph.nodes if node.op == "call")
    if not all(isinstance(function, NearestInBox) for function in calls):
        raise InputError(
            "this controller cannot be exported, because it calls the Python function that was "
            "given as the cost. Write the cost as an expression."
        )
    source, size = _WRITERS[target.suffix](answer)
    write_text(target, source)
    return size
