"""From a config file to a plan. Every run is checked here, before any job starts."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from kpi.bases import basis_size
from kpi.errors import InputError, at
from kpi.problem.expressions import constant
from workflow.scripts import keys, sources, store
from workflow.scripts.config import Run, expand, read_config
from workflow.scripts.jobs import STAGES, Job, digest
from workflow.scripts.plan import Plan, PlannedRun

_MODULES = dict.fromkeys((*STAGES, "figures"), "stages")
_MODULES |= {"publish": "publishing", "summary": "summary", "track": "tracking"}
# Left to choose the basis, `iterate` may climb to about this many samples times terms.
_LADDER_VALUES = 20_000_000
_BYTES_A_LOGGED_VALUE = 10


def make_plan(path: Path, overrides: Mapping[str, Any]) -> Plan:
    config = read_config(path, overrides)
    plan = Plan(path)
    checked: set[str] = set()
    for run in expand(config, path):
        with at(f"{path}: experiments.{run.experiment}"):
            reads = keys.reads(run)
            plan.runs.append(_plan_run(plan, run, reads, config.figures))
            if not plan.runs[-1].jobs["sample"].output.exists():
                _check_logs(run, checked)
            lift = plan.runs[-1].jobs["lift"]
            if lift.key not in checked and not lift.output.exists():
                checked.add(lift.key)
                _check_basis(run)
    published = {run.name: run.jobs["publish"] for run in plan.runs}
    for rule, setting in ("summary", config.figures), ("track", store.tracking_address()):
        arguments = {"runs": plan.runs, "figures": config.figures}
        plan.totals[rule] = _job(plan, rule, setting, published, arguments)
    plan.sources = dict(sources.content_digests)
    return plan


def _plan_run(plan: Plan, run: Run, reads: Mapping[str, Any], figures: bool) -> PlannedRun:
    problem, method = run.problem, run.method
    definition = problem.definition()
    arguments: dict[str, Any] = {
        "problem": json.dumps(definition),
        "source": problem.source,
        "logs": keys.log_digests(problem),
        "method": method.settings.model_dump(exclude_unset=True),
        "basis": method.basis,
        "samples": method.samples,
        "seed": method.settings.seed,
        "evaluation": run.evaluation,
    }
    values = method.samples * basis_size(problem, method.basis)
    values += sum(path.stat().st_size for path in arguments["logs"]) // _BYTES_A_LOGGED_VALUE
    jobs: dict[str, Job] = {}
    for stage in STAGES:
        if stage == "iterate" and method.settings.basis is None:
            values = max(values, _LADDER_VALUES)
        inputs = {name: jobs[name] for name in keys.INPUTS[stage]}
        jobs[stage] = _job(plan, stage, reads[stage], inputs, arguments, values)
    if figures:
        inputs = {"evaluate": jobs["evaluate"]}
        jobs["figures"] = _job(plan, "figures", None, inputs, {}, values)

    parameters = {name: problem.scope[name] for name in problem.keys.parameters}
    key = digest(run.experiment, run.name, jobs["evaluate"].key, parameters)
    about = {"experiment": run.experiment, "run": run.name, "key": key, "swept": run.swept}
    numbers = {name: _number(run, value) for name, value in run.swept.items()}
    asked = method.settings.model_dump()
    inputs = {rule: jobs[rule] for rule in ("evaluate", "figures") if rule in jobs}
    arguments = arguments | {"about": about, "numbers": numbers, "asked": asked}
    jobs["publish"] = _job(plan, "publish", [about, definition, asked], inputs, arguments)
    return PlannedRun(run.experiment, run.name, key, run.swept, jobs)


def _job(
    plan: Plan,
    rule: str,
    reads: Any,
    inputs: Mapping[str, Job],
    arguments: dict[str, Any],
    values: int = 0,
) -> Job:
    """The plan's job with these dependencies, which an earlier run may have added already."""
    function = f"workflow.scripts.{_MODULES[rule]}:{rule}"
    upstream = {name: job.key for name, job in inputs.items()}
    key = digest(rule, reads, upstream, sources.code_digest(function))
    paths = {name: job.output for name, job in inputs.items()}
    return plan.jobs.setdefault(key, Job(rule, key, function, paths, arguments, values))


def _number(run: Run, value: Any) -> Any:
    """A swept value such as `pi/2` as a number, which plots can put on an axis."""
    if isinstance(value, str):
        with suppress(InputError):
            return constant(value, run.problem.scope)
    return value


def _check_basis(run: Run) -> None:
    """A listed basis may be dependent or not finite, which only its values show."""
    if isinstance(run.method.basis, list):
        from kpi.stages.lift import lift
        from kpi.stages.sample import Samples, draw

        states = draw(run.problem, run.method.samples, run.method.settings.seed)
        lift(run.problem, run.method.basis, Samples(states))


def _check_logs(run: Run, checked: set[str]) -> None:
    logs = keys.logs(run.problem)
    if logs is None or digest(logs) in checked:
        return
    from kpi.logs.reading import read_logs

    checked.add(digest(logs))
    with warnings.catch_warnings(action="ignore"):  # the `sample` job gives them, in its log
        read_logs(run.problem)
