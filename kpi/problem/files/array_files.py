"""A vector or matrix from a file, as any program may have saved it. Nothing is unpickled."""

import csv
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kpi.errors import InputError, at, suggest
from kpi.numerics.arrays import Array
from kpi.problem import caps
from kpi.problem.files.headers import folded, spaced_headers, split_unit
from kpi.problem.files.text import COMMENT, read_text
from kpi.problem.language.syntax import spelling

_FILE = re.compile(r"(?is).*\.(csv|tsv|txt|dat|npy|npz|mat)\s*")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?")
_MISSING = re.compile(r"(?i)[-+]?(nan|inf|infinity)|na|n/a|#.*")
_COMMENT = re.compile(rf"""["']?({COMMENT.pattern}|```|sep=.["']?$)""")
_MISTYPED = re.compile(r"(\w+ |\W)?[-+−]?[0-9]*[.,][0-9]+ ?\S*")  # as 1.5kg, which is no title
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_PLAIN = str.maketrans("−–dD", "--ee")


def is_file(given: Any) -> bool:
    return isinstance(given, str) and bool(_FILE.fullmatch(given))


def read_array(folder: Path, given: str, name: str, columns: Sequence[str] = ()) -> Array:
    """``name`` picks one of a file's arrays, and ``columns`` pick those that a header names."""
    path = folder / Path(given.strip()).expanduser()
    if not path.exists():
        path = folder / given.strip().replace("\\", "/")
    with at(given):
        binary = path.suffix.lower() in (".npy", ".npz", ".mat")
        values = _binary(path, name) if binary else _text(path, columns)
        if not values.size:
            raise InputError("holds no numbers.")
        if values.ndim > 2:
            raise InputError(f"has the shape {values.shape}. Give a vector or a matrix.")
        if not np.isfinite(values).all():
            place = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0] + 1
            raise InputError(f"entry {tuple(place.tolist())} is not finite. Give it a value.")
    return values


def _binary(path: Path, name: str) -> Array:
    try:
        size = path.stat().st_size
        caps.refuse_past(caps.ARRAY_BYTES, size, "the size in bytes", "Is this the right file?")
        array = _mat(path, name) if path.suffix.lower() == ".mat" else _numpy(path, name)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a bad file
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
        pickled = re.search("pickle|[Oo]bject", str(error))
        cause = "it holds Python objects or text" if pickled else error
        raise InputError(
            f"is not a {path.suffix} file of plain numbers ({cause}). Save it again."
        ) from None
    caps.refuse_large_array(np.prod(array.shape, dtype=float))
    array = array.toarray() if hasattr(array, "toarray") else array
    if array.dtype.kind not in "biufc" or np.iscomplex(array).any():
        raise InputError(f"holds {array.dtype}. Give real numbers.")
    return np.array(array.real if array.ndim <= 2 else array.real.squeeze(), dtype=float)


def _numpy(path: Path, name: str) -> Any:
    if not zipfile.is_zipfile(path):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        if array.offset + array.nbytes != path.stat().st_size:
            raise ValueError("it is longer than its array, as after a copy in text mode")
        return array
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        size = sum(member.file_size for member in archive.zip.infolist())
        caps.refuse_past(caps.ARRAY_BYTES, size, "the unpacked size", "Save the array alone.")
        return archive[_chosen(dict.fromkeys(archive.files), name)]


def _mat(path: Path, name: str) -> Any:
    import scipy.io

    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise InputError("is in MATLAB's format 7.3. Save it with save(file, '-v7').")
        shapes = {key: shape for key, shape, _ in scipy.io.whosmat(file)}
        key = _chosen(shapes, name)
        caps.refuse_large_array(np.prod(shapes[key], dtype=float))
        return scipy.io.loadmat(file, variable_names=[key])[key]


def _chosen(arrays: Mapping[str, Any], name: str) -> str:
    if name not in arrays and len(arrays) != 1:
        raise InputError(f"has no array named '{name}'. {suggest(name, arrays)}")
    return name if name in arrays else next(iter(arrays))


def _text(path: Path, columns: Sequence[str]) -> Array:
    text = read_text(path, caps.ARRAY_BYTES).rstrip("\0").replace("\ufeff", "")
    if not text.isascii():  # `spelling` alone would make 103 of 10³
        text = spelling(re.sub("(?<=[0-9])(?=[⁰¹²³⁴⁵⁶⁷⁸⁹])", "^", text))
    if "\0" in text:
        raise InputError("is not text. Save it as CSV, .npy or .mat.")
    every = text.split("\n")
    lines = {
        number: line
        for number, line in enumerate(every, start=1)
        if line.strip(' \t,;"') and not _COMMENT.match(line.strip())
    }
    rows = _cells(lines)
    caps.refuse_large_array(sum(map(len, rows.values())))
    headers: list[str] = []
    for number, cells in [*rows.items()]:  # a title and a header, or pandas' ",0,1,2"
        counted = cells[1:] == [*map(str, range(len(cells) - 1))] and not cells[0]
        if not counted and any(_is_number(cell) or _MISSING.fullmatch(cell) for cell in cells):
            break
        if len(cells) == len(next(reversed(rows.values()))) == 1 and _MISTYPED.fullmatch(cells[0]):
            break
        headers = rows.pop(number)
    if not rows:
        raise InputError("holds no numbers.")
    first = next(iter(rows))
    width = len(rows[first])
    unnamed = len(headers) == width - 1 > 0 or (len(headers) == width and not headers[0])
    worded = all(cells[0] and not _is_number(cells[0]) for cells in rows.values())
    labels = int(width > 1 and (unnamed or (worded and not _MISSING.fullmatch(rows[first][0]))))
    places = _named(every[: first - 1], width, columns) or range(labels, width)
    values = np.empty((len(rows), len(places)))
    for row, (number, cells) in zip(values, rows.items(), strict=True):
        if len(cells) != width:
            raise InputError(
                f"row {number} has {len(cells)} cell(s), and row {first} has {width}. Mend it, or "
                "put # before it."
            )
        for column, place in enumerate(places):
            cell = cells[place] if place < width else ""
            if not _is_number(cell):
                raise InputError(
                    f"row {number}, column {place + 1}: {cell[:40]!r} is not a number. "
                    "Every entry needs a value, written with no grouping of thousands."
                )
            row[column] = float(_plain(cell))
    # pandas heads unnamed columns with 0, 1, 2, which only decimals below tell from a start.
    counted = rows[first] == [*map(str, range(width))] and bool((values % 1).any())
    return values[1:] if counted and columns and not headers and min(values.shape) > 2 else values


def _named(above: Sequence[str], width: int, columns: Sequence[str]) -> list[int]:
    """The place of each of these columns, if a line above the numbers names them.

    That line may stand over a row of units, or behind # as NumPy writes it.
    """
    for line in reversed(above):
        for headers in _as_headers(line, width):
            if places := _places(headers, columns):
                return places
    for line in (line for line in above if not _COMMENT.match(line.strip())):
        for headers in _as_headers(line, width):
            own = [_places(headers, [name]) for name in columns]
            if any(places not in ([], [k]) for k, places in enumerate(own)):
                missing = columns[own.index(min(own))]
                raise InputError(
                    f"the header names some states, but has no one column '{missing}'."
                )
    return []


def _as_headers(line: str, width: int) -> Iterator[list[str]]:
    """The ways to read a line as headers, without their units. Row labels may have none."""
    line = line.lstrip("#%/ ")
    readings = [line.split(mark) for mark in ",;\t|" if mark in line]
    words = spaced_headers(line)
    for cells in [*readings, words] if width - 1 <= len(words) <= width else readings:
        yield [""] * (width - len(cells)) + [split_unit(cell.strip('" '))[0] for cell in cells]


def _places(headers: Sequence[str], columns: Sequence[str]) -> list[int]:
    for fold in spelling, folded:
        found, wanted = [*map(fold, headers)], [*map(fold, columns)]
        if all(found.count(name) == 1 for name in wanted) and len({*wanted}) == len(wanted):
            return [*map(found.index, wanted)]
    return []


def _cells(lines: Mapping[int, str]) -> dict[int, list[str]]:
    """The last line shows the separator. A comma that separates nothing is a decimal mark."""
    last = re.sub('"[^"]*"', "0", [*lines.values(), ""][len(lines) - 1]).strip()
    spaced = re.search(r"[0-9]\s+[-+−.0-9]", last)
    separator = next((mark for mark in ";\t|" if mark in last.rstrip(";")), " " if spaced else ",")
    rows = {}
    for number, line in lines.items():
        line = re.sub(r"\s[#%]\s.*", "", line) if _NUMBER.match(line.strip()) else line
        line = " ".join(line.split()) if separator == " " else line
        try:
            (cells,) = csv.reader([line.rstrip("; \t")], delimiter=separator, skipinitialspace=True)
        except csv.Error as error:
            raise InputError(f"row {number}: cannot be read ({error}).") from None
        rows[number] = [cell.strip() for cell in cells]
    while rows and all(len(cells) > 1 and not cells[-1] for cells in rows.values()):
        rows = {number: cells[:-1] for number, cells in rows.items()}
    numbers = [cell for cells in rows.values() for cell in cells if _is_number(cell)]
    if any("," in cell for cell in numbers) and any("." in cell for cell in numbers):
        raise InputError("has both points and commas in its numbers. Use one decimal mark.")
    if (marked := [cell for cell in numbers if "," in cell]) and all(
        map(_GROUPED.fullmatch, marked)
    ):
        raise InputError(f"in {marked[0]} the comma may group thousands. Use decimal points.")
    return rows


def _plain(cell: str) -> str:
    return cell.translate(_PLAIN).replace(",", ".")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_plain(cell)))
