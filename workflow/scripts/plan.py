"""The plan of a sweep: each run's jobs, with those that two runs share made one."""

import pickle
from dataclasses import dataclass, field
from pathlib import Path

from kpi.solution.files import replacing
from workflow.scripts.jobs import LAST_PLAN, Job


@dataclass(frozen=True)
class PlannedRun:
    experiment: str
    name: str
    key: str  # names the result, and tags its MLflow run
    swept: dict[str, object]
    jobs: dict[str, Job]  # by rule, in the order in which they run


@dataclass
class Plan:
    """Plain data, so that a cluster's jobs load it without importing the library."""

    config: Path
    runs: list[PlannedRun] = field(default_factory=list)
    jobs: dict[str, Job] = field(default_factory=dict)  # by key
    totals: dict[str, Job] = field(default_factory=dict)  # the jobs over all runs, by rule
    sources: dict[str, str] = field(default_factory=dict)  # a hash of each module that they use

    def save(self) -> None:
        with replacing(LAST_PLAN) as scratch:
            scratch.write_bytes(pickle.dumps(self))


def last_plan() -> Plan:
    """The plan of the sweep that is running, or else of the latest one."""
    plan: Plan = pickle.loads(LAST_PLAN.read_bytes())
    return plan
