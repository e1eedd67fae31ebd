"""The runs' metrics.json: whether each is current, and all of them as tables."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from workflow.scripts.planning.plan import (
    COMPARISON,
    RUNS,
    SUMMARY,
    Job,
    PlannedRun,
    digest,
    file_digest,
    label,
)

Record = Mapping[str, Any]
UNFINISHED = "unfinished"
_SHOWN = ("coefficient_error", "residual", "cost_ratio")
_MOST_LINES = 30


def stamp(job: Job, record: Record) -> str:
    """Ties a run's files to the `publish` job that wrote them. An edit to either breaks it."""
    files = [file_digest(job.output.parent / name) for name in record["files"]]
    return digest(job.key, {**record, "stamp": None}, files)


def published(run: PlannedRun) -> Record | None:
    """The run's metrics.json, unless its folder is out of date."""
    job = run.jobs["publish"]
    with suppress(OSError, ValueError, KeyError, TypeError):
        record: Record = json.loads(job.output.read_bytes())
        if record["stamp"] == stamp(job, record):
            return record
    return None


def record_of(run: PlannedRun) -> Record:
    """The run's metrics.json, or as much as is known of a run that crashed or never started."""
    if record := published(run):
        return record
    job = next((job for job in run.jobs.values() if not job.output.exists()), run.jobs["publish"])
    lines = job.log.read_text("utf-8", "replace").strip().splitlines() if job.log.exists() else []
    reason = f"{job.rule}: {lines[-1]} ({job.log})" if lines else f"{job.rule} did not finish."
    reason += " Its folder still holds an earlier result." * run.jobs["publish"].output.exists()
    verdict = {"status": UNFINISHED, "verified": False, "reason": reason}
    return run.about | verdict | {"metrics": {}, "settings": {}, "files": []}


def summarised(job: Job, records: Sequence[Any]) -> bool:
    """Whether the summary and the comparison are those of these runs."""
    with suppress(OSError):
        drawn = not job.arguments["figures"] or job.key.encode() in COMPARISON.read_bytes()
        return all(records) and drawn and SUMMARY.read_bytes() == table(records)
    return False


def table(records: Sequence[Record]) -> bytes:
    """The content of summary.csv."""
    swept = sorted({key for record in records for key in record["swept"]})
    metrics = list(dict.fromkeys(name for record in records for name in record["metrics"]))
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(["experiment", "run", "status", "verified", *swept, *metrics, "reason", "key"])
    for record in records:
        # A setting that another experiment sweeps is shown for this one too, where it has it.
        settings = record["settings"] | record["swept"]
        writer.writerow(
            [_cell(record[column]) for column in ("experiment", "run", "status", "verified")]
            + [_cell(settings.get(key)) for key in swept]
            + [record["metrics"].get(name) for name in metrics]
            + [_cell(record.get("reason")), record["key"]]
        )
    # Excel needs the mark to read UTF-8, and plain CSV readers are better off without it.
    return file.getvalue().encode("utf-8" if file.getvalue().isascii() else "utf-8-sig")


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, int | float):
        return value
    text = label(value)
    # A spreadsheet would run such text as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def closing(runs: Iterable[PlannedRun]) -> str:
    """The table that ends a sweep, and a line for each run that needs attention."""
    shown = records = [*map(record_of, runs)]
    if len(records) > _MOST_LINES:
        shown = sorted(records, key=lambda run: (run["status"] != UNFINISHED, run["verified"]))
        del shown[_MOST_LINES:]
    cells = [["run", "status", "verified", *_SHOWN]]
    for record in shown:
        numbers = [record["metrics"].get(name) for name in _SHOWN]
        cells.append([record["run"], record["status"], "yes" if record["verified"] else "no"])
        cells[-1] += ["" if number is None else f"{float(number):.3g}" for number in numbers]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    lines += [f"and {len(records) - len(shown)} more"] * (len(records) > len(shown)) + [""]
    lines += [f"{record['run']}: {_why(record)}" for record in shown if not record["verified"]]
    if any(record["status"] == UNFINISHED for record in records):
        lines.append("Some runs are unfinished. The same command carries on from here.")
    return "\n".join([*lines, f"Results: {SUMMARY}, and a folder for each run in {RUNS}."])


def _why(record: Record) -> str:
    if "reason" in record:
        return record["reason"]
    seen = record["findings"][0]["text"].partition(". ")[0].rstrip(".")
    biased = " The paper's generator, `difference`, has a bias that grows with time_step."
    return f"not verified. {seen}." + biased * (record["settings"].get("generator") == "difference")
