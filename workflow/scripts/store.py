"""Where runs are tracked, and what MLflow's own interface cannot do for the default store.

Importing MLflow takes seconds, so the question "is anything missing?" is put to SQLite directly.
"""

import os
import sqlite3
from collections.abc import MutableMapping
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote

DATABASE = Path("mlflow.db")
DEFAULT_URI = f"sqlite:///{DATABASE}"
ARTIFACTS = Path("mlruns")
KEY_TAG = "kpi.key"  # names the result
FILES_TAG = "kpi.solution.files"  # names the version of its files
# A saved view, which MLflow keeps as a tag. Without one, its table of runs shows no metric.
VIEW = "kpi"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT_URI


def experiment_name() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "kpi"


def tracking_address() -> tuple[str, str]:
    return tracking_uri(), experiment_name()


def quieten(environment: MutableMapping[str, str]) -> None:
    """Set what MLflow reads as it is imported."""
    environment["MLFLOW_DISABLE_TELEMETRY"] = "true"
    # By default, MLflow retries an unreachable server for several minutes.
    environment.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
    environment.setdefault("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "1")
    environment.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")


def database() -> Path | None:
    """The file of the store, if it is SQLite."""
    uri = tracking_uri()
    return Path(uri.removeprefix("sqlite:///")) if uri.startswith("sqlite:///") else None


def at_fault(error: Exception) -> bool:
    """Whether an error is the store's, and not a bug in the code that uses it."""
    from mlflow.exceptions import MlflowException

    if database() is None:
        return isinstance(error, MlflowException | OSError)
    return isinstance(_root(error), sqlite3.DatabaseError)


def complaint(error: Exception) -> str:
    if database() is None:  # the address is not repeated, since it may hold a password
        return "the store in MLFLOW_TRACKING_URI did not answer, or refused. Check the address."
    return (
        f"{database()} cannot be used ({_root(error)}). If it is damaged, move it away, and the "
        "next sweep refills it from the results."
    )


def _root(error: BaseException) -> BaseException:
    inner = error.__cause__ or error.__context__
    return error if inner is None or isinstance(error, sqlite3.Error) else _root(inner)


def lacks(files_keys: set[str]) -> bool:
    """Whether a SQLite store is missing any of these runs or their files. A server is trusted."""
    path = database()
    if path is None:
        return False
    query = (
        "SELECT value, artifact_uri FROM tags JOIN runs USING (run_uuid) "
        "JOIN experiments USING (experiment_id) "
        "WHERE key = ? AND experiments.name = ? AND runs.lifecycle_stage = 'active' "
        "AND status != 'RUNNING'"
    )
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as db:
            rows = db.execute(query, (FILES_TAG, experiment_name())).fetchall()
    except sqlite3.Error:
        return True
    return not files_keys <= {key for key, uri in rows if not lost(uri) and _moved(uri) is None}


def lost(artifact_uri: str) -> bool:
    """Whether a run's files should be on this machine and are not."""
    local = database() is not None and Path(artifact_uri).is_absolute()
    return local and not Path(unquote(artifact_uri), "metrics.json").exists()


def follow_move() -> None:
    """MLflow stores absolute paths to artifacts. Point them here, if the folder has moved."""
    if tracking_uri() != DEFAULT_URI or not DATABASE.exists():
        return
    with closing(sqlite3.connect(DATABASE, timeout=20)) as db, db:
        for table, column in ("experiments", "artifact_location"), ("runs", "artifact_uri"):
            rows = db.execute(f"SELECT rowid, {column} FROM {table}").fetchall()
            moves = [(here, row) for row, uri in rows if uri and (here := _moved(uri))]
            db.executemany(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", moves)


def _moved(uri: str) -> str | None:
    """The place in this folder of a path that points into another's artifacts."""
    _, found, inside = uri.rpartition(f"/{ARTIFACTS}/")
    here = (ARTIFACTS / inside).absolute().as_posix().replace("%", "%25")  # MLflow unquotes it
    ours = tracking_uri() == DEFAULT_URI and found and Path(uri).is_absolute()
    return here if ours and here != uri else None
