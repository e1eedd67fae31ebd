"""Where runs are tracked, and whether it is up to date. Importing MLflow to ask takes seconds."""

import json
import os
from collections.abc import MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from workflow.scripts.planning.plan import Job, file_digest

DEFAULT_URI = "sqlite:///mlflow.db"


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT_URI


def experiment_name() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "kpi"


def quieten(environment: MutableMapping[str, str]) -> None:
    """Set what MLflow reads as it is imported."""
    environment["MLFLOW_DISABLE_TELEMETRY"] = "true"
    # By default, MLflow retries an unreachable server for several minutes.
    environment.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
    environment.setdefault("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "1")
    environment.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")


def database() -> Path | None:
    """The file of the store, if it is SQLite."""
    scheme, _, rest = tracking_uri().partition(":///")
    if scheme.partition("+")[0] != "sqlite":
        return None
    return Path(rest.partition("?")[0].removeprefix("file:"))


def state(job: Job) -> list[Any]:
    """What changes when the results do, the folder moves, or a SQLite store is written to."""
    path = database()
    return [job.key, path and [os.getcwd(), file_digest(path), file_digest(Path(f"{path}-wal"))]]


def tracked(job: Job) -> bool:
    """Whether the store is as `track` left it. A server is trusted to be."""
    with suppress(OSError, ValueError, KeyError):
        note = json.loads(job.output.read_bytes())
        return note["state"] == state(job) and all(map(os.path.exists, note["artifacts"]))
    return False


def complaint(error: BaseException) -> str | None:
    """What to tell a user of an error that is the store's, and no bug in the code that uses it."""
    import sqlite3

    from mlflow.exceptions import MlflowException

    if database() is not None:
        while not isinstance(error, sqlite3.Error) and (error.__cause__ or error.__context__):
            error = error.__cause__ or error.__context__ or error
        if not isinstance(error, sqlite3.DatabaseError):
            return None
        return (
            f"{database()} cannot be used ({error}). If it is damaged, move it away, and the next "
            "sweep refills it from the results."
        )
    if not isinstance(error, MlflowException | OSError | ImportError):
        return None
    # The address is not repeated, since it may hold a password.
    if not tracking_uri().startswith(("http", "databricks", "postgresql", "mysql", "mssql")):
        return (
            "MLflow takes no store of the kind in MLFLOW_TRACKING_URI, such as a `file:` folder. "
            "Give a server or sqlite:///FILE, or unset it, and run the sweep again."
        )
    return (
        "the store in MLFLOW_TRACKING_URI did not answer, or refused. Check the address; the first "
        "sweep that reaches it catches up."
    )
