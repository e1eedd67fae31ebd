"""The files that `data.files` names."""

import glob
import os
from pathlib import Path

from kpi.errors import InputError
from kpi.problem.model import Model
from kpi.problem.schema import DataKeys


def data_keys(problem: Model) -> DataKeys:
    if problem.keys.data is None:
        raise InputError("data: this key is missing. Add it to learn the plant from logs.")
    return problem.keys.data


def log_files(problem: Model) -> list[Path]:
    """Every matching file once, sorted. Each pattern must match something."""
    found: dict[Path, Path] = {}
    for given in data_keys(problem).files:
        # A problem file written on Windows has backslashes.
        paths = _matches(given, problem.folder) or _matches(
            given.replace("\\", "/"), problem.folder
        )
        if not paths:
            raise InputError(
                f"data.files: no file matches '{given}' in {problem.folder}. Give a file or a "
                "pattern such as logs/*.csv, relative to the problem file."
            )
        for path in paths:
            found.setdefault(path.resolve(), path)
    return sorted(found.values())


def _matches(pattern: str, folder: Path) -> list[Path]:
    pattern = os.path.expanduser(pattern)
    if os.path.isfile(folder / pattern):  # such as "run[1].csv", which is not meant as a pattern
        return [folder / pattern]
    paths = (folder / name for name in glob.glob(pattern, root_dir=folder, recursive=True))
    # Excel keeps a lock file "~$name" beside a file that is open.
    return [path for path in paths if path.is_file() and not path.name.startswith("~$")]
