"""V as a cubic spline on a grid: V = knee * sinh(S / knee), with S a sum of B-splines.

S is V itself near rest, and its logarithm where V is large, so a steep V needs no more nodes. It
has two continuous derivatives.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, FiniteFloat

from kpi.bases.base import Basis
from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.graph import Node, lookup, total
from kpi.numerics.spline import Axis
from kpi.problem import caps
from kpi.problem.model import Model
from kpi.problem.schema import Keys

LEAST_NODES = 7


class _Record(Keys):
    grid: int
    nodes: list[Annotated[list[FiniteFloat], Field(min_length=4, max_length=caps.GRID_SIDE)]]
    knee: Annotated[FiniteFloat, Field(gt=0)]


class Grid(Basis):
    """There is a coefficient for each node, with the last state running fastest."""

    KEYS = {"grid": LEAST_NODES}

    def __init__(self, problem: Model, nodes: Sequence[Array], knee: float) -> None:
        self.axes = [Axis(*pair) for pair in zip(nodes, problem.frame.periods, strict=True)]
        self.n, self.shape, self.knee = len(nodes), tuple(map(len, nodes)), knee
        self.size = math.prod(self.shape)

    @classmethod
    def size_for(cls, problem: Model, setting: Any) -> int:
        size, mend = setting["grid"] ** len(problem.states), "Use fewer, or another basis."
        caps.refuse_past(caps.GRID_SIDE, setting["grid"], "the number of nodes a state", mend)
        caps.refuse_past(caps.GRID_NODES, size, "the number of nodes", mend)
        return int(size)

    @classmethod
    def from_record(cls, problem: Model, record: Mapping[str, Any]) -> Self:
        keys, periods = _Record.checked(record), problem.frame.periods
        nodes, size = [*map(np.array, keys.nodes)], math.prod(map(len, keys.nodes))
        caps.refuse_past(2 * caps.GRID_NODES, size, "the number of nodes", "")
        if len(nodes) != len(periods) or any(
            np.diff(axis).min() <= 0 or np.ptp(axis) >= (period or np.inf)
            for axis, period in zip(nodes, periods, strict=True)
        ):
            raise InputError("each state needs nodes that rise, and within one turn for an angle.")
        return cls(problem, nodes, keys.knee)

    def record(self) -> dict[str, Any]:
        nodes = [axis.nodes.tolist() for axis in self.axes]
        return {
            "grid": math.floor(self.size ** (1 / self.n) + 1e-9),
            "nodes": nodes,
            "knee": self.knee,
        }

    def fitted(self, values: Array, curvature: Array | None) -> Array:
        """The coefficients for these values at the nodes.

        Those around the equilibrium are moved, so that V has no value and no slope there, and
        has the Hessian ``curvature`` if that is given.
        """
        table = self.knee * np.arcsinh(values.reshape(self.shape) / self.knee)
        for axis in self.axes:
            table = np.moveaxis(axis.fitted(table), 0, -1)
        highest, at_rest = 1 + (curvature is not None), [axis.at_zero() for axis in self.axes]
        near = [np.flatnonzero(weights.any(axis=0)) for weights in at_rest]
        rows, wanted = [], []
        for order in (k for k in product(range(3), repeat=self.n) if sum(k) <= highest):
            factors = [weights[k, on] for weights, k, on in zip(at_rest, order, near, strict=True)]
            rows.append(reduce(np.kron, factors))
            pair = tuple(np.repeat(np.arange(self.n), order))
            wanted.append(0.0 if curvature is None or len(pair) < 2 else curvature[pair])
        block = table[np.ix_(*near)]
        change = np.linalg.lstsq(np.array(rows), np.array(wanted) - np.dot(rows, block.ravel()))[0]
        table[np.ix_(*near)] = block + change.reshape(block.shape)
        return table.ravel()

    def table(self, coefficients: Array) -> Array:
        """Those of every B-spline, with an axis for each state."""
        table = coefficients.reshape(self.shape)
        for axis in self.axes:
            table = np.moveaxis(axis.padded(table), 0, -1)
        return table

    def value(self, z: Node, coefficients: Array) -> Node:
        table = self.table(coefficients)
        strides = [math.prod(table.shape[i + 1 :]) for i in range(self.n)]
        firsts, weights = zip(*map(Axis.weights, self.axes, z), strict=True)
        corner = total([first * stride for first, stride in zip(firsts, strides, strict=True)])
        near = lookup(
            table.ravel(), corner + np.array([*product(range(4), repeat=self.n)]) @ strides
        )
        for weight in weights:
            part = near.size // 4
            near = total([near[k * part : (k + 1) * part] * weight[k] for k in range(4)])
        return self.knee * np.sinh(near / self.knee)

    def terms(self) -> dict[str, float]:
        places = product(*(map(str, range(1, count + 1)) for count in self.shape))
        return {f"grid[{','.join(place)}]": 1.0 for place in places}

    def summary(self) -> str:
        return f"(a cubic spline through {' x '.join(map(str, self.shape))} nodes)"
