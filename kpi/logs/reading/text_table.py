"""A text log to a table of cells, with every row's width checked.

Any but the plainest rows are split by `csv`, because `pandas.read_csv` pads a short row without
a word, and the values in it then stand under the wrong headers.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.csv

from kpi.errors import InputError
from kpi.logs.reading.layout import HEAD, Layout, find_layout
from kpi.logs.reading.table import Table, Wanted
from kpi.logs.recipe import EPISODE, TIME
from kpi.problem.files.text import COMMENT, encoding_of

_CHUNK = 50_000  # rows held as Python strings at a time
_CODE_PAGES = "cp1250 cp1251 cp1253 cp1254 cp1257 cp932 gbk cp949 cp950 cp850 mac_roman"


def read_text_table(path: Path, wanted: Wanted) -> Table:
    content = path.read_bytes()
    layout, encoding = _layout(path, encoding_of(content), wanted)
    if encoding.startswith("utf-8") and (table := _plain(content, layout)):
        return table
    del content
    # A byte that cannot be decoded is harmless in a note, and is no number anywhere else.
    with path.open(encoding=encoding, errors="replace") as file:
        return read_body(file, layout)


def read_body(lines: Iterable[str], layout: Layout) -> Table:
    return _Body(layout).read(lines)


def _plain(content: bytes, layout: Layout) -> Table | None:
    """The table by Arrow's far faster parser, if the rows hold plain numbers and nothing odd."""
    head = re.match(rb"(?:\xef\xbb\xbf)?(?:[^\r\n]*(?:\r\n|\r|\n)){%d}" % layout.skip, content)
    odd = (b"#", b"%", b"//", b'"')
    if (
        not head
        or layout.separator == " "
        or any(content.find(mark, head.end()) >= 0 for mark in odd)
    ):
        return None
    end = len(content) - len(content[-99:]) + len(content[-99:].rstrip(b"\r\n"))
    types = {
        str(place): pyarrow.string() if name == EPISODE else pyarrow.float64()
        for name, place in layout.places.items()
    }
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(memoryview(content)[head.end() : end]),
            pyarrow.csv.ReadOptions(
                use_threads=False, column_names=[*map(str, range(len(layout.headers)))]
            ),
            pyarrow.csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=[*types], null_values=[""]
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    cells = table.rename_columns([*layout.places]).to_pandas()
    cells.index = pd.RangeIndex(layout.skip + 1, layout.skip + 1 + len(cells))
    if cells.drop(columns=EPISODE, errors="ignore").isna().all(axis=1).any():
        return None
    return Table(cells, layout.found, layout.units)


def _layout(path: Path, encoding: str, wanted: Wanted) -> tuple[Layout, str]:
    """A code page is not marked in the file. The right one spells the headers asked for."""
    encodings = [encoding]
    if not "".join(wanted.headers.values()).isascii():
        encodings += _CODE_PAGES.split()
    layouts, errors = [], []
    for candidate in encodings:
        try:
            with path.open(encoding=candidate, errors="replace") as file:
                lines = [line.lstrip("\ufeff") for line in islice(file, HEAD)]
            if sum(line.rstrip("\0").count("\0") for line in lines[:3]) > 3:
                raise InputError("is not text. Save it as CSV, Parquet, .xlsx, .mat or .npz.")
            layouts.append((find_layout(lines, wanted), candidate))
        except InputError as error:
            errors.append(error)
        if layouts and len(layouts[-1][0].places) == len(wanted.columns):
            break
    if not layouts:
        raise errors[0]
    return max(layouts, key=lambda pair: len(pair[0].places))


class _Body:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.row = 0  # of the line last read
        self.restarts: list[int] = []
        self.emptied: list[int] = []  # rows that have cells, but nothing in them
        self.notes: list[str] = []

    def read(self, file: Iterable[str]) -> Table:
        layout, rows, parts = self.layout, self._rows(file), []
        names, places = [*layout.places], [*layout.places.values()]
        while True:
            # Flat lists, since a tuple kept for each row would set off the garbage collector.
            numbers: list[int] = []
            flat: list[str] = []
            for cells in islice(rows, _CHUNK):
                numbers.append(self.row)
                flat += map(cells.__getitem__, places)
            if not numbers:
                break
            columns = {name: flat[k :: len(names)] for k, name in enumerate(names)}
            parts.append(pd.DataFrame(columns, pd.Index(numbers), dtype="string[pyarrow]"))
        if not parts:
            raise InputError("has no data below its header.")
        table = pd.concat(parts)
        if TIME not in layout.places:  # the rows are the clock, so an empty one is a lost sample
            lost = [row for row in self.emptied if table.index[0] < row < table.index[-1]]
            table = table.reindex(table.index.union(pd.Index(lost, dtype=int)))
        return Table(table, layout.found, layout.units, self.restarts, self.notes)

    def _lines(self, file: Iterable[str]) -> Iterator[str]:
        layout, separator = self.layout, self.layout.separator
        for self.row, line in islice(enumerate(file, start=1), layout.skip, None):
            bare = line.strip().strip("\0\x1a\ufeff")
            if bare == layout.header_line:  # logs that were joined end to end
                self.restarts.append(self.row)
            elif separator != " " and separator in line and not bare.strip(separator + '" '):
                self.emptied.append(self.row)
            elif bare and not COMMENT.match(bare):
                yield " ".join(line.split()) if separator == " " else line

    def _rows(self, file: Iterable[str]) -> Iterator[list[str]]:
        layout = self.layout
        width = len(layout.headers)
        least = width if layout.separator == " " else layout.least
        short = None  # an error, unless nothing whole follows it
        reader = csv.reader(
            self._lines(file), delimiter=layout.separator, skipinitialspace=True, strict=True
        )
        last = layout.skip
        try:
            for cells in reader:
                last = self.row
                if not any(cells):
                    continue
                if len(cells) < least:
                    short = short or (self.row, len(cells))
                    continue
                if short or (len(cells) > width and any(map(str.strip, cells[width:]))):
                    row, count = short or (self.row, len(cells))
                    raise InputError(
                        f"row {row}: has {count} cell(s), and the header has {width}. Mend the "
                        "row, or put # before it. Write NaN for a missing value."
                    )
                yield cells
        except csv.Error as error:
            raise InputError(
                f"row {last + 1}: cannot be read ({error}). Mend its quotes."
            ) from None
        if short:
            if last - short[0] >= 5:
                raise InputError(
                    f"row {short[0]}: has {short[1]} cell(s), and the header has {width}. Mend "
                    "the rows from there on, or delete them."
                )
            self.notes.append(
                f"the end of the file, from row {short[0]}, is not a whole row and was left out."
            )
