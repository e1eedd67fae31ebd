"""A time column of numbers, timestamps or clock times, as floats."""

import re

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from kpi.errors import InputError
from kpi.logs.reading.numbers import as_text
from kpi.logs.reading.table import Table
from kpi.logs.recipe import SECONDS, TIME
from kpi.numerics.arrays import Array

_STAMP = (
    r"(?i)^(?:(?P<date>.*?),?[ T_]+)?(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d\d))?"
    r"(?P<fraction>\.\d+)? ?(?P<half>[AP]M)?$"
)
_DATES = ["%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"]
_DATES += [
    form.replace("%b", month)
    for form in ("%d %b %Y", "%b %d %Y", "%d %b %y")
    for month in ("%b", "%B")
]


def holds_stamps(table: Table) -> bool:
    column = table.cells[TIME]
    if column.dtype.kind not in "OSU":
        return column.dtype.kind in "mM"
    head = as_text(column.iloc[:200])
    return bool(len(head) and head.str.contains(r"\d:\d|^\d{4}-\d\d-\d\d").mean() > 0.5)


def counted(episode: Array, step: float) -> Array:
    """For a log with no time column. Each episode begins at 0."""
    return pd.Series(episode).groupby(episode).cumcount().to_numpy(float) * step


def in_seconds(table: Table, time: Array, given: str | None) -> Array:
    """By data.time_unit, or by a header that states a fraction of a second. Others stay."""
    if TIME not in table.cells:
        return time * SECONDS[given or "s"]
    unit = table.units.get(TIME, "").casefold()
    # With no unit in brackets, the header's last word may be one: time_ms, time/ms, timeMs.
    word = re.split(r"[\s_/.,-]+|(?<=[a-z])(?=[A-Z])", table.headers[TIME].strip())[-1].casefold()
    stated = unit or (word if SECONDS.get(word, 1) < 1 else "")
    if given and SECONDS.get(stated, SECONDS[given]) != SECONDS[given]:
        raise InputError(
            f"the time is in '{stated}' here, and data.time_unit says '{given}'. Mend one of them."
        )
    if given or SECONDS.get(stated, np.inf) <= 1:
        factor, table.units[TIME] = SECONDS[given or stated], "s"
        if factor < 1 and not given:
            table.notes.append(f"the time is in {stated} and was converted to seconds.")
        return time if factor == 1 else (time - np.fmin.reduce(time, initial=np.inf)) * factor
    if unit:
        table.notes.append(f"the time is in '{unit}', so rates are per '{unit}'.")
    elif np.fmin.reduce(time, initial=np.inf) > 1e11 and np.isfinite(time).any():
        table.notes.append(
            "the time looks like ticks since 1970, so rates are per tick. For seconds, set "
            "data.time_unit, or put the unit in its header, as in 'time [ms]'."
        )
    elif not unit and 36_000 < time[0] < 60_000 and np.median(np.abs(np.diff(time))) < 9e-4:
        table.notes.append(
            "the time looks like a spreadsheet's count of days. If it is, rates are per day."
        )
    return time


def read_stamps(table: Table, unit: str | None) -> Array:
    """Seconds since the earliest row."""
    if SECONDS[unit or "s"] != 1:
        raise InputError(
            f"column '{table.headers[TIME]}' holds timestamps, which become seconds. Leave "
            "data.time_unit out."
        )
    table.units[TIME] = "s"
    column = table.cells[TIME]
    if column.dtype.kind in "mM":
        return _elapsed(column)
    text = as_text(column).str.replace(r"(:\d\d),(\d+)", r"\1.\2", regex=True)
    if re.match(r"\d{4}-\d\d-\d\d(?!.*[APap][Mm])", text.iloc[0]):
        text = text.str.replace(r" ?(UTC|GMT)$", "Z", regex=True)
        stamps = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        _refuse(table, text, stamps.isna())
        zoned = text.str.contains(r":.*(?:Z|[-+]\d\d:?(?:\d\d)?)$")
        _refuse(table, text, zoned != zoned.iloc[0])
        return _elapsed(stamps.reindex(column.index))
    return _by_parts(table, text).reindex(column.index).to_numpy(float)


def _elapsed(stamps: pd.Series) -> Array:
    return ((stamps - stamps.min()) / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan)


def _refuse(table: Table, text: pd.Series, wrong: pd.Series) -> None:
    if wrong.any():
        row = wrong.idxmax()
        raise InputError(
            f"{table.place(TIME, row)}: cannot tell the time in {text[row][:40]!r}. Write every "
            "time in seconds, or every time as in 2024-01-31 13:45:00.250."
        )


def _by_parts(table: Table, text: pd.Series) -> pd.Series:
    # Arrow's own extraction, since that of pandas makes a Python string of every part.
    found = pyarrow.compute.extract_regex(pyarrow.array(text), _STAMP)
    parts = pd.Series(found, text.index, pd.ArrowDtype(found.type)).struct.explode()
    _refuse(table, text, parts["first"].isna())
    dated, half = (parts["date"] != "").astype(bool), parts["half"].str.upper()
    first, second, third, fraction = (
        parts[key].mask(parts[key] == "").astype("float64[pyarrow]").astype(float)
        for key in ("first", "second", "third", "fraction")
    )
    # With no date, 12:30 may be hours or minutes, and 12:30.5 is minutes.
    minutes = third.isna() & ~dated & (half == "").astype(bool)
    unclear = (minutes & fraction.isna().all()) | (dated != dated.iloc[0])
    _refuse(table, text, unclear | (second >= 60) | (third >= 61))
    hours = first.where(half == "", first % 12 + 12 * (half == "PM").astype(bool))
    seconds = (3600 * hours + 60 * second + third.fillna(0)).mask(minutes, 60 * first + second)
    if dated.iloc[0]:
        seconds += _days(table, text, parts["date"]) * 86400
    return seconds - seconds.min() + fraction.fillna(0)


def _days(table: Table, text: pd.Series, dates: pd.Series) -> Array:
    """Days since the first row. Whether the day or the month comes first may not matter."""
    codes, distinct = pd.factorize(dates)
    spaced = pd.Series([*distinct]).str.replace(r"[-/.,\s]+", " ", regex=True).str.strip()
    if spaced.str.fullmatch(r"\d+ days?").all():  # as pandas writes a duration
        return spaced.str.split().str[0].to_numpy(float)[codes]
    readings, unread = set(), np.ones(len(distinct), dtype=bool)
    for form in _DATES:
        if form.startswith("%m") and "." in distinct[0]:  # dots are written with the day first
            continue
        days = pd.to_datetime(spaced, format=form, errors="coerce")
        unread = min(unread, days.isna().to_numpy(), key=np.count_nonzero)
        if days.notna().all():
            readings.add(tuple((days - days[0]).dt.days))
    _refuse(table, text, pd.Series(unread[codes], text.index))
    if len(readings) > 1:
        row = text.index[np.argmax(codes > 0)]
        raise InputError(
            f"{table.place(TIME, row)}: {text[row]!r} is ambiguous, since the day or the month "
            "may come first. Write dates as in 2024-01-31."
        )
    return np.array(readings.pop(), dtype=float)[codes]
