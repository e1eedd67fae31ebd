"""A plant or a state cost given as a Python function, and derivatives by differences."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array, RowFunction
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, call, total


def difference_jacobian(function: RowFunction, x: Array, scale: Array, step: float) -> Array:
    """Fourth-order central differences, with steps of ``step`` times each state's scale."""
    moves = np.diag(step * scale)

    def spread(times: int) -> Array:
        return function(x + times * moves) - function(x - times * moves)

    return (8 * spread(1) - spread(2)).T / (12 * step * scale)


def difference_hessian(function: RowFunction, x: Array, scale: Array) -> Array:
    def gradients(points: Array) -> Array:
        return np.array([difference_jacobian(function, point, scale, 1e-4) for point in points])

    hessian = difference_jacobian(gradients, x, scale, 1e-4)
    return (hessian + hessian.T) / 2


def by_rows(function: Callable[..., Any], width: int, *probes: Array) -> Callable[..., Array]:
    """Turn a function of single points into one of rows, giving (rows, width).

    Code such as ``[x[1], -np.sin(x[0]) + u[0]]`` takes all the points at once as columns,
    much faster. That way is used if it gives the same numbers on the probes.
    """

    def looped(*rows: Array) -> Array:
        values = np.empty((len(rows[0]), width))
        for index, point in enumerate(zip(*(part.copy() for part in rows), strict=True)):
            try:
                values[index] = np.ravel(function(*point))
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
    expected = looped(*probes)
    with suppress(Exception):
        if (np.abs(at_once(*probes) - expected) <= 1e-12 * np.abs(expected).max(axis=0)).all():
            return quickest
    return looped


class FunctionPlant:
    """A plant from ``dynamics(x, u)`` or ``dynamics(x, u, w)``, split by moving each input."""

    linear = False

    def __init__(
        self, dynamics: Callable[..., Any], controls: int, disturbances: int, probes: Array
    ) -> None:
        def rate(x: Array, inputs: Array) -> Any:
            u, w = inputs[:controls], inputs[controls:]
            return dynamics(x, u, w) if disturbances else dynamics(x, u)

        count = controls + disturbances
        trial = np.random.default_rng(0).uniform(-3, 3, (len(probes), count))
        self._scale = np.ptp(probes, axis=0) / 2
        self._rate = by_rows(rate, probes.shape[1], probes, trial)
        self._moves = np.vstack([np.zeros(count), np.eye(count)])
        drift, gain = self.fields(probes)
        # An input in small units moves the rate by less than the drift's round-off: move it more.
        size = np.abs(drift).max(axis=0) + np.abs(gain).max(axis=(0, 2))
        share = np.nan_to_num(np.abs(gain).max(axis=0) / size[:, None]).max(axis=0)
        self._moves /= np.where((share > 0) & (share < 1e-3), share, 1)
        drift, gain = self.fields(probes)
        miss = self._rate(probes, trial) - drift - np.einsum("rij,rj->ri", gain, trial)
        if (np.abs(miss) > 1e-8 * size).any():
            raise InputError(
                "the function is not affine in its inputs. An input may only be multiplied by a "
                "function of the states. Use 'limits' for saturation."
            )
        self.rate = Function.of(self._as_node, probes.shape[1], count)

    def _as_node(self, x: Node, inputs: Node) -> Node:
        parts = call(self._flat_fields, x / self._scale, x.size * (1 + inputs.size))
        drift, *gains = (parts[first : first + x.size] for first in range(0, parts.size, x.size))
        return total([drift, *(gain * a for gain, a in zip(gains, inputs, strict=True))])

    def _flat_fields(self, scaled: Array) -> Array:
        drift, gain = self.fields(scaled * self._scale)
        return np.hstack([drift, *gain.transpose(2, 0, 1)])

    def fields(self, x: Array) -> tuple[Array, Array]:
        moves = self._moves
        rates = self._rate(np.tile(x, (len(moves), 1)), np.repeat(moves, len(x), axis=0))
        rates = rates.reshape(len(moves), *x.shape)
        return rates[0], (rates[1:] - rates[0]).transpose(1, 2, 0) / moves.max(axis=0)

    def jacobian(self, x: Array, inputs: Array) -> Array:
        def rate(points: Array) -> Array:
            return self._rate(points, np.tile(inputs, (len(points), 1)))

        return difference_jacobian(rate, x, self._scale, 1e-4)
