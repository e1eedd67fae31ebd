"""The logs of a problem, read and checked, as one set of trajectories."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath

import numpy as np
import pandas as pd
import pyarrow

from kpi.errors import InputError, at
from kpi.logs.files import log_files
from kpi.logs.reading import clock, spreadsheet
from kpi.logs.reading.binary_table import READERS, read_binary_table
from kpi.logs.reading.numbers import read_numbers
from kpi.logs.reading.table import Index, Mask, Table, Wanted
from kpi.logs.reading.text_table import read_text_table
from kpi.logs.reading.trajectories import cut, episodes
from kpi.logs.recipe import EPISODE, TIME, LeftOut, Recipe, recipe_of
from kpi.numerics.arrays import Array
from kpi.problem.model import Model


@dataclass(frozen=True, eq=False)
class Logs:
    """Every trajectory, end to end. Each has at least two rows, and time advances within it."""

    time: Array
    stamps: Array  # the time as the files and data.leave_out count it
    states: Array  # (rows, n); zero for a state that has no column
    measured: Mask  # (rows, n); false where a value was interpolated, or has no column
    inputs: Array  # (rows, len(logged))
    logged: tuple[str, ...]  # the controls, then the disturbances that have a column
    bounds: Index  # the first row of each trajectory, then the number of rows
    sources: list[tuple[str, str]]  # the file and the episode of each trajectory
    turns: dict[str, float]  # the full turn of each angle, which is unwrapped
    notes: list[str]

    @property
    def has_column(self) -> Mask:
        """For each state."""
        return np.any(self.measured, axis=0).reshape(-1)


def read_logs(problem: Model) -> Logs:
    with at(problem.source):
        reader, paths = _Reader(recipe_of(problem)), log_files(problem)
    # The shortest names that tell the files apart.
    root = os.path.commonpath([os.path.abspath(path.parent) for path in paths])
    for path in paths:
        with at(os.path.normpath(path)), np.errstate(all="ignore"):
            for table in _tables(path, reader.wanted):
                with at(f"sheet '{table.sheet}'" if table.sheet else None):
                    reader.add(table, path, PurePath(os.path.relpath(path, root)).as_posix())
    with at(problem.source):
        return reader.logs()


class _Reader:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.wanted = recipe, Wanted(recipe.columns, recipe.optional)
        self.names: list[str] = []  # those with a column
        self.first_file = ""
        self.units: dict[str, tuple[str, str]] = {}  # each with the file that states it
        self.unmatched = set(recipe.leave_out)
        self.parts: list[tuple[Array, Array, Array, Mask, Mask]] = []
        self.sources: list[tuple[str, str]] = []
        self.turns: dict[str, float] = {}
        self.notes: list[tuple[str, str]] = []

    def add(self, table: Table, path: Path, file: str) -> None:
        recipe = self.recipe
        found = [name for name in recipe.states + recipe.inputs if name in table.cells]
        if found[0] not in recipe.states:
            raise InputError("has no column for any state. Set data.columns to their headers.")
        episode, labels = episodes(table)
        if recipe.time_step is not None:
            values = read_numbers(table, found)
            stamps = clock.counted(episode, recipe.time_step)
        elif clock.holds_stamps(table):
            stamps, values = clock.read_stamps(table, recipe.time_unit), read_numbers(table, found)
        else:
            values = read_numbers(table, [*found, TIME])
            stamps = values.pop(TIME)
        time = clock.in_seconds(table, stamps, recipe.time_unit)
        self._check_alike(table, file, found)
        for name, scale in recipe.scale.items():
            values[name] = values[name] * scale
        unwanted = np.zeros(len(time), dtype=bool)
        for stretch in recipe.leave_out:
            rows = _within(stretch, path, labels, stamps)
            unwanted |= rows
            self.unmatched -= {stretch} if rows.any() else set()
        pyarrow.default_memory_pool().release_unused()  # of the columns' working copies
        if not unwanted.all():
            part = cut(table, recipe, time, episode, values, unwanted)
            kept = part.kept
            self.parts.append((time[kept], stamps[kept], part.values, part.measured, part.first))
            self.sources += [(file, str(label)) for label in labels.iloc[kept[part.first]]]
            self.turns |= part.turns
        self.notes += [(path.name, note) for note in table.notes]

    def logs(self) -> Logs:
        recipe = self.recipe
        for index, stretch in enumerate(recipe.leave_out):
            if stretch in self.unmatched:
                raise InputError(
                    f"data.leave_out.{index}: matches no row of the logs. Give the file's name, "
                    "the episode's label and the time as the log has them."
                )
        if not self.sources:
            raise InputError("data.leave_out: leaves nothing of the logs. Leave out less.")
        time, stamps, block, fresh, first = map(np.concatenate, zip(*self.parts, strict=True))
        own = [k for k, name in enumerate(recipe.states) if name in self.names]
        states = np.zeros((len(time), len(recipe.states)))
        measured = np.zeros(states.shape, dtype=bool)
        states[:, own], measured[:, own] = block[:, : len(own)], fresh[:, : len(own)]
        return Logs(
            time,
            stamps,
            states,
            measured,
            np.ascontiguousarray(block[:, len(own) :]),
            tuple(self.names[len(own) :]),
            np.append(np.flatnonzero(first), len(time)),
            self.sources,
            self.turns,
            _merged(self.notes),
        )

    def _check_alike(self, table: Table, file: str, found: list[str]) -> None:
        self.names, self.first_file = self.names or found, self.first_file or file
        if odd := set(self.names) ^ set(found):
            raise InputError(
                f"only one of this file and {self.first_file} has a column '{min(odd)}'. Log it "
                "in every file or in none."
            )
        for name, unit in table.units.items():
            if unit and name != EPISODE:
                known, other = self.units.setdefault(name, (unit, file))
                if known.split() != unit.split():
                    raise InputError(
                        f"column '{table.headers[name]}' is in '{unit}' here and in '{known}' in "
                        f"{other}. Use the same units in every file."
                    )


def _tables(path: Path, wanted: Wanted) -> Iterator[Table]:
    suffix = path.suffix.lower()
    try:
        if suffix in spreadsheet.SUFFIXES:
            tables = spreadsheet.read_sheets(path, wanted)
        else:
            tables = [(read_binary_table if suffix in READERS else read_text_table)(path, wanted)]
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    for table in tables:
        if len(table.cells) < 2:
            raise InputError("has fewer than two rows of data. Remove it from data.files.")
        yield table


def _within(stretch: LeftOut, path: Path, labels: pd.Series, stamps: Array) -> Mask:
    rows = (stretch.time[0] <= stamps) & (stamps <= stretch.time[1])
    if stretch.file is not None:
        parts = PurePath(stretch.file.replace("\\", "/")).parts
        rows &= parts in (
            path.parts[-len(parts) :],
            Path(os.path.abspath(path)).parts[-len(parts) :],
        )
    if stretch.episode is not None:
        distinct = pd.Series(labels.dropna().unique()).astype(str)
        same = distinct == stretch.episode
        if not isinstance(stretch.episode, str):
            same = pd.to_numeric(distinct, errors="coerce") == stretch.episode
        rows &= labels.isin(distinct[same]).to_numpy(bool)
    return rows


def _merged(notes: list[tuple[str, str]]) -> list[str]:
    """One note of each kind, with the counts added up over the files."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, note in notes:
        kind = re.sub(r"('[^']*')|\d+", r"\1", note.partition(";")[0].rstrip("."))
        kinds.setdefault(kind, []).append((name, note))
    merged = []
    for (name, note), *others in kinds.values():
        if others and note[0].isdigit():
            total = sum(int(text.split()[0]) for _, text in [(name, note), *others])
            note = f"{total} {note.partition(' ')[2]}"
        more = len({other for other, _ in others} - {name})
        merged.append(f"{name}{f' and {more} more file(s)' * bool(more)}: {note}")
    return merged
