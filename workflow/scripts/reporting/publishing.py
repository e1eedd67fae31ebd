"""The `publish` and `summary` rules: each run's folder, and one table and figure of them all."""

import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kpi.solution.files import replacing, write_text
from kpi.verdict.report import FORMAT, METRICS, answer_in, record_of
from workflow.scripts.planning.plan import COMPARISON, RUN_FILES, TIMED, Job, normal
from workflow.scripts.reporting import records
from workflow.scripts.running.stages import Entry, problem_of, read_entry, restated


def publish(job: Job) -> None:
    given, entry = job.arguments, read_entry(job.inputs["evaluate"])
    folder = job.output.parent
    figures = sorted(job.inputs["figures"].glob("*.png")) if "figures" in job.inputs else []
    solution = None
    if entry.failure is None:
        solution = restated(answer_in(entry.value), job)
        record = record_of(entry.value)
    else:
        record = {"format": FORMAT, "status": str(entry.failure.status), "verified": False}
        record |= {"reason": entry.failure.reason, "metrics": dict.fromkeys(METRICS)}
    seconds = {f"seconds_{stage}": entry.seconds.get(stage) for stage in TIMED}
    method = solution.settings if solution else given["asked"]
    files = ["solution.json"] * bool(solution) + [figure.name for figure in figures]
    if "prove" in job.inputs:
        files += _add_proof(record, read_entry(job.inputs["prove"]), folder)
    record = given["about"] | record
    record |= {"metrics": record["metrics"] | seconds, "files": files}
    record["settings"] = _settings(job, method)

    if solution:
        solution.save(folder / "solution.json")
    for figure in figures:
        with replacing(folder / figure.name) as scratch:
            shutil.copyfile(figure, scratch)
    # What an earlier result left goes, and users' own files stay.
    for stale in (*(folder / name for name in {*RUN_FILES} - {*files}), *folder.glob(".*.part.*")):
        stale.unlink(missing_ok=True)
    # JSON has no infinity, so it is written as a word, as in solution.json.
    record = json.loads(json.dumps(record), parse_constant=lambda word: str(float(word)))
    record["stamp"] = records.stamp(job, record)
    write_text(job.output, json.dumps(record, ensure_ascii=False, indent=1) + "\n")


def _add_proof(record: dict[str, Any], entry: Entry, folder: Path) -> list[str]:
    """Put what was proved in the record, and its files in the folder. It returns their names."""
    proved = entry.value
    record["metrics"] = record["metrics"] | {
        "proved_share": proved and proved.share,
        "proved_gamma": proved and proved.gamma,
        "seconds_prove": entry.seconds.get("prove"),
    }
    if proved is None:
        return []
    record["findings"] = record.get("findings", []) + proved.findings
    record |= {"proof": proved.words, "verified": record["verified"] and not proved.findings}
    for name, content in proved.files.items():
        with replacing(folder / name) as scratch:
            scratch.write_bytes(content)
    return [*proved.files]


def summary(job: Job) -> None:
    rows = [*map(records.record_of, job.arguments["runs"])]
    with replacing(job.output) as scratch:
        scratch.write_bytes(records.table(rows))
    if not job.arguments["figures"]:
        return COMPARISON.unlink(missing_ok=True)  # which would show other results
    from kpi.solution.comparison import compare

    shows = job.key * all(row["status"] != records.UNFINISHED for row in rows)
    with replacing(COMPARISON) as scratch:
        compare(rows).savefig(scratch, dpi=110, metadata={"Comment": shows})


def _settings(job: Job, method: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting of the run, under the dotted key that would sweep it."""
    problem, swept = problem_of(job), job.arguments["numbers"]
    keys = problem.brief_definition()
    if problem.disturbances:
        keys["gamma"] = problem.gamma
    if problem.keys.data is not None:
        keys["data"] = problem.keys.data.model_dump()
    settings = dict(_dotted(keys | dict(method) | {"evaluation": job.arguments["evaluation"]}))
    return normal(settings | {key: value for key, value in swept.items() if value is not None})


def _dotted(keys: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value
