"""What the rules call: the plan as inputs and resources, and the start and end of a sweep."""

import atexit
import gc
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import chdir
from functools import cache
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError

from kpi.cli import plain_errors
from kpi.solution.files import replacing, write_text
from workflow.scripts.planning.plan import COMPARISON, RUN_FILES, RUNS, Job, Plan
from workflow.scripts.reporting import records, store
from workflow.scripts.running import internals
from workflow.scripts.running.cache import LAST_CONFIG, SUBMITTED, lock
from workflow.scripts.running.pool import Pool
from workflow.scripts.running.progress import Progress


class Sweep:
    file_pattern = "|".join(map(re.escape, RUN_FILES))

    def __init__(self, workflow: Any) -> None:
        gc.set_threshold(100_000)  # this process holds many small objects, and drops few
        self._workflow, self._main = workflow, internals.is_main(workflow)
        # A cluster's jobs follow the plan that was submitted, whatever has been edited since.
        self._plan: Plan = _plan(workflow) if self._main else pickle.loads(SUBMITTED.read_bytes())
        self.runs = list(self._plan.runs)
        self.comparison = [COMPARISON.as_posix()] * self._plan.figures
        self._rules = {job.rule for job in self._plan.cached.values()}
        self._rules |= {"publish", "run_file", *self._plan.totals}
        self._pool = Pool(self._plan.sources)
        self._progress = Progress({*self._rules, "all", "study"})
        self._record = cache(lambda name: records.published(self._plan.runs[name]))
        self._lock: Any = None
        self._due: set[str] = set()  # the rules that this command means to run
        self._notes: dict[str, str | None] = {}  # from each job over all runs that has been run
        internals.ignore_times(self._rules)  # keys say what is out of date
        internals.listen(self._hear, lambda *event: not self._lock or self._progress.show(*event))
        atexit.register(self._finish, Path.cwd())

    def cached(self, stage: str) -> Callable[[Any], Any]:
        """The input function for a stage's entry in the cache. A run may go without a stage."""

        def entry(wildcards: Any) -> Any:
            name = wildcards.get("run")
            if name and name not in self._plan.runs:
                return self._unknown(name)
            job = self._job("publish" if name else "", wildcards)
            if name and not self._record(name):
                self._outdate(job.output)
            return self._inputs([job.inputs[stage]] if stage in job.inputs else [])

        return entry

    def metrics(self, wildcards: Any) -> Any:
        folder = RUNS / wildcards.run
        if wildcards.run not in self._plan.runs:
            return self._unknown(wildcards.run)
        if wildcards.file not in (self._record(wildcards.run) or {}).get("files", []):
            self._outdate(folder / wildcards.file)
        return self._inputs([folder / "metrics.json"])

    def all_metrics(self, rule: str) -> Callable[[Any], Any]:
        def metrics(wildcards: Any) -> Any:
            job, found = self._plan.totals[rule], [*map(self._record, self.runs)]
            if not (store.tracked(job) if rule == "track" else records.summarised(job, found)):
                self._outdate(job.output)
            return self._inputs(job.inputs.values())

        return metrics

    def known_files(self, wildcards: Any) -> Any:
        """Those of the runs that are done, so that Snakemake can list or delete them."""
        done = filter(None, map(self._record, self.runs))
        return self._inputs(RUNS / run["run"] / name for run in done for name in run["files"])

    def key(self, wildcards: Any) -> str:
        return self._job("publish", wildcards).key

    def owners(self, wildcards: Any, output: Any) -> str:
        """A param that takes `output` is no reason to rerun, as a run's name must not be."""
        first, *others = self._plan.cached[wildcards.key].runs
        return first + f" and {len(others)} more" * bool(others)

    def memory(self, wildcards: Any, attempt: int) -> int:
        """In MB. A fit holds about ten arrays of samples by terms."""
        return attempt * (1000 + 80 * self._plan.cached[wildcards.key].values // 10**6)

    def minutes(self, wildcards: Any, attempt: int) -> int:
        """Factorisations grow as samples times terms squared, and `iterate` repeats them."""
        job = self._plan.cached[wildcards.key]
        factorisations = 100 if job.rule == "iterate" else 5
        return attempt * round(
            2 + 10 * (job.rule == "prove") + factorisations * job.values**1.5 / 5e11
        )

    def category(self, wildcards: Any) -> str:
        # Snakemake would take braces in a name for wildcards, and a leading _ for markup.
        run = self._plan.runs[self.owners(wildcards, None)]
        return re.sub(r"^_+|[{}]", " ", run.about["experiment"]).strip() or "runs"

    def labels(self, wildcards: Any) -> dict[str, str]:
        return {"run": self.owners(wildcards, None), "figure": wildcards.figure}

    def caption(self, figure: str) -> str:
        from kpi.solution.figures import CAPTIONS

        return CAPTIONS[figure]

    def run(self, rule: str, wildcards: Any, inputs: Iterable[str]) -> None:
        job = self._job(rule, wildcards)
        if {*map(Path, inputs)} != {*job.inputs.values()}:
            raise WorkflowError(f"the rule {rule} and keys.py name different inputs.")
        done, message = self._pool.run(job)
        if rule in self._plan.totals:
            self._notes[rule] = message
        if not done:
            raise WorkflowError(message)

    def require(self, run: str, file: str) -> None:
        record = records.record_of(self._plan.runs[run])
        if file not in record["files"]:
            reason = record.get("reason", "Figures or proofs are off, or this run cannot have one.")
            raise WorkflowError(f"{run} has no {file}. Its status is {record['status']}. {reason}")

    def _job(self, rule: str, wildcards: Any) -> Job:
        if rule == "publish":
            return self._plan.runs[wildcards.run].jobs[rule]
        return self._plan.totals.get(rule) or self._plan.cached[wildcards.key]

    def _inputs(self, paths: Iterable[Path]) -> list[str]:
        self._start()
        return [path.as_posix() for path in paths]

    def _unknown(self, name: str) -> str:
        """An input that is missing, so Snakemake uses the run's folder as it is, or stops."""
        if self._main and (RUNS / name).is_dir():
            print(f"kpi: {name} is no run of this sweep, so it may be stale.", file=sys.stderr)
        return f"a run of that name in {self._plan.config}"

    def _outdate(self, output: Path) -> None:
        self._start()
        if self._main and not internals.outdate(self._workflow, output) and self._lock:
            output.unlink(missing_ok=True)

    def _hear(self, event: str, record: Any) -> None:
        if event == "resources_info":  # jobs are about to run, if only those of a user's rules
            self._start()
            internals.tune(self._workflow, self._rules)
        elif event == "run_info" and self._lock:
            self._due.update(getattr(record, "stats", {}))
        self._progress.hear(event, record)

    def _start(self) -> None:
        if self._main and not self._lock and internals.runs_jobs(self._workflow):
            with plain_errors():
                self._lock = lock()
                write_text(LAST_CONFIG, str(self._plan.config))
                with replacing(SUBMITTED) as scratch:
                    scratch.write_bytes(pickle.dumps(self._plan))

    def _finish(self, folder: Path) -> None:
        """After a crash, summarise and track the runs that did finish, if that was asked for."""
        totals = [rule for rule in self._plan.totals if rule in {*self._due, *self._notes}]
        if self._pool.interrupted:
            print("Interrupted. The same command carries on from here.")
        elif totals and self._main:
            with chdir(folder):
                for rule in totals:
                    if rule not in self._notes:
                        self._notes[rule] = self._pool.run(self._plan.totals[rule]).message
                notes = [*filter(None, self._notes.values())]
                if "track" in totals and not notes:
                    command = os.path.relpath(Path(sys.executable).with_name("kpi"))
                    command = command if command.startswith(".venv") else "kpi"
                    notes = [f"To compare the runs in MLflow: {command} ui"]
                print("", records.closing(self._plan.runs.values()), *notes, sep="\n", flush=True)
        self._pool.close()


def _plan(workflow: Any) -> Plan:
    from workflow.scripts.planning.config import choose_config
    from workflow.scripts.planning.planner import make_plan

    with plain_errors():
        return make_plan(*choose_config(*internals.command_line(workflow)))
