"""A stage's output in the cache, and the problem that a job is about."""

import json
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from kpi.errors import InputError, SolveError
from kpi.problem.model import Model
from kpi.solution.files import replacing
from workflow.scripts.jobs import Job


@dataclass(frozen=True)
class Entry:
    value: Any
    failure: SolveError | None  # an unsolvable run is a result, and later stages pass it on
    seconds: dict[str, float]  # of this stage and those before it


def compute(job: Job, function: Callable[..., Any]) -> None:
    """Call the function on the values of the job's inputs, in order, and store what it gives."""
    inputs = [read_entry(path) for path in job.inputs.values()]
    seconds = {stage: took for entry in inputs for stage, took in entry.seconds.items()}
    value, failure = None, next((entry.failure for entry in inputs if entry.failure), None)
    if failure is None:
        start = time.perf_counter()
        try:
            value = function(*(entry.value for entry in inputs))
        except SolveError as error:
            failure = error
        seconds[job.rule] = time.perf_counter() - start
    with replacing(job.output) as scratch, scratch.open("wb") as file:
        pickle.dump(Entry(value, failure, seconds), file, pickle.HIGHEST_PROTOCOL)


def read_entry(path: Path) -> Entry:
    try:
        with path.open("rb") as file:
            entry: Entry = pickle.load(file)
    except (EOFError, pickle.UnpicklingError):
        path.unlink(missing_ok=True)
        raise InputError(f"{path} was damaged and has been removed. Run the sweep again.") from None
    return entry


def problem_of(job: Job) -> Model:
    return _problem(job.arguments["problem"], job.arguments["source"])


@lru_cache(maxsize=256)
def _problem(definition: str, source: Path) -> Model:
    return Model(json.loads(definition), source=source)
