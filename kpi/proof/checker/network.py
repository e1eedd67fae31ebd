"""The slope of the network in a basis of directions, without the growth of errors by layer.

A bound on an error that passes through a layer grows by the sum of the weights' sizes, and ten
orders are lost in all. So each error keeps its sign: it is a column of a matrix, which the layers
multiply as they do the models. A value is then its model plus columns @ e, for some |e| <= 1.
"""

from typing import Any

import numpy as np
from flint import arb_mat, ctx

from kpi.bases.directions import Directions
from kpi.numerics.arrays import Array
from kpi.numerics.graph import Node
from kpi.proof.checker.space import product_tables
from kpi.proof.checker.taylor import EPS, Taylor, entrywise, up


class Network:
    """From c, to the gradient of the sum of weights * b(c)^2, where b is the bend in its unit."""

    def __init__(self, basis: Directions, weights: Array) -> None:
        self.basis, self.weights = basis, weights
        # Each layer is taken about an input near its rest, so that its long sums round little.
        self._rests, x = list[tuple[Array, Array, Array]](), np.zeros((len(weights), 1))
        for layer in basis.layers:
            with ctx.workprec(200):
                balls = (arb_mat(layer.tolist()) * arb_mat([*x.tolist(), [1]])).entries()
            a, radius = np.array([[[float(b.mid())], [float(b.rad())]] for b in balls]).swapaxes(
                0, 1
            )
            self._rests.append((x, a, up(radius + EPS * np.abs(a))))
            x = _ramp(a)

    def __call__(self, c: Taylor) -> tuple[Taylor, float]:
        """It also gives about the seconds that this took."""
        basis, none = self.basis, np.zeros((c.error.shape[1], len(c), 0))
        x, columns, rises = c, none, [c.constant(np.ones((len(c), 1)))]
        for layer, (rest, *there) in zip(basis.layers, self._rests, strict=True):
            a, columns = _through(layer[:, :-1], x - rest, rises[-1], columns)
            a = a + c.constant(*there)
            if len(rises) < len(basis.layers):
                # By the mean value theorem, ramp(a + d) = ramp(a) + rise d. Since the rise's own
                # slope is at most 1, this model holds it anywhere from a to a + d.
                x = entrywise(_ramp, a)
                rises.append(entrywise(_rise, a).widened(_size(columns)))
        bend = a.widened(_size(columns)) + c - basis.value_at_rest[:, None]
        seed = (bend - basis.slope_at_rest @ c) * (2 * self.weights[:, None])

        back, columns = _through(basis.layers[-1][:, :-1].T, seed, rises[0], none)
        for layer, rise in zip(basis.layers[-2::-1], rises[:0:-1], strict=True):
            back, columns = _through(layer[:, :-1].T, back * rise, rise, columns)
        slope = back.widened(_size(columns)) + seed - basis.slope_at_rest.T @ seed

        counts, tables, _, pairs = product_tables(c.space)
        units, order = sum(map(len, basis.layers)), c.space.order
        each = 2e-8 * counts[-1] + 1e-10 * (2 * order + 3) * (len(pairs) - tables[-1, -1, 1])
        return slope, 6e-3 + units * c.error.shape[1] * (2e-6 + each)


def _ramp(a: Any) -> Any:
    return a + np.sqrt(1 + a * a)


def _rise(a: Node) -> Node:
    return 1 + a / np.sqrt(1 + a * a)


def _size(columns: Array) -> Array:
    """From (boxes, entries, errors), the most that they add to each entry of each box."""
    return up(np.abs(columns).sum(axis=2).T)


def _through(matrix: Array, x: Taylor, rise: Taylor, columns: Array) -> tuple[Taylor, Array]:
    """matrix @ (x + rise * columns @ e). The error of x, and the rise's spread, are new columns."""
    middle = rise.terms[0]
    own = up(x.error + (rise.radius() + EPS * np.abs(middle)) * _size(columns))
    columns = np.dstack([columns * middle.T[..., None], own.T[..., None] * np.eye(len(x))])
    rounding = (len(x) + 1) * EPS * (np.abs(matrix) @ _size(columns))
    return (matrix @ Taylor(x.space, x.terms, 0 * own)).widened(rounding), matrix @ columns
