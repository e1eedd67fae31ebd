"""The runs of a sweep as rows, and the short table that ends it."""

from collections.abc import Mapping, Sequence
from typing import Any

from workflow.scripts.folders import read_record
from workflow.scripts.plan import PlannedRun

UNFINISHED = "unfinished"
_SHOWN = ("coefficient_error", "residual", "cost_ratio")
_MOST_LINES = 30


def record_of(run: PlannedRun) -> dict[str, Any]:
    """The run's metrics.json, or as much as is known of a run that crashed or never started."""
    if run.jobs["publish"].output.exists():
        return read_record(run.name)
    job = next(job for job in run.jobs.values() if not job.output.exists())
    lines = job.log.read_text("utf-8", "replace").strip().splitlines() if job.log.exists() else []
    return {
        "experiment": run.experiment,
        "run": run.name,
        "key": run.key,
        "swept": run.swept,
        "status": UNFINISHED,
        "verified": False,
        "reason": f"{job.rule}: {lines[-1]} ({job.log})"
        if lines
        else f"{job.rule} did not finish.",
        "metrics": {},
        "settings": {},
    }


def short_table(records: Sequence[Mapping[str, Any]]) -> str:
    shown = list(records)
    if len(shown) > _MOST_LINES:  # the runs that need attention come first
        shown.sort(key=lambda record: (record["status"] != UNFINISHED, record["verified"]))
        del shown[_MOST_LINES:]
    cells = [["run", "status", "verified", *_SHOWN]]
    for record in shown:
        numbers = [record["metrics"].get(name) for name in _SHOWN]
        cells.append([record["run"], record["status"], "yes" if record["verified"] else "no"])
        cells[-1] += ["" if number is None else f"{float(number):.3g}" for number in numbers]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    if len(records) > len(shown):
        lines.append(f"and {len(records) - len(shown)} more")
    reasons = [f"{record['run']}: {record['reason']}" for record in shown if "reason" in record]
    return "\n".join(lines + [""] * bool(reasons) + reasons)
