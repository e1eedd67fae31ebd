"""Cells to numbers, with a decimal point or a decimal comma, and never by guessing."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kpi.errors import InputError
from kpi.logs.reading.table import Table
from kpi.numerics.arrays import Array

_MISSING = r"(?i)|[-+]?(nan|inf|infinity)|na|n/a|#n/a|#nv|<na>|nat|null|none|-+|—|–|\?|\."
_EXPONENT = r"([eE][-+]?[0-9]+)?"
_POINT = rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}(,[0-9]{{3}})+)(\.[0-9]*)?|\.[0-9]+){_EXPONENT}"
_COMMA = rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}(\.[0-9]{{3}})+)(,[0-9]*)?|,[0-9]+){_EXPONENT}"


def as_text(column: pd.Series) -> pd.Series:
    """The cells that are not missing, trimmed."""
    text = column.dropna().astype("string[pyarrow]").str.strip()
    missing = text.str.fullmatch(_MISSING)
    return text[~missing] if missing.any() else text


def read_numbers(table: Table, names: Sequence[str]) -> dict[str, Array]:
    """These columns as floats, with NaN for a missing value."""
    cells, columns, marks, undecided = table.cells, {}, set(), {}
    for name in names:
        if cells[name].dtype.kind in "biuf":
            columns[name] = cells[name].to_numpy(float, na_value=np.nan)
        elif cells[name].dtype.kind not in "OSU":
            raise InputError(
                f"column '{table.headers[name]}' holds {cells[name].dtype}. Give real numbers."
            )
        elif mark := _decimal_mark(table, name, text := _tidied(cells[name])):
            columns[name] = _converted(text, mark, cells.index)
            marks.add(mark)
        else:
            undecided[name] = text
    for name, text in undecided.items():
        columns[name] = _converted(text, _borrowed_mark(table, name, text, marks), cells.index)
    return {name: np.where(np.isfinite(columns[name]), columns[name], np.nan) for name in names}


def _converted(text: pd.Series, mark: str, rows: pd.Index) -> Array:
    if mark == ",":
        text = text.str.replace(".", "", regex=False).str.replace(",", ".")
    elif text.str.contains(",", regex=False).any():
        text = text.str.replace(",", "")
    return text.astype("float64[pyarrow]").reindex(rows).to_numpy(float, na_value=np.nan)


def _tidied(column: pd.Series) -> pd.Series:
    text = as_text(column)
    if text.str.contains(r"[^-+0-9.,eE]").any():
        text = text.str.replace("[−–]", "-", regex=True)
        text = text.str.replace(r"^([-+0-9.]+)[dD]([-+][0-9]+)$", r"\1e\2", regex=True)  # Fortran
        grouped = text.str.fullmatch("[-+]?[0-9]{1,3}([ '’\xa0\u202f][0-9]{3})+([.,][0-9]*)?")
        text = text.mask(grouped, text.str.replace("[ '’\xa0\u202f]", "", regex=True))
    return text


def _decimal_mark(table: Table, name: str, text: pd.Series) -> str | None:
    """The mark that the column itself shows; None if every cell could have either."""
    point, comma = text.str.fullmatch(_POINT), text.str.fullmatch(_COMMA)
    if not (point | comma).all():
        row = (point | comma).idxmin()
        raise InputError(
            f"{table.place(name, row)}: {text[row][:40]!r} is not a number. Mend it, or leave "
            "the cell empty if the value is missing."
        )
    if point.all() or comma.all():
        return None if point.all() and comma.all() else "." if point.all() else ","
    first, row = sorted([point.idxmin(), comma.idxmin()])
    raise InputError(
        f"{table.place(name, row)}: {text[row]!r} has another decimal mark than "
        f"{text[first]!r} in row {first}. Use one mark throughout."
    )


def _borrowed_mark(table: Table, name: str, text: pd.Series, others: set[str]) -> str:
    """For a column of cells such as 1,234, where the comma may be decimal or mark thousands."""
    marked = text[text.str.contains("[.,]")]
    if marked.empty:
        return "."
    own = {mark for mark in ".," if marked.str.contains(mark, regex=False).any()}
    if len(own) == 1 and own == (others or {"."}):
        return own.pop()
    raise InputError(
        f"{table.place(name, marked.index[0])}: {marked.iloc[0]!r} is ambiguous, since its mark "
        "may be decimal or may group thousands. Save the file with decimal points and no grouping."
    )
