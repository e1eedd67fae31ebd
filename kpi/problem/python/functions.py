"""A plant or a cost given as a Python function: traced if it can be, and else called back."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, call, join, total
from kpi.problem.probes import and_beyond
from kpi.problem.python.tracing import trace


def as_graph(function: Callable[..., Any], width: int, *probes: Array) -> Function:
    """``function`` takes the states and perhaps the inputs, of which ``probes`` holds rows."""
    sizes = [part.shape[1] for part in probes]
    looped, quickest = _by_rows(function, width, *probes)
    rows, wider = looped, [*map(and_beyond, probes)]
    with suppress(Exception):  # the function may raise anything, beyond the region or when traced
        expected = looped(*wider)
        with suppress(Exception):
            traced = Function.of(lambda *args: trace(function, *args), *sizes)
            if _agree(traced(*wider), expected):
                return traced
        rows = quickest if _agree(quickest(*wider), expected) else looped
    if len(probes) == 2 and (split := _affine(rows, width, *probes)):
        return split
    scale = np.concatenate([np.ptp(part, axis=0) / 2 for part in probes])

    def scaled(points: Array) -> Array:
        return rows(*np.split(points * scale, sizes[:-1], axis=1))

    return Function.of(lambda *args: call(scaled, join(args) / scale, width), *sizes)


def _agree(values: Array, expected: Array) -> bool:
    known = np.isfinite(expected)
    if values.shape != expected.shape or (np.isfinite(values) != known).any():
        return False
    usual = np.median(np.abs(np.where(known, expected, 0)), axis=0)
    return bool((np.abs(values - expected) <= 1e-11 * (np.abs(expected) + usual))[known].all())


def _affine(rate: Callable[..., Array], width: int, x: Array, trial: Array) -> Function | None:
    """The function as f(x) + g(x)a, found by moving each input, if that is what it is."""
    scale, count = np.ptp(x, axis=0) / 2, trial.shape[1]
    moves = np.vstack([np.zeros(count), np.eye(count)])

    def fields(scaled: Array) -> Array:
        """For each row, the drift and then each input's gain."""
        points = np.tile(scaled * scale, (len(moves), 1)), np.repeat(moves, len(scaled), axis=0)
        drift, *moved = rate(*points).reshape(len(moves), len(scaled), width)
        steps = zip(moved, moves.max(axis=0), strict=True)
        return np.hstack([drift, *((pushed - drift) / step for pushed, step in steps)])

    def split(x: Node, inputs: Node) -> Node:
        parts = call(fields, x / scale, width * (1 + count))
        drift, *gains = (parts[first : first + width] for first in range(0, parts.size, width))
        return total([drift, *(gain * a for gain, a in zip(gains, inputs, strict=True))])

    sizes = np.nan_to_num(np.abs(fields(x / scale))).max(axis=0).reshape(1 + count, width)
    size = sizes[0] + sizes[1:].max(axis=0)
    # An input in small units moves the rate by less than the drift's round-off: move it more.
    share = np.nan_to_num(sizes[1:] / size).max(axis=1)
    moves /= np.where((share > 0) & (share < 1e-3), share, 1)
    function = Function.of(split, x.shape[1], count)
    expected = rate(x, trial)
    close = np.abs(function(x, trial) - expected) <= 1e-8 * (size + np.abs(expected))
    return function if (close == np.isfinite(expected)).all() else None


def _by_rows(function: Callable[..., Any], width: int, *probes: Array) -> tuple[Any, Any]:
    """Two ways to make a function of single points one of rows, giving (rows, width).

    The first calls it for each point. The second, which is much faster, gives it all the points
    as columns, and is right only for code such as ``[x[1], -np.sin(x[0]) + u[0]]``.
    """

    def looped(*rows: Array) -> Array:
        values = np.empty((len(rows[0]), width))
        for index, point in enumerate(zip(*(part.copy() for part in rows), strict=True)):
            try:
                result = function(*point)
                values[index] = result if flat else np.ravel(result)
            except (ArithmeticError, ValueError):  # how the math module says "not finite"
                values[index] = np.nan
        return values

    def at_once(*rows: Array) -> Array:
        result = function(*(part.T.copy() for part in rows))
        columns = np.empty((width, len(rows[0])))
        parts = [result] if width == 1 and np.shape(result) == (len(rows[0]),) else result
        for column, part in zip(columns, parts, strict=True):
            column[:] = part
        return columns.T

    def quickest(*rows: Array) -> Array:
        try:
            return at_once(*rows)
        except (ArithmeticError, ValueError):  # as from a table, for one point beyond its end
            return looped(*rows)

    try:
        first = np.asarray(function(*(part[0].copy() for part in probes)), dtype=float)
    except Exception as error:
        raise InputError(f"the function fails at the equilibrium with {error!r}.") from error
    if first.size != width:
        raise InputError(f"the function returns {first.size} numbers. It must return {width}.")
    flat = first.ndim < 2  # and then no call need be spent on flattening
    return looped, quickest
