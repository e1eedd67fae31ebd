"""Parquet, NumPy and MATLAB logs to a table of cells. Nothing in them is unpickled."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from kpi.errors import InputError
from kpi.logs.reading.table import Table, Wanted
from kpi.problem.files.headers import split_unit

Columns = Iterator[tuple[str, Any]]


def read_binary_table(path: Path, wanted: Wanted) -> Table:
    try:
        columns = [*READERS[path.suffix.lower()](path)]
    except (InputError, OSError, MemoryError) as error:
        if not isinstance(error, OSError) or error.errno:
            raise
        raise _damaged(path, error) from None
    except Exception as error:  # each library has its own errors for a bad file
        raise _damaged(path, error) from None
    headers = [header for header, _ in columns]
    places = wanted.places(headers)
    for place in places.values():
        if columns[place][1] is None:
            raise InputError(
                f"column '{headers[place]}' holds Python objects, which are never unpickled. Save "
                "it with .astype(float), or with .astype(str)."
            )
    first, rows = next((headers[place], len(columns[place][1])) for place in places.values())
    for place in places.values():
        if len(columns[place][1]) != rows:
            raise InputError(
                f"column '{headers[place]}' has {len(columns[place][1])} rows, and '{first}' "
                f"has {rows}. Give every column one value for each time, or NaN where it has none."
            )
    cells = pd.DataFrame({name: columns[place][1] for name, place in places.items()})
    cells.index = pd.RangeIndex(1, rows + 1)
    found = {name: headers[place] for name, place in places.items()}
    return Table(cells, found, {name: split_unit(header)[1] for name, header in found.items()})


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"is not a readable {path.suffix} file ({error}). Save it again.")


def _parquet(path: Path) -> Columns:
    with path.open("rb") as file:
        frame = pd.read_parquet(file)
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    elif isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex) and "time" not in frame:
        frame = frame.reset_index(names="time")
    for header, column in frame.items():
        yield str(header), column.reset_index(drop=True)


def _npz(path: Path) -> Columns:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        arrays = {}
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError:  # an array of Python objects, which only unpickling could read
                yield name, None
    yield from _flattened(arrays)


def _mat(path: Path) -> Columns:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            import h5py  # format 7.3 is HDF5

            with h5py.File(file) as groups:
                content = _numeric(groups)
        else:
            content = scipy.io.loadmat(file, simplify_cells=True)
    yield from _flattened({key: item for key, item in content.items() if key[:2] != "__"})


def _numeric(group: Any) -> dict[str, Any]:
    """The structs and the arrays of numbers in a group, which holds each array transposed."""
    content: dict[str, Any] = {}
    for name, item in group.items():
        if isinstance(item, Mapping):
            if not name.startswith("#"):  # MATLAB's own bookkeeping
                content[name] = _numeric(item)
        elif item is not None and item.attrs.get("MATLAB_class") not in (b"char", "char"):
            if item.dtype.names == ("real", "imag"):
                content[name] = (item["real"] + 1j * item["imag"]).T
            elif item.dtype.kind in "biuf" and not item.attrs.get("MATLAB_empty"):
                content[name] = np.asarray(item).T
    return content


def _flattened(content: Mapping[str, Any], prefix: str = "") -> Columns:
    """A field is "struct.field", or "field" if it is the only struct; a column is "matrix.1"."""
    for name, item in content.items():
        if isinstance(item, np.ndarray) and item.dtype.names:
            item = {field: item[field] for field in item.dtype.names}
        if isinstance(item, Mapping):
            yield from _flattened(item, f"{prefix}{name}." if len(content) > 1 else prefix)
        elif isinstance(item, np.ndarray):
            array = item.squeeze().astype(item.dtype.newbyteorder("="), copy=False)
            if array.ndim == 1:
                yield prefix + name, array
            elif array.ndim == 2:
                columns = array.T if len(array) >= array.shape[1] else array
                yield from ((f"{prefix}{name}.{k}", c) for k, c in enumerate(columns, start=1))


READERS: dict[str, Callable[[Path], Columns]] = {
    ".parquet": _parquet,
    ".pq": _parquet,
    ".npz": _npz,
    ".mat": _mat,
}
