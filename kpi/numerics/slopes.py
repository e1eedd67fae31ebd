"""Jacobians of a graph that has many outputs."""

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, variable


def columns(output: Node, by: Node) -> Node:
    """The Jacobian as a graph, column after column. It suits many outputs of few entries."""
    weight = variable(output.size)
    return jacobian(gradient(output, by, weight), weight)


class Slopes:
    """The Jacobian of a function by one of its arguments, as (rows, outputs, entries).

    One pass of the graph gives one row, so the graph is no larger for many outputs.
    """

    def __init__(self, function: Function, by: int = 0) -> None:
        (output,), self._by = function.outputs, by
        weight = variable(output.size)
        pulled = gradient(output, function.inputs[by], weight)
        self._pull, self._size = Function([*function.inputs, weight], pulled), output.size

    def __call__(self, *args: Array) -> Array:
        rows, size = len(args[0]), self._size
        repeated = (np.repeat(arg, size, axis=0) for arg in args)
        return self._pull(*repeated, np.tile(np.eye(size), (rows, 1))).reshape(rows, size, -1)

    def at(self, *point: Array) -> Array:
        """At one point. Where the formula is 0/0, as for v*sqrt(v^2 + w^2), this is its limit."""
        args = [part[None] for part in point]
        with np.errstate(all="ignore"):
            slopes = self(*args)[0]
            if np.isfinite(slopes).all():
                return slopes
            x = point[self._by]
            way = np.random.default_rng(0).uniform(1, 2, len(x)) * np.maximum(np.abs(x), 1e-6)
            args = [np.repeat(arg, 4, axis=0) for arg in args]
            args[self._by] = x + np.outer([1e-14, -1e-14, 1e-10, -1e-10], way)
            near, far = self(*args).reshape(2, 2, *slopes.shape)
            near, far = (np.where(np.isnan(both), both[::-1], both) for both in (near, far))
            bounded = np.abs(near).max(axis=0) <= 2 * np.abs(far).max(axis=0) + 1e-9
        return np.where(np.isfinite(slopes), slopes, np.where(bounded, near.mean(axis=0), np.inf))
