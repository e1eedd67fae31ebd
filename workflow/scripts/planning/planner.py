"""From a config file to a plan. Every run is checked here, before any job starts."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from kpi.bases import basis_size, kind_of
from kpi.bases.base import DenseBasis
from kpi.errors import InputError, at
from kpi.problem.language.expressions import constant
from workflow.scripts.planning import keys, sources
from workflow.scripts.planning.config import Run, expand, read_config
from workflow.scripts.planning.plan import CACHE, RUNS, SUMMARY, Job, Plan, PlannedRun, digest
from workflow.scripts.reporting import store

_MODULES = dict.fromkeys(keys.STAGES, "running.stages") | {"track": "reporting.tracking"}
# Left to choose the basis, `iterate` may hold about this many samples times terms.
_SEARCH_VALUES = 20_000_000
_BYTES_A_LOGGED_VALUE = 10


def make_plan(path: Path, overrides: Mapping[str, Any] | None = None) -> Plan:
    config = read_config(path, overrides or {})
    plan = Plan(path, config.figures)
    checked: set[str] = set()
    for run in expand(config, path):
        with at(f"{path}: experiments.{run.experiment}"):
            plan.runs[run.name] = _plan_run(plan, run)
            _check(run, plan.runs[run.name].jobs, checked)
    published = {name: run.jobs["publish"] for name, run in plan.runs.items()}
    given = {"runs": [*plan.runs.values()], "figures": config.figures, "config": path}
    address = store.tracking_uri(), store.experiment_name()
    for rule, reads, output in (
        ("summary", None, SUMMARY),
        ("track", address, CACHE / "tracked.json"),
    ):
        plan.totals[rule] = _job(rule, reads, published, given, output=output)
    plan.sources = dict(sources.content_digests)
    return plan


def _plan_run(plan: Plan, run: Run) -> PlannedRun:
    problem, method = run.problem, run.method
    definition = problem.definition()
    given: dict[str, Any] = {
        "problem": json.dumps(definition),
        "source": problem.source,
        "logs": keys.log_digests(problem),
        "method": method.settings.model_dump(exclude_defaults=True),
        "basis": method.basis,
        "samples": method.samples,
        "seed": method.settings.seed,
        "evaluation": run.evaluation,
    }
    dense = issubclass(kind_of(method.basis), DenseBasis)
    values = method.samples * basis_size(problem, method.basis) if dense else _SEARCH_VALUES
    values += sum(path.stat().st_size for path in given["logs"]) // _BYTES_A_LOGGED_VALUE
    jobs: dict[str, Job] = {}
    for stage, reads in keys.reads(run).items():
        if stage == "iterate" and method.settings.basis is None:
            values = max(values, _SEARCH_VALUES)
        job = _job(stage, reads, {name: jobs[name] for name in keys.STAGES[stage]}, given, values)
        jobs[stage] = plan.cached.setdefault(job.key, job)
        jobs[stage].runs.append(run.name)

    parameters = problem.brief_definition()["parameters"]
    inputs = {stage: jobs[stage] for stage in keys.PUBLISHED if stage in jobs}
    result = [job.key for stage, job in inputs.items() if stage != "figures"]
    key = digest(run.experiment, run.name, result, parameters)
    about = {"experiment": run.experiment, "run": run.name, "key": key, "swept": run.swept}
    numbers = {name: _number(run, value) for name, value in run.swept.items()}
    asked = method.settings.model_dump()
    given = given | {"about": about, "numbers": numbers, "asked": asked}
    reads, output = [about, definition, asked], RUNS / run.name / "metrics.json"
    jobs["publish"] = _job("publish", reads, inputs, given, output=output)
    return PlannedRun(run.name, key, about, jobs)


def _job(
    rule: str,
    reads: Any,
    inputs: Mapping[str, Job],
    arguments: dict[str, Any],
    values: int = 0,
    output: Path | None = None,
) -> Job:
    """Its output is in the cache, and named by its key, unless it is given."""
    module = f"workflow.scripts.{_MODULES.get(rule, 'reporting.publishing')}"
    upstream = {name: job.key for name, job in inputs.items()}
    key = digest(rule, reads, upstream, sources.code_digest(module, rule))
    name = f"publish-{arguments['about']['run']}" if rule == "publish" else rule if output else key
    output = output or CACHE / rule / (key if rule == "figures" else f"{key}.pickle")
    paths = {name: job.output for name, job in inputs.items()}
    return Job(rule, key, module, paths, output, CACHE / f"logs/{name}.log", arguments, values)


def _number(run: Run, value: Any) -> Any:
    """A swept value such as `pi/2` as a number, which plots can put on an axis."""
    if isinstance(value, str):
        with suppress(InputError):
            return constant(value, run.problem.scope)
    return value


def _check(run: Run, jobs: Mapping[str, Job], checked: set[str]) -> None:
    """Read the logs, and try a listed basis, which may be dependent or not finite. Each once."""

    def unseen(key: str, stage: str) -> bool:
        seen = key in checked or jobs[stage].output.exists()
        checked.add(key)
        return not seen

    if (logs := keys.logs(run.problem)) and unseen(digest(logs), "sample"):
        from kpi.logs.reading import read_logs

        with warnings.catch_warnings(action="ignore"):  # the `sample` job gives them, in its log
            read_logs(run.problem)
    if isinstance(run.method.basis, list) and unseen(jobs["lift"].key, "lift"):
        from kpi.stages.lift import lift
        from kpi.stages.sample import Samples, draw

        states = draw(run.problem, run.method.samples, run.method.settings.seed)
        lift(run.problem, run.method.basis, Samples(states))
