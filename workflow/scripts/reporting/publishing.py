"""The `publish` rule: fill a run's folder from the cache."""

import json
import math
import shutil
from collections.abc import Iterator, Mapping
from typing import Any

from kpi.problem.model import Model
from kpi.solution.files import replacing, write_text
from kpi.verdict.report import FORMAT, METRICS, answer_in, record_of
from workflow.scripts.planning.plan import RUN_FILES, TIMED, Job, normal
from workflow.scripts.reporting.records import stamp
from workflow.scripts.running.restating import restated
from workflow.scripts.running.stages import problem_of, read_entry


def publish(job: Job) -> None:
    given, entry = job.arguments, read_entry(job.inputs["evaluate"])
    folder = job.output.parent
    figures = sorted(job.inputs["figures"].glob("*.png")) if "figures" in job.inputs else []
    solution = None
    if entry.failure is None:
        solution = restated(answer_in(entry.value), problem_of(job), given["method"])
        record = record_of(entry.value)
    else:
        record = {"format": FORMAT, "status": str(entry.failure.status), "verified": False}
        record |= {"reason": entry.failure.reason, "metrics": dict.fromkeys(METRICS)}
    seconds = {f"seconds_{stage}": entry.seconds.get(stage) for stage in TIMED}
    method = solution.settings if solution else given["asked"]
    files = ["solution.json"] * bool(solution) + [figure.name for figure in figures]
    record = given["about"] | record
    record |= {"metrics": record["metrics"] | seconds, "files": files}
    record["settings"] = _settings(problem_of(job), method, given["evaluation"], given["numbers"])

    if solution:
        solution.save(folder / "solution.json")
    for figure in figures:
        with replacing(folder / figure.name) as scratch:
            shutil.copyfile(figure, scratch)
    # What an earlier result left goes, and users' own files stay.
    for stale in (*(folder / name for name in {*RUN_FILES} - {*files}), *folder.glob(".*.part.*")):
        stale.unlink(missing_ok=True)
    record = _finite(record)
    record["stamp"] = stamp(job, record)
    write_text(job.output, json.dumps(record, ensure_ascii=False, indent=1, allow_nan=False) + "\n")


def _settings(
    problem: Model,
    method: Mapping[str, Any],
    evaluation: Mapping[str, Any],
    swept: Mapping[str, Any],
) -> dict[str, Any]:
    """Every setting of the run, under the dotted key that would sweep it."""
    keys = problem.brief_definition()
    if problem.disturbances:
        keys["gamma"] = problem.gamma
    if problem.keys.data is not None:
        keys["data"] = problem.keys.data.model_dump()
    settings = dict(_dotted(keys | dict(method) | {"evaluation": evaluation}))
    return normal(settings | {key: value for key, value in swept.items() if value is not None})


def _dotted(keys: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def _finite(value: Any) -> Any:
    """JSON has no infinity, so it is written as a word, as in solution.json."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
