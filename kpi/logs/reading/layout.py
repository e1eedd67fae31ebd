"""Where the header of a text log is, and what separates its cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import median_high

from kpi.errors import InputError
from kpi.logs.reading.table import Wanted
from kpi.logs.recipe import EPISODE, SECONDS, TIME
from kpi.problem.files.headers import spaced_headers, split_unit
from kpi.problem.files.text import COMMENT

HEAD = 500  # lines in which the header is looked for
_SEPARATORS = "\t;,| "
_STARTS_AS_NUMBER = re.compile(r"\s*\"?\s*[-+−]?[.,]?\d")
_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class Layout:
    separator: str  # a space stands for any run of blanks
    headers: list[str]
    places: dict[str, int]
    units: dict[str, str]
    header_line: str | None
    skip: int  # lines before the data
    least: int  # cells in a row; only notes at its end may be left off

    @property
    def found(self) -> dict[str, str]:
        """The header of each name's column."""
        return {name: self.headers[place] for name, place in self.places.items()}


def find_layout(lines: Sequence[str], wanted: Wanted) -> Layout:
    """From the first lines of a file."""
    if not wanted.required:
        return _by_number(lines, wanted)
    index, readings = _header(lines, wanted)
    try:
        readings = sorted(readings, key=lambda cells: len(cells) <= _last(wanted))
        wanted.places(readings[0])
    except InputError as error:
        raise InputError(f"row {index + 1}: {error}") from None
    below = [(k, line) for k, line in enumerate(lines) if k > index and _holds_cells(line)]
    if not below:
        raise InputError(f"has no data below its header in row {index + 1}.")
    return _below_header(lines, index, *_agreeing(readings, below), wanted)


def _below_header(
    lines: Sequence[str], index: int, separator: str, headers: list[str], wanted: Wanted
) -> Layout:
    below = [(k, line) for k, line in enumerate(lines) if k > index and _holds_cells(line)]
    places = wanted.places(headers)
    units = {name: split_unit(headers[place])[1] for name, place in places.items()}
    skip = index + 1
    for number, line in below[:2]:
        cells = split(line, separator)
        if not _is_units(cells, places):
            break
        skip = number + 1
        for name, place in places.items():
            if place < len(cells) and (separator != " " or len(cells) == len(headers)):
                units[name] = units[name] or cells[place].strip("[]()-= ")
    first = next((split(line, separator) for number, line in below if number >= skip), [])
    numeric = [k for k, cell in enumerate(first[: len(headers)]) if _NUMBER.fullmatch(cell)]
    least = 1 + max([*places.values(), *numeric])
    return Layout(separator, headers, places, units, lines[index].strip(), skip, least)


def _by_number(lines: Sequence[str], wanted: Wanted) -> Layout:
    """Where the columns are asked for by number, the data shows the layout. A header may lack."""
    filled = [(k, line) for k, line in enumerate(lines) if _holds_cells(line)]
    if not filled:
        raise InputError("is empty.")

    def numbers(separator: str) -> float:
        rows = [split(line, separator) for _, line in filled[-50:]]
        cells = [cell for row in rows for cell in row if cell]
        wide = median_high(map(len, rows)) > _last(wanted)
        return wide + sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) / max(len(cells), 1)

    separator = max(_SEPARATORS, key=numbers)
    rows = [(k, split(line, separator)) for k, line in filled]
    width = median_high(len(cells) for _, cells in rows[-50:])
    counted = [str(k + 1) for k in range(width)]
    own = wanted.places(counted).items()
    rows = [(k, cells) for k, cells in rows if len(cells) > _last(wanted)]
    values = [place for name, place in own if name != EPISODE]
    for first, cells in rows:
        # NumPy's arrays become frames with the headers 0, 1, 2 and so on.
        unnamed = first == rows[0][0] and [*filter(None, cells)] in (
            [str(k) for k in range(size)] for size in (width - 1, width) if size > 2
        )
        if not unnamed and any(_NUMBER.fullmatch(cells[place]) for place in values):
            break
    else:
        raise InputError("has no numbers in the columns that data.columns asks for.")
    above = [
        (k, cells) for k in range(first) for cells in _readings(lines[k]) if len(cells) == width
    ]
    if above:

        def likely(line: tuple[int, list[str]]) -> tuple[int, bool, bool, int]:
            """The header is the nearest line that is no row of units."""
            index, cells = line
            units = cells[wanted.numbered.get(TIME, 0)].strip("[]() ").casefold() in SECONDS
            return len(wanted.matches(cells)), not units, not _marked(lines[index]), index

        index, headers = max(above, key=likely)
        layout = _below_header(lines, index, separator, headers, wanted)
        return replace(layout, skip=first)
    places = dict(own)
    return Layout(separator, counted, places, {}, None, first, 1 + max(places.values()))


def _last(wanted: Wanted) -> int:
    return max(wanted.numbered.values(), default=0)


def split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line.rstrip("\n")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _holds_cells(line: str) -> bool:
    return bool(line.strip(_SEPARATORS + '"\n')) and not _marked(line)


def _readings(line: str) -> Iterator[list[str]]:
    """The ways to read a line as a header. A leading # may mark it, or may name an index."""
    for text in dict.fromkeys([line.lstrip().lstrip("#%/") if _marked(line) else line, line]):
        for separator in _SEPARATORS[:-1]:
            yield split(text, separator)
        yield spaced_headers(text)
        yield re.split(r"\s{2,}", text.strip())


def _marked(line: str) -> bool:
    return bool(COMMENT.match(line))


def _header(lines: Sequence[str], wanted: Wanted) -> tuple[int, list[list[str]]]:
    """The line with the most names, and its best readings. A title may hold them too."""
    best: tuple[int, int, list[list[str]]] = (0, -1, [])
    for index, line in enumerate(lines):
        complete = best[0] >= len(wanted.required)
        if complete and _STARTS_AS_NUMBER.match(line):
            break
        if not line.strip():
            continue
        scored = [(len(wanted.matches(cells)), cells) for cells in _readings(line)]
        score = max(count for count, _ in scored)
        # Of equals, a later line wins, unless it is a comment below a plain header.
        later = score == best[0] > 0 and line.strip() != lines[best[1]].strip()
        if score > best[0] or (later and _wins(lines, best[1], index)):
            best = score, index, [cells for count, cells in scored if count == score]
    if best[0]:
        return best[1], best[2]
    first = next((line.strip() for line in lines if line.strip()), None)
    if first is None:
        raise InputError("is empty.")
    raise InputError(
        f"has no header with the columns {', '.join(wanted.required)}. It begins "
        f"{first[:80]!r}. Set data.time and data.columns to the headers, or to the columns' "
        "numbers, counted from 1."
    )


def _wins(lines: Sequence[str], earlier: int, later: int) -> bool:
    data_between = any(_STARTS_AS_NUMBER.match(line) for line in lines[earlier + 1 : later])
    return not data_between and (_marked(lines[earlier]) or not _marked(lines[later]))


def _agreeing(readings: list[list[str]], below: list[tuple[int, str]]) -> tuple[str, list[str]]:
    """The separator that gives the data as many cells as the header has names.

    It is found from the data, since a header behind # is often typed with another.
    """
    sample = [line for _, line in below[:50]]
    best: tuple[float, str, list[str]] = (0, "", [])
    for separator in _SEPARATORS:
        rows = [split(line, separator) for line in sample]
        for headers in map(list, dict.fromkeys(map(tuple, readings))):
            width = len(_trimmed(headers))
            fitting = [row for row in rows if len(_trimmed(row)) <= width <= len(row)]
            score = sum(1 + sum(bool(_NUMBER.fullmatch(cell)) for cell in row) for row in fitting)
            # R leaves its row numbers without a header.
            counted = [row[:1] for row in rows] == [[str(k + 1)] for k in range(len(rows))]
            if counted and all(len(_trimmed(row)) == width + 1 for row in rows):
                return separator, ["", *headers]
            if score > best[0]:
                best = score, separator, headers
    if best[0]:
        return best[1], best[2]
    for separator in _SEPARATORS[:-1]:  # a last column of notes may be left off every row
        if all(1 < len(split(line, separator)) <= len(readings[0]) for line in sample):
            return separator, readings[0]
    number, line = below[0]
    raise InputError(
        f"row {number + 1}: {line.strip()[:80]!r} does not have one cell for each of the "
        f"{len(readings[0])} names in the header. Separate cells with semicolons or tabs if "
        "they hold commas or spaces."
    )


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _is_units(cells: list[str], places: dict[str, int]) -> bool:
    own = {name: cells[place] for name, place in places.items() if place < len(cells)}
    numbers = [cell for cell in own.values() if _NUMBER.fullmatch(cell) and cell != "1"]
    wordless = all(cell.casefold() in ("nan", "na", "", "1") for cell in own.values())
    return not (numbers or wordless or re.search(r"\d", own.get(TIME, "")))
