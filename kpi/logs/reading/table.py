"""The columns of one log, and how a name in the problem finds its header."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kpi.errors import InputError, suggest
from kpi.logs.recipe import EPISODE, TIME
from kpi.problem.files.headers import folded, split_unit

Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Wanted:
    """The column asked for under each name, by its header or by its number."""

    columns: Mapping[str, str | int]
    optional: Mapping[str, Sequence[str]]  # what a log may lack, if it has these others

    @cached_property
    def headers(self) -> dict[str, str]:
        return {name: asked for name, asked in self.columns.items() if isinstance(asked, str)}

    @cached_property
    def numbered(self) -> dict[str, int]:
        """Positions, counted from 0."""
        return {name: asked - 1 for name, asked in self.columns.items() if isinstance(asked, int)}

    @property
    def required(self) -> list[str]:
        """The headers that a log must have."""
        return [asked for name, asked in self.headers.items() if name not in self.optional]

    def matches(self, headers: Sequence[str]) -> dict[str, list[int]]:
        """The best candidates for each name: as spelled, then loosely, then without a unit."""
        loose = [folded(header) for header in headers]
        bare = [folded(split_unit(header)[0]) for header in headers]
        exact = {header.strip() for header in self.headers.values()}
        found = {}
        for name, asked in self.headers.items():
            # With states x and X, the column X is never taken for a missing x.
            free = [k for k, header in enumerate(headers) if header.strip() not in exact]
            key = folded(asked)
            found[name] = (
                [k for k, header in enumerate(headers) if header.strip() == asked.strip()]
                or [k for k in free if loose[k] == key]
                or [k for k in free if bare[k] == key]
            )
        return {name: places for name, places in found.items() if places}

    def places(self, headers: Sequence[str]) -> dict[str, int]:
        """The position of each name's column."""
        found = self.matches(headers) | {name: [place] for name, place in self.numbered.items()}
        owners: dict[int, str] = {}
        for name, asked in self.columns.items():
            key = name if name in (TIME, EPISODE) else f"data.columns.{name}"
            places = found.get(name, [])
            if not places and not found.keys() >= {*self.optional.get(name, [name])}:
                raise InputError(
                    f"there is no column '{asked}'. {suggest(str(asked), filter(None, headers))} "
                    f"Set {key} to the header of its column"
                    f"{', or data.time_step if there is none' * (name == TIME)}."
                )
            if places and places[0] >= len(headers):
                raise InputError(
                    f"has {len(headers)} column(s), and {key} asks for number {asked}."
                )
            if len(places) > 1:
                raise InputError(
                    f"columns {places[0] + 1} and {places[1] + 1} both match '{asked}'. Rename "
                    f"one, or set {key} to the exact header."
                )
            if places and owners.setdefault(places[0], name) != name:
                raise InputError(
                    f"column '{headers[places[0]]}' matches both {owners[places[0]]} and {name}. "
                    "Give each its own column under data.columns."
                )
        return {name: place for place, name in owners.items()}


@dataclass(frozen=True)
class Table:
    """Cells as the file holds them. The index is the row that an editor would show."""

    cells: pd.DataFrame  # a column for each name that was found
    headers: Mapping[str, str]
    units: dict[str, str]  # where the file states them
    restarts: Sequence[int] = ()  # rows at which the header comes again
    notes: list[str] = field(default_factory=list)
    sheet: str = ""  # in a workbook that has several

    def place(self, name: str, row: int) -> str:
        return f"row {row}, column '{self.headers[name]}'"
