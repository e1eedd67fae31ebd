"""A job as plain data, the hash that names its output, and the layout of `results/`."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kpi.solution.files import write_text

DEFAULT_CONFIG = Path("config/config.yaml")
CACHE = Path("results/cache")
RUNS = Path("results/runs")
SUMMARY = Path("results/summary.csv")
COMPARISON = Path("results/comparison.png")
LAST_PLAN = CACHE / "plan.pickle"

STAGES = ("sample", "lift", "generator", "cost", "iterate", "evaluate")
# The Snakefile names the same paths. A rule that writes outside the cache leaves a receipt in it.
_SUFFIXES = dict.fromkeys(STAGES, ".pickle") | {"figures": ""}


@dataclass(frozen=True)
class Job:
    rule: str
    key: str  # a hash of all that the output depends on
    function: str  # "module:name", called with this job
    inputs: dict[str, Path] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)
    values: int = 0  # the samples times terms that it may hold, for a cluster's scheduler

    @property
    def output(self) -> Path:
        return CACHE / self.rule / f"{self.key}{_SUFFIXES.get(self.rule, '.json')}"

    @property
    def log(self) -> Path:
        return CACHE / "logs" / f"{self.key}.log"


def normal(value: Any) -> Any:
    """The value with every whole float made an integer, so that 5.0 is 5."""
    if isinstance(value, dict):
        return {key: normal(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [normal(item) for item in value]
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


def digest(*parts: Any) -> str:
    """A hash of JSON-like parts that ignores the order of keys."""
    return hashlib.sha256(json.dumps(normal(parts), sort_keys=True).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:20]
    except OSError:
        return None


def write_receipt(job: Job, files: Iterable[Path]) -> None:
    write_text(job.output, json.dumps({file.as_posix(): file_digest(file) for file in files}))


def receipt_holds(job: Job) -> bool:
    """Whether the files that a job wrote outside the cache are still as it left them."""
    try:
        files = json.loads(job.output.read_bytes())
    except (OSError, ValueError):
        return False
    return files is not None and all(file_digest(Path(name)) == files[name] for name in files)
