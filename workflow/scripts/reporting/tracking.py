"""The `track` rule: bring MLflow up to date with the runs' folders, from one process."""

import getpass
import json
import math
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag, ViewType

from kpi.cli.study import commit, version
from kpi.solution.files import write_text
from workflow.scripts.planning.plan import RUNS, Job, PlannedRun, digest, label
from workflow.scripts.reporting import internals, store
from workflow.scripts.reporting.records import Record, published

_KEY = "kpi.key"  # names the result
_FILES = "kpi.files"  # names the version of its files
_SUPERSEDED = "superseded"
# MLflow's table cuts 1.998e-14 to "1.998401…", so it shows these as powers of ten.
_ERRORS = ("coefficient_error", "residual")
_COLUMNS = (*(f"log10_{name}" for name in _ERRORS), "cost_ratio", "measured_gain", "settled_share")
_MOST_SWEPT = 4  # with a column in the table
_MOST_TERMS = 30  # with a metric of their own; solution.json holds them all
_LONGEST_TEXT = 6000
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def track(job: Job) -> str | None:
    """Log the runs that the store lacks. Returns a warning if it cannot be used."""
    try:
        artifacts = _update(_open_store(), job.arguments["runs"], job.arguments["config"])
    except Exception as error:
        if not (complaint := store.complaint(error)):
            raise
        print(error)
        write_text(job.output, "{}")
        return f"MLflow is not up to date: {complaint}\nNo result is lost. See {job.log}."
    state = store.state(job) if len(artifacts) == len(job.inputs) else None
    write_text(job.output, json.dumps({"state": state, "artifacts": [*filter(None, artifacts)]}))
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


def _update(client: MlflowClient, runs: list[PlannedRun], config: Path) -> list[str | None]:
    """For each finished run, its metrics.json in the store, if that is on this machine."""
    keys = {run.key for run in runs}
    experiment = _experiment(client, keys)
    internals.follow_move()
    origin, names, known = _origin(config), {run.name for run in runs}, {}
    for old in _search(client, experiment, ViewType.ACTIVE_ONLY):
        tags, replaced = old.data.tags, old.info.run_name in names and _KEY in old.data.tags
        if tags.get(_KEY) in keys:
            known[tags[_KEY]] = old
            if _SUPERSEDED in tags:
                client.delete_tag(old.info.run_id, _SUPERSEDED)
        elif replaced and _SUPERSEDED not in tags and _ours(tags, origin):
            client.set_tag(old.info.run_id, _SUPERSEDED, "true")
    records = [*filter(None, map(published, runs))]
    if records:
        client.set_experiment_tag(experiment, internals.VIEW_TAG, _view(records))
    return [_log(client, experiment, run, known.get(run["key"]), origin) for run in records]


def _experiment(client: MlflowClient, keys: set[str]) -> str:
    experiment = client.get_experiment_by_name(store.experiment_name())
    if experiment is None:
        return client.create_experiment(store.experiment_name())
    number = str(experiment.experiment_id)
    if experiment.lifecycle_stage != "active":  # its name cannot be used again otherwise
        # Restoring it restores every run, and only the current runs of this sweep should be.
        others = [run for run in _search(client, number) if run.data.tags.get(_KEY) not in keys]
        client.restore_experiment(number)
        for run in others:
            client.delete_run(run.info.run_id)
    return number


def _search(client: MlflowClient, experiment: str, kind: int = ViewType.ALL) -> list[Run]:
    runs: list[Run] = []
    token = None
    while True:
        page = client.search_runs([experiment], run_view_type=kind, page_token=token)
        runs += page
        if not (token := page.token):
            return runs


def _origin(config: Path) -> dict[str, str]:
    tags = {"mlflow.source.name": str(config.absolute()), "mlflow.source.type": "LOCAL"}
    with suppress(KeyError, OSError):  # a container's user may have no name
        tags["mlflow.user"] = getpass.getuser()
    tags |= dict.fromkeys(("kpi.commit", "mlflow.source.git.commit"), commit())
    return tags | {"kpi.version": version(), "kpi.study": str(Path.cwd())}


def _ours(tags: Mapping[str, str], origin: Mapping[str, str]) -> bool:
    """In a shared store, another study may have a run of the same name."""
    same = all(tags.get(name) == origin.get(name) for name in ("mlflow.user", "kpi.study"))
    return same or store.tracking_uri() == store.DEFAULT_URI


def _log(
    client: MlflowClient, experiment: str, record: Record, known: Run | None, origin: dict[str, str]
) -> str | None:
    """Make the MLflow run, or complete one that was interrupted. Every step can be repeated."""
    seconds = [took for name, took in record["metrics"].items() if name.startswith("seconds_")]
    duration = math.ceil(1000 * sum(filter(None, seconds)))
    folder = RUNS / record["run"]
    if known is None:
        start = round(1000 * (folder / "metrics.json").stat().st_mtime) - duration
        known = client.create_run(experiment, start, _tags(record, origin), record["run"])
    info = known.info
    files = [RunTag(_FILES, record["stamp"])] * (known.data.tags.get(_FILES) != record["stamp"])
    local = store.database() is not None and Path(info.artifact_uri).is_absolute()
    copy = f"{unquote(info.artifact_uri)}/metrics.json" if local else None
    whole = info.status != "RUNNING"
    if whole and not files and (not copy or os.path.exists(copy)):
        return copy
    for name in (*record["files"], "metrics.json"):
        client.log_artifact(info.run_id, str(folder / name))
    if whole:
        client.log_batch(info.run_id, tags=files)
        return copy
    params = [
        Param(key, label(record["settings"][name])[:_LONGEST_TEXT])
        for name, key in _keys(record["settings"]).items()
        if key not in known.data.params
    ]
    # With one timestamp for the run, the store drops a value that is sent a second time.
    metrics = [Metric(key, value, info.start_time, step) for key, value, step in _metrics(record)]
    client.log_batch(info.run_id, metrics, params, files)
    status = "FINISHED" if record["status"] == "converged" else "FAILED"
    client.set_terminated(info.run_id, status, info.start_time + duration)
    return copy


def _view(records: list[Record]) -> str:
    """The verdict, the swept settings and the main metrics, each as wide as its name."""
    swept = dict.fromkeys(key for record in records for key in _keys(record["swept"]).values())
    logged = {key for record in records for key, _, _ in _scalars(record)}
    metrics = [name for name in _COLUMNS if name in logged]
    columns = {"tags.`verified`": 8}
    if any(record["status"] != "converged" for record in records):
        columns["tags.`status`"] = 16
    columns |= {f"params.`{key}`": max(len(key), 8) for key in [*swept][:_MOST_SWEPT]}
    columns |= {f"metrics.`{name}`": len(name) for name in metrics}
    names = [record["run"] for record in records]
    return internals.view(columns, names, f"tags.{_SUPERSEDED} IS NULL")


def _tags(record: Record, origin: Mapping[str, str]) -> dict[str, str]:
    tags = {
        _KEY: record["key"],
        _FILES: record["stamp"],
        "experiment": record["experiment"],
        "status": record["status"],
        "verified": str(record["verified"]).lower(),
        "reason": record.get("reason", ""),
        "findings": "\n".join(finding["text"] for finding in record.get("findings", [])),
        "notes": "\n".join(record.get("notes", [])),
    }
    return {name: text[:_LONGEST_TEXT] for name, text in {**origin, **tags}.items() if text}


def _scalars(record: Record) -> Iterator[tuple[str, float, int]]:
    yield from _numbers(record["metrics"], "", 0)
    for name in _ERRORS:
        if (error := record["metrics"].get(name)) is not None:
            yield f"log10_{name}", round(math.log10(max(float(error), 1e-17)), 1), 0


def _metrics(record: Record) -> Iterator[tuple[str, float, int]]:
    """Each metric's key, value and step."""
    yield from _scalars(record)
    if "solution.json" not in record["files"]:
        return
    for step, errors in enumerate(record["history"], start=1):
        yield from _numbers({k: v for k, v in errors.items() if k != "iteration"}, "history/", step)
    solution = json.loads((RUNS / record["run"] / "solution.json").read_bytes())
    final, errors = solution["coefficients"], record["coefficient_errors"]
    if isinstance(final, list):  # a basis whose terms have no names, and no history
        return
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
