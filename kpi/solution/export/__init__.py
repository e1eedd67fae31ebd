"""A solution's controller as source code that runs without this package."""

import os
from pathlib import Path

from kpi.errors import InputError
from kpi.solution.export.c import c_source
from kpi.solution.export.law import law_of
from kpi.solution.export.python import python_source
from kpi.solution.files import write_text
from kpi.solution.solution import Solution, answer_of

_WRITERS = {".c": c_source, ".py": python_source}


def export(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write the controller as C99 to a ``.c`` file, or as a NumPy module to a ``.py`` file."""
    answer, target = answer_of(solution), Path(path)
    if target.suffix not in _WRITERS:
        raise InputError(f"{target}: the name must end in .c or .py, which picks the language.")
    write_text(target, _WRITERS[target.suffix](law_of(answer)))
