"""The `track` rule: bring MLflow up to date with the runs' folders, from one process."""

import json
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from kpi.solution.files import write_text
from workflow.scripts import store
from workflow.scripts.folders import read_record
from workflow.scripts.jobs import RUNS, Job, digest, write_receipt
from workflow.scripts.names import label
from workflow.scripts.plan import PlannedRun

_COLUMNS = ("coefficient_error", "residual", "cost_ratio", "measured_gain", "settled_share")
_MOST_TERMS = 30  # with a metric of their own; solution.json holds them all
_LONGEST_TEXT = 6000
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def track(job: Job) -> str | None:
    """Log the runs that the store lacks. Returns a warning if it cannot be reached."""
    runs = [run for run in job.arguments["runs"] if run.jobs["publish"].output.exists()]
    try:
        client = _open_store()
        experiment = _experiment(client)
        store.follow_move()
        known = {run.data.tags[store.KEY_TAG]: run for run in _tracked(client, experiment)}
        for run in runs:
            _log(client, experiment, run, known.get(run.key))
    except Exception as error:
        if not store.at_fault(error):
            raise
        print(error)
        write_text(job.output, "null")  # a receipt that never holds
        return (
            f"MLflow is not up to date: {store.complaint(error)}\nNo result is lost, and the next "
            f"sweep catches up. The full error is in {job.log}."
        )
    if len(runs) == len(job.arguments["runs"]):
        write_receipt(job, [])
    return None


def _open_store() -> MlflowClient:
    path = store.database()
    if path is not None and not (path.exists() and path.stat().st_size):
        # MLflow builds its tables in many steps, and a store left halfway is of no use.
        scratch = path.with_name(f"{path.name}.{secrets.token_hex(4)}.part")
        for leftover in (*path.parent.glob(f"{path.name}.*.part*"), Path(f"{path}-journal")):
            leftover.unlink(missing_ok=True)
        MlflowClient(f"sqlite:///{scratch}").search_experiments()
        os.replace(scratch, path)
    return MlflowClient(store.tracking_uri())


def _experiment(client: MlflowClient) -> str:
    experiment = client.get_experiment_by_name(store.experiment_name())
    if experiment is None:
        columns = [f"metrics.`{name}`" for name in _COLUMNS] + ["tags.`status`", "tags.`verified`"]
        view = {store.VIEW_TAG: json.dumps({"selectedColumns": columns})}
        return client.create_experiment(store.experiment_name(), tags=view)
    if experiment.lifecycle_stage != "active":  # its name cannot be used again otherwise
        client.restore_experiment(experiment.experiment_id)
    return str(experiment.experiment_id)


def _tracked(client: MlflowClient, experiment: str) -> Iterator[Run]:
    token = None
    while True:
        page = client.search_runs([experiment], f"tags.`{store.KEY_TAG}` != ''", page_token=token)
        yield from page
        if not (token := page.token):
            return


def _log(client: MlflowClient, experiment: str, run: PlannedRun, known: Run | None) -> None:
    """Make the MLflow run, or complete one that was interrupted. Every step can be repeated."""
    files = RunTag(store.FILES_TAG, run.jobs["publish"].key)
    whole = known is not None and known.info.status != "RUNNING"
    same_files = known is not None and known.data.tags.get(files.key) == files.value
    if known and whole and same_files and not store.lost(known.info.artifact_uri):
        return
    record = read_record(run.name)
    known = known or client.create_run(experiment, tags=_tags(record), run_name=run.name)
    run_id = known.info.run_id
    for name in (*record["files"], "metrics.json"):
        client.log_artifact(run_id, str(RUNS / run.name / name))
    if whole:
        client.log_batch(run_id, tags=[files])
        return
    settings = record["settings"]
    params = [
        Param(key, label(settings[name])[:_LONGEST_TEXT])
        for name, key in _keys(settings).items()
        if key not in known.data.params
    ]
    # With one timestamp for the run, the store drops a value that is sent a second time.
    start = known.info.start_time
    metrics = [Metric(key, value, start, step) for key, value, step in _metrics(record)]
    client.log_batch(run_id, metrics, params, [files])
    client.set_terminated(run_id, "FINISHED" if record["status"] == "converged" else "FAILED")


def _tags(record: Mapping[str, Any]) -> dict[str, str]:
    tags = {
        store.KEY_TAG: record["key"],
        "experiment": record["experiment"],
        "status": record["status"],
        "verified": str(record["verified"]).lower(),
        "reason": record.get("reason", ""),
        "findings": "\n".join(finding["text"] for finding in record.get("findings", [])),
        "notes": "\n".join(record.get("notes", [])),
    }
    return {name: text[:_LONGEST_TEXT] for name, text in tags.items() if text}


def _metrics(record: Mapping[str, Any]) -> Iterator[tuple[str, float, int]]:
    """Each metric's key, value and step."""
    yield from _numbers(record["metrics"], "", 0)
    if "solution.json" not in record["files"]:
        return
    for step, errors in enumerate(record["history"], start=1):
        yield from _numbers({k: v for k, v in errors.items() if k != "iteration"}, "history/", step)
    solution = json.loads((RUNS / record["run"] / "solution.json").read_bytes())
    final, errors = solution["coefficients"], record["coefficient_errors"]
    largest = set(sorted(final, key=lambda term: -abs(final[term]))[:_MOST_TERMS])
    for step, iteration in enumerate(solution["history"], start=1):
        terms = zip(final, iteration["coefficients"], strict=True)
        yield from _numbers({t: c for t, c in terms if t in largest}, "coefficients/", step)
    worst = sorted(errors, key=lambda term: -abs(errors[term]))[:_MOST_TERMS]
    yield from _numbers({term: errors[term] for term in worst}, "coefficient_errors/", 0)


def _numbers(values: Mapping[str, Any], prefix: str, step: int) -> Iterator[tuple[str, float, int]]:
    for name, key in _keys(values).items():
        if values[name] is not None:
            yield prefix + key, float(values[name]), step


def _keys(names: Iterable[str]) -> dict[str, str]:
    """A distinct key that MLflow accepts for each name: `x1^2*x2` becomes `x1² x2`."""
    keys: dict[str, str] = {}
    for name in sorted(names):
        key = re.sub(r"(?:\^|\*\*)([0-9]+)(?![0-9.])", lambda m: m[1].translate(_RAISED), name)
        key = key.replace("+", " plus ").replace("/", " over ").replace("^", " to ")
        key = re.sub(r"[^\w.-]+", " ", key).strip(" .")[:200]
        keys[name] = key if key and key not in keys.values() else f"{key} {digest(name)[:6]}"
    return keys
