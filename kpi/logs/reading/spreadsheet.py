"""The sheets of a workbook as lines of text, which then read as any text log does."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook

from kpi.errors import InputError, at
from kpi.logs.reading.layout import HEAD, find_layout
from kpi.logs.reading.table import Table, Wanted
from kpi.logs.reading.text_table import read_body

SUFFIXES = ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"


def read_sheets(path: Path, wanted: Wanted) -> list[Table]:
    """Every sheet that has the columns. Notes name the others."""
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
            sheets = {
                name: [*map(_line, book.get_sheet_by_name(name).to_python(skip_empty_area=False))]
                for name in book.sheet_names
            }
    except CalamineError as error:
        raise InputError(
            f"is not a readable {path.suffix} file ({error}). Save it again."
        ) from None
    sheets = {name: lines for name, lines in sheets.items() if lines}
    tables, errors = [], {}
    for name, lines in sheets.items():
        try:
            layout = find_layout(lines[:HEAD], wanted)
        except InputError as error:
            errors[name] = error
            continue
        with at(f"sheet '{name}'"):
            tables.append(replace(read_body(lines, layout), sheet=name * (len(sheets) > 1)))
    if not tables:
        if not errors:
            raise InputError("is empty.")
        longest = max(errors, key=lambda name: len(sheets[name]))
        raise InputError(f"sheet '{longest}': {errors[longest]}")
    tables[0].notes.extend(f"sheet '{name}' lacks the columns and was left out." for name in errors)
    return tables


def _line(cells: Iterable[object]) -> str:
    return "\t".join(map(_text, cells)) + "\n"


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return " ".join(cell.replace('"', "'").split())
    if isinstance(cell, bool):
        return str(int(cell))
    return str(cell).removesuffix(".0")
