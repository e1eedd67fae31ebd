"""The array type of the library. Samples are rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
RowFunction = Callable[[Array], Array]


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def dots(a: Array, b: Array) -> Array:
    """The inner product of each row of ``a`` with the same row of ``b``."""
    return np.einsum("ij,ij->i", a, b)


def principal_axes(matrix: Array, floor: float) -> tuple[Array, Array]:
    """Of a semidefinite matrix: its eigenvectors as columns, and the roots of its eigenvalues,
    none of which counts for less than ``floor`` times the largest.
    """
    sizes, axes = np.linalg.eigh(matrix)
    return axes, np.sqrt(np.maximum(sizes, floor * sizes[-1]))


def times(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix``, stored by columns.

    Rollouts work on hundreds of rows of a few numbers. NumPy is several times faster on these
    when every operand keeps a column, and not a row, together in memory.
    """
    return np.dot(matrix.T, rows.T).T


def push(gain: Array, inputs: Array) -> Array:
    """The velocity that each row of inputs adds. A gain may be one matrix for all rows."""
    return times(inputs, gain.T) if gain.ndim == 2 else np.einsum("rij,rj->ri", gain, inputs)


def pull(gain: Array, slope: Array) -> Array:
    """The rate of a function along each input's field, from its gradient: K_g V and K_h V."""
    return times(slope, gain) if gain.ndim == 2 else np.einsum("rij,ri->rj", gain, slope)
