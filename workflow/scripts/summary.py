"""The `summary` rule: one table and one figure of all the runs."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

from kpi.solution.files import replacing
from workflow.scripts.jobs import COMPARISON, SUMMARY, Job, write_receipt
from workflow.scripts.names import label
from workflow.scripts.rows import UNFINISHED, record_of


def summary(job: Job) -> None:
    records = [record_of(run) for run in job.arguments["runs"]]
    text = _table(records)
    with replacing(SUMMARY) as scratch:
        # Excel needs the mark to read UTF-8, and plain CSV readers are better off without it.
        scratch.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    written = [SUMMARY]
    if job.arguments["figures"]:
        from workflow.scripts.comparison import compare

        with replacing(COMPARISON) as scratch:
            compare(records).savefig(scratch, dpi=110)
        written.append(COMPARISON)
    if all(record["status"] != UNFINISHED for record in records):
        write_receipt(job, written)


def _table(records: Sequence[Mapping[str, Any]]) -> str:
    swept = sorted({key for record in records for key in record["swept"]})
    metrics = list(dict.fromkeys(name for record in records for name in record["metrics"]))
    text = io.StringIO()
    writer = csv.writer(text)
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
    return text.getvalue()


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, int | float):
        return value
    text = label(value)
    # A spreadsheet would run such text as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
