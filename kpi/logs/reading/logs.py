"""The logs of a problem, read and checked, as one set of trajectories."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow
from numpy.typing import NDArray

from kpi.errors import InputError, at
from kpi.logs.files import data_keys, log_files
from kpi.logs.reading import clock
from kpi.logs.reading.binary_table import READERS, read_binary_table
from kpi.logs.reading.numbers import read_numbers
from kpi.logs.reading.table import EPISODE, TIME, Table, Wanted
from kpi.logs.reading.text_table import read_text_table
from kpi.logs.reading.trajectories import cut
from kpi.numerics.arrays import Array
from kpi.problem.model import Model
from kpi.problem.names import position


@dataclass(frozen=True, eq=False)
class Logs:
    """Every trajectory, end to end. Each has at least two rows, and time advances within it."""

    time: Array
    states: Array  # (rows, n)
    inputs: Array  # (rows, len(logged))
    logged: tuple[str, ...]  # the controls, then the disturbances that have a column
    bounds: NDArray[np.intp]  # the first row of each trajectory, then the number of rows
    notes: list[str]


def read_logs(problem: Model) -> Logs:
    with at(problem.source):
        wanted, paths = _wanted(problem), log_files(problem)
    variables = problem.states + problem.controls + problem.disturbances
    parts, notes = [], []
    units: dict[str, tuple[str, Path]] = {}
    names: list[str] = []
    for path in paths:
        with at(os.path.normpath(path)), np.errstate(all="ignore"):
            table = _table(path, wanted)
            found = [name for name in variables if name in table.cells]
            names = names or found
            if clock.holds_stamps(table):
                time, values = clock.read_stamps(table), read_numbers(table, found)
            else:
                values = read_numbers(table, [*found, TIME])
                time = clock.in_seconds(table, values.pop(TIME))
            _check_alike(table, path, set(names) ^ set(found), paths[0], units)
            pyarrow.default_memory_pool().release_unused()  # of the columns' working copies
            parts.append(cut(table, time, values, len(problem.states)))
        notes += [(path.name, note) for note in table.notes]
    time, block, first = map(np.concatenate, zip(*parts, strict=True))
    states, inputs = map(np.ascontiguousarray, np.hsplit(block, [len(problem.states)]))
    bounds = np.append(np.flatnonzero(first), len(time))
    return Logs(time, states, inputs, tuple(names[len(problem.states) :]), bounds, _merged(notes))


def _wanted(problem: Model) -> Wanted:
    data = data_keys(problem)
    variables = problem.states + problem.controls + problem.disturbances
    with at("data.columns"):
        given = {variables[position(name, variables)]: text for name, text in data.columns.items()}
    headers = {TIME: data.time} | {name: given.get(name, name) for name in variables}
    if data.episode is not None:
        headers[EPISODE] = data.episode
    return Wanted(headers, frozenset(problem.disturbances) - given.keys())


def _table(path: Path, wanted: Wanted) -> Table:
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError("is a spreadsheet. Save it as CSV.")
    try:
        table = (read_binary_table if suffix in READERS else read_text_table)(path, wanted)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    if len(table.cells) < 2:
        raise InputError("has fewer than two rows of data. Remove it from data.files.")
    return table


def _check_alike(
    table: Table, path: Path, odd: set[str], first: Path, units: dict[str, tuple[str, Path]]
) -> None:
    if odd:
        raise InputError(
            f"only one of this file and {first.name} has a column '{min(odd)}'. Log a "
            "disturbance in every file or in none."
        )
    for name, unit in table.units.items():
        if unit and name != EPISODE:
            known, other = units.setdefault(name, (unit, path))
            if known.split() != unit.split():
                raise InputError(
                    f"column '{table.headers[name]}' is in '{unit}' here and in '{known}' in "
                    f"{other.name}. Use the same units in every file."
                )


def _merged(notes: list[tuple[str, str]]) -> list[str]:
    """One note of each kind, with the counts added up over the files."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, note in notes:
        kinds.setdefault(re.sub(r"\d+", "", note.partition(";")[0]), []).append((name, note))
    merged = []
    for (name, note), *others in kinds.values():
        if others and note[0].isdigit():
            total = sum(int(text.split()[0]) for _, text in [(name, note), *others])
            note = f"{total} {note.partition(' ')[2]}"
        merged.append(f"{name}{f' and {len(others)} more file(s)' * bool(others)}: {note}")
    return merged
