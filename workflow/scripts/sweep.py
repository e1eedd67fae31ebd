"""What the Snakefile calls: the plan as inputs and resources, and the start and end of a sweep."""

import atexit
import gc
import os
import sys
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.io import ancient

from kpi.errors import InputError, suggest
from workflow.scripts import store
from workflow.scripts.exits import plain_errors
from workflow.scripts.folders import withdraw
from workflow.scripts.jobs import COMPARISON, DEFAULT_CONFIG, SUMMARY, Job, receipt_holds
from workflow.scripts.lock import lock_results
from workflow.scripts.names import safe_name
from workflow.scripts.plan import Plan, PlannedRun, last_plan
from workflow.scripts.pool import Pool
from workflow.scripts.rows import UNFINISHED, record_of, short_table


class Sweep:
    def __init__(self, workflow: Any) -> None:
        gc.set_threshold(100_000)  # this process holds many small objects, and drops few
        # A cluster's jobs follow the plan that was submitted, whatever has been edited since.
        with plain_errors():
            self.plan = _current_plan(workflow) if workflow.is_main_process else last_plan()
        self.summary, self.track = self.plan.totals["summary"], self.plan.totals["track"]
        self.comparison = [COMPARISON.as_posix()] * self.summary.arguments["figures"]
        self._workflow = workflow
        self._pool = Pool(self.plan.sources)
        self._warnings: list[str] = []
        atexit.register(self._pool.close)

    def inputs(self, wildcards: Any) -> list[str]:
        if self._workflow.remote_exec:
            # Snakemake does not pass force-use-threads on to a group, whose stages would each
            # start it anew. No hook runs there, and the setting does not exist before this call.
            self._workflow.execution_settings.use_threads = True
        return self._timeless(self.plan.jobs[wildcards.key].inputs.values())

    def published(self, wildcards: Any) -> list[str]:
        return self._timeless(self.summary.inputs.values())

    def totals(self, wildcards: Any) -> list[str]:
        return self._timeless([self.summary.output, self.track.output])

    def memory(self, wildcards: Any, attempt: int) -> int:
        """In MB. A fit holds about ten arrays of samples by terms."""
        return attempt * (1000 + 80 * self.plan.jobs[wildcards.key].values // 10**6)

    def minutes(self, wildcards: Any, attempt: int) -> int:
        """Factorisations grow as samples times terms squared, and `iterate` repeats them."""
        job = self.plan.jobs[wildcards.key]
        factorisations = 100 if job.rule == "iterate" else 5
        return attempt * round(2 + factorisations * job.values**1.5 / 5e11)

    def category(self, wildcards: Any) -> str:
        # Snakemake would take braces in a name for wildcards, and a leading _ for markup.
        experiments = {
            safe_name(run.experiment, {}).lstrip("_") for run in self._drawn[wildcards.key]
        }
        return ", ".join(sorted(experiments))

    def labels(self, wildcards: Any) -> dict[str, str]:
        names = ", ".join(run.name for run in self._drawn[wildcards.key])
        return {"run": names, "figure": wildcards.figure}

    def caption(self, figure: str) -> str:
        from kpi.solution.figures import CAPTIONS

        return CAPTIONS[figure]

    def start(self) -> None:
        """Take away the results that are about to change, lest they outlive a failed sweep."""
        with plain_errors():
            self._lock = lock_results()
            self.plan.save()
        if self._workflow.local_exec:
            # The limiter spares a cluster's queue, and no flag turns it off. Each job leaves it a
            # timer that renews itself, so the cost of a long sweep would grow as its square.
            self._workflow.scheduler.job_rate_limiter = None
        for run in self.plan.runs:
            if not run.jobs["publish"].output.exists():
                withdraw(run.name)
        if not self.summary.output.exists():
            SUMMARY.unlink(missing_ok=True)
            COMPARISON.unlink(missing_ok=True)

    def run(self, key: str) -> None:
        job = self.plan.jobs[key]
        done, message = self._pool.run(job)
        if not done:
            raise WorkflowError(f"{job.rule}{self._owners(job)}: {message}")
        self._warnings += filter(None, [message])

    def salvage(self) -> None:
        """After a crash, summarise and track the runs that did finish."""
        if self._pool.interrupted:
            print("Interrupted. The same command carries on from here.")
            return
        if not all(path.exists() for path in self.summary.inputs.values()):
            for job in (self.summary, self.track):
                self._warnings += filter(None, [self._pool.run(job).message])
        self.finish()

    def finish(self) -> None:
        if not SUMMARY.exists():  # the target was an earlier rule
            return
        records = [record_of(run) for run in self.plan.runs]
        lines = ["", short_table(records), "", f"Results: {SUMMARY}, and a folder for each run."]
        if any(record["status"] == UNFINISHED for record in records):
            lines.append("Some runs are unfinished. The same command carries on from here.")
        command = os.path.relpath(Path(sys.executable).with_name("kpi"))
        command = command if command.startswith(".venv") else "kpi"
        lines += self._warnings or [f"To compare the runs in MLflow: {command} ui"]
        print("\n".join(lines) + "\n", flush=True)

    def _timeless(self, paths: Iterable[Path]) -> list[str]:
        """Inputs whose times do not count. Only with --forcerun must a rerun be passed on."""
        names = [path.as_posix() for path in paths]
        return names if self._workflow.dag_settings.forcerun else ancient(names)

    @cached_property
    def _drawn(self) -> dict[str, list[PlannedRun]]:
        runs: dict[str, list[PlannedRun]] = {}
        for run in self.plan.runs:
            runs.setdefault(run.jobs["figures"].key, []).append(run)
        return runs

    def _owners(self, job: Job) -> str:
        names = [run.name for run in self.plan.runs if run.jobs.get(job.rule) is job]
        return f" of {names[0]}{' and others' * (len(names) > 1)}" if names else ""


def _current_plan(workflow: Any) -> Plan:
    from workflow.scripts.planning import make_plan

    overrides = dict(workflow.config_settings.config)
    for key in overrides.keys() - {"file", "figures"}:
        raise InputError(f"--config: unknown key '{key}'. {suggest(key, ['file', 'figures'])}")
    files = [*workflow.overwrite_configfiles, *filter(None, [overrides.pop("file", None)])]
    if len(files) > 1:
        raise InputError("config files are not merged. Give one, with all its experiments.")
    plan = make_plan(Path(os.path.relpath(str(files[0]))) if files else DEFAULT_CONFIG, overrides)
    _void_receipts(plan)
    return plan


def _void_receipts(plan: Plan) -> None:
    """Remove each receipt that is no longer true, so that Snakemake runs its job again."""
    published = [run.jobs["publish"] for run in plan.runs]
    for job in published:
        if job.output.exists() and not receipt_holds(job):
            job.output.unlink()
    changed = not all(job.output.exists() for job in published)
    for job in plan.totals.values():
        lacking = job.rule == "track" and store.lacks({job.key for job in published})
        if changed or lacking or not receipt_holds(job):
            job.output.unlink(missing_ok=True)
