"""The plan of a sweep, as plain data that a cluster's jobs load without importing the library."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

DEFAULT_CONFIG = Path("config/config.yaml")
# The rules name the same paths.
CACHE = Path("results/cache")
RUNS = Path("results/runs")
SUMMARY = Path("results/summary.csv")
COMPARISON = Path("results/comparison.png")
TIMED = ("sample", "lift", "generator", "cost", "iterate", "evaluate")
# What a run's folder may hold beside metrics.json.
FIGURES = ("coefficients", "responses", "value", "region", "fit")
RUN_FILES = ("solution.json", "proof.json", "proof.png", *(f"{figure}.png" for figure in FIGURES))


@dataclass(frozen=True)
class Job:
    rule: str
    key: str  # a hash of all that the output depends on
    module: str  # whose function of the rule's name is called with this job
    inputs: dict[str, Path]
    output: Path
    log: Path
    arguments: dict[str, Any]
    values: int = 0  # the samples times terms that it may hold, for a cluster's scheduler
    runs: list[str] = field(default_factory=list)  # that share it


@dataclass(frozen=True)
class PlannedRun:
    name: str
    key: str  # names the result, and tags its MLflow run
    about: dict[str, Any]  # how its metrics.json begins
    jobs: dict[str, Job]  # by rule, in the order in which they run


@dataclass
class Plan:
    config: Path
    figures: bool
    runs: dict[str, PlannedRun] = field(default_factory=dict)  # by name
    cached: dict[str, Job] = field(default_factory=dict)  # by key, so that runs share them
    totals: dict[str, Job] = field(default_factory=dict)  # the jobs over all runs, by rule
    sources: dict[str, str | None] = field(default_factory=dict)  # a hash of each module in use


def normal(value: Any) -> Any:
    """The value with every whole float made an integer, so that 5.0 is 5."""
    if isinstance(value, dict):
        return {key: normal(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [normal(item) for item in value]
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


def label(value: Any) -> str:
    """A setting as text, as it would be written in a config file."""
    if isinstance(value, str):
        return value
    return json.dumps(normal(value), ensure_ascii=False, sort_keys=True)


def digest(*parts: Any) -> str:
    """A hash of JSON-like parts that ignores the order of keys."""
    return hashlib.sha256(json.dumps(normal(parts), sort_keys=True).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:20]
    except OSError:
        return None
