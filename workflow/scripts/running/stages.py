"""The cached rules, each one call of the library.

Each function imports its own part of the library, because a stage's cache key follows those
imports: an edit to the evaluation then reruns no `iterate`.
"""

import json
import pickle
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kpi.errors import InputError, SolveError
from kpi.problem.model import Model
from kpi.solution.files import replacing
from workflow.scripts.planning.plan import Job, file_digest

if TYPE_CHECKING:
    from kpi.solution.answer import Answer


def sample(job: Job) -> None:
    from kpi.stages.sample import Samples, sample

    problem, given = problem_of(job), job.arguments

    def from_planned_logs() -> Samples:
        samples = sample(problem, given["samples"], given["seed"], given["basis"])
        if given["logs"]:
            from kpi.logs.files import log_files

            if {path: file_digest(path) for path in log_files(problem)} != given["logs"]:
                raise InputError("the logs changed while the sweep ran. Run it again.")
        return samples

    _compute(job, from_planned_logs)


def lift(job: Job) -> None:
    from kpi.stages.lift import lift

    _compute(job, partial(lift, problem_of(job), job.arguments["basis"]))


def generator(job: Job) -> None:
    from kpi.stages.generator import fit_generator

    _compute(job, partial(fit_generator, problem_of(job)))


def cost(job: Job) -> None:
    from kpi.stages.cost import fit_cost

    _compute(job, partial(fit_cost, problem_of(job)))


def iterate(job: Job) -> None:
    from kpi.solvers.settings import resolve
    from kpi.stages.iterate import iterate

    problem = problem_of(job)
    _compute(job, partial(iterate, problem, resolve(problem, job.arguments["method"])))


def evaluate(job: Job) -> None:
    from kpi.stages.evaluate import evaluate

    _compute(job, lambda solution: evaluate(restated(solution, job), **job.arguments["evaluation"]))


def figures(job: Job) -> None:
    from kpi.solution.figures import save_figures
    from kpi.verdict.report import answer_in

    report = read_entry(job.inputs["evaluate"]).value
    # A folder appears whole or not at all, as every file in the cache does.
    scratch = job.output.with_name(f".{secrets.token_hex(6)}.part")
    scratch.mkdir(parents=True)
    if report is not None:
        save_figures(answer_in(report), report, scratch, job.runs[0])
    scratch.rename(job.output)


def prove(job: Job) -> None:
    from kpi.stages.prove import prove

    _compute(job, lambda solution: prove(restated(solution, job)))


@dataclass(frozen=True)
class Entry:
    value: Any
    failure: SolveError | None  # an unsolvable run is a result, and later stages pass it on
    seconds: dict[str, float]  # of this stage and those before it


def _compute(job: Job, function: Callable[..., Any]) -> None:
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


def restated(solution: "Answer", job: Job) -> "Answer":
    """Runs share `iterate` when their problems mean the same to it.

    The one that was solved may be spelt otherwise, or have another `exact_value`.
    """
    from kpi.bases import from_record

    problem, result = problem_of(job), solution.result
    if solution.problem.learned is not None:
        problem = problem.with_learned(solution.problem.learned)
    if start := job.arguments["method"].get("initial_control"):
        settings = result.settings | {"initial_control": start}
        result = result.model_copy(update={"settings": settings})
    return type(solution)(problem, from_record(problem, solution.basis.record()), result)


def problem_of(job: Job) -> Model:
    return _problem(job.arguments["problem"], job.arguments["source"])


@lru_cache(maxsize=256)
def _problem(definition: str, source: Path) -> Model:
    return Model(json.loads(definition), source=source)
