"""The plant x' = F(x, u, w) as a graph, in the user's coordinates."""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import sympy

from kpi.numerics.arrays import Array, push
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, join
from kpi.numerics.slopes import Slopes, columns
from kpi.numerics.structure import degrees
from kpi.problem.language.symbols import INPUTS, STATES, from_graph, variables, written_length

_LONGEST = 1000  # operands of a rate that is written out


class Plant:
    """``rate`` takes the states, and the controls followed by the disturbances."""

    def __init__(self, rate: Function) -> None:
        self.rate = rate
        (x, a), (output,) = rate.inputs, rate.outputs
        self.gain = columns(output, a)  # n entries for each input
        self.linear = bool(degrees(output, {x: 1, a: 1}).max() <= 1)
        self._fixed_gain = self.linear or not degrees(self.gain, {x: 1}).any()
        self._about = np.zeros(a.size)
        # An input is affine if it is only multiplied by a function of the states.
        self.affine = np.full(a.size, degrees(output, {a: 1}).max() <= 1)
        if not self.affine.all():
            mixed = degrees(self.gain, {a: 1}).reshape(a.size, x.size).any(axis=1)
            alone = np.array([degrees(output, {a: one}).max() <= 1 for one in np.eye(a.size)])
            self.affine = alone & ~mixed

    def about(self, trim: Array) -> Self:
        """The same plant, whose `fields` are its tangent at this trim."""
        plant = copy(self)
        plant._about = np.where(self.affine, 0, np.r_[trim, np.zeros(len(self.affine) - len(trim))])
        return plant

    def fields(self, x: Array) -> tuple[Array, Array]:
        """The drift, (rows, n), and the gain, which is one (n, inputs) matrix if it can be."""
        inputs = np.broadcast_to(self._about, (len(x), len(self._about)))
        if self._fixed_gain and len(x):
            drift = self.rate(x, inputs)
            gain = self._both(x[:1], inputs[:1])[1].reshape(-1, x.shape[1]).T
        else:
            drift, gain = self._both(x, inputs)
            gain = gain.reshape(*inputs.shape, x.shape[1]).mT
        return (drift - push(gain, inputs) if self._about.any() else drift), gain

    def jacobian(self, x: Array, inputs: Array) -> Array:
        return self._slopes.at(x, inputs)

    def written(self, node: Node) -> list[sympy.Expr]:
        """A part of the graph in the symbols x0, x1, ... and a0, a1, ..."""
        pairs = zip(self.rate.inputs, (STATES, INPUTS), strict=True)
        return from_graph(node, {whole: variables(prefix, whole.size) for whole, prefix in pairs})

    @cached_property
    def rates(self) -> tuple[sympy.Expr, ...]:
        """Each rate written out, or as f(x0, x1, ...) where it cannot be or is too long."""
        (rates,) = self.rate.outputs
        unknown = sympy.Function("f")(*self.written(join(self.rate.inputs)))
        if written_length(rates) <= _LONGEST:
            return tuple(self.written(rates))
        return tuple(
            self.written(r)[0] if written_length(r) <= _LONGEST else unknown for r in rates
        )

    @cached_property
    def _both(self) -> Function:
        return Function(self.rate.inputs, (*self.rate.outputs, self.gain))

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes(self.rate)
