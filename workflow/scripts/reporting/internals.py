"""All that the workflow needs of MLflow beyond its documented interfaces. Each use has a test."""

import json
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from workflow.scripts.reporting import store

# A saved view, which MLflow keeps as a tag. One that it cannot read leaves its usual table.
VIEW_TAG = "mlflow.sharedViewState.kpi"
VIEW_LINK = "&viewStateShareKey=kpi"
_LETTER, _MARGIN, _WIDEST = 6.6, 34, 480  # in pixels


def view(columns: dict[str, int], names: Sequence[str], search: str) -> str:
    """A table of the runs that match ``search``, by name, with these columns and their letters."""
    widths = {"attributes.`Run Name`": 3 + max(map(len, names)), "runDateAndNestInfo": 8} | columns
    widths = {name: round(min(_MARGIN + _LETTER * n, _WIDEST)) for name, n in widths.items()}
    layout = {"selectedColumns": [*columns], "columnOrder": [*widths], "columnWidths": widths}
    order = {"orderByKey": "tags.`mlflow.runName`", "orderByAsc": True}
    return json.dumps(layout | order | {"searchFilter": search})


def follow_move() -> None:
    """MLflow stores absolute paths to artifacts. Point them here, if the folder has moved.

    If its tables change, `track` writes the runs' files again at the old place.
    """
    path = store.database()
    if store.tracking_uri() != store.DEFAULT_URI or path is None or not path.exists():
        return
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(path, timeout=20)) as db, db:
        for table, column in ("experiments", "artifact_location"), ("runs", "artifact_uri"):
            rows = db.execute(f"SELECT rowid, {column} FROM {table}").fetchall()
            moves = [(here, row) for row, uri in rows if uri and (here := _moved(uri))]
            db.executemany(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", moves)


def _moved(uri: str) -> str | None:
    """The place in this folder of a path that points into another's artifacts."""
    _, found, inside = uri.rpartition("/mlruns/")
    here = Path("mlruns", inside).absolute().as_posix().replace("%", "%25")  # MLflow unquotes it
    return here if found and Path(uri).is_absolute() and here != uri else None
