"""A run's folder under `results/runs/`, in which users may keep files of their own."""

import json
from pathlib import Path
from typing import Any

from workflow.scripts.jobs import RUNS


def read_record(run: str) -> dict[str, Any]:
    record: dict[str, Any] = json.loads((RUNS / run / "metrics.json").read_bytes())
    return record


def withdraw(run: str) -> None:
    """Remove the files that an earlier result put in the folder, and no others."""
    try:
        names = [Path(name).name for name in read_record(run)["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        names = []
    # metrics.json goes last, since it lists the others.
    for name in (*names, "solution.json", "metrics.json"):
        (RUNS / run / name).unlink(missing_ok=True)
    for scratch in (RUNS / run).glob(".*.part.*"):
        scratch.unlink()
