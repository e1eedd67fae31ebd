"""The plant x' = F(x, u, w) as a graph, in the user's coordinates, and its checks."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import sympy

from kpi.errors import InputError
from kpi.numerics.arrays import Array, push
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, apply, join
from kpi.numerics.slopes import Slopes, columns
from kpi.numerics.structure import degrees
from kpi.problem.language.symbols import INPUTS, STATES, from_graph, variables, written_length
from kpi.problem.names import point_text

_LONGEST = 1000  # operands of a rate that is written out
_NUDGES = 1e-7, 1e-10  # of a control: a rate that changes as much under both has a jump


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


def check_finite(plant: Plant, states: Sequence[str], probes: Array, inputs: Array) -> None:
    finite = np.isfinite(plant.rate(probes, np.tile(inputs, (len(probes), 1))))
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"dynamics.{states[column]}: not finite at {point_text(states, probes[row])}, which "
            "is in the region. Shrink the region, or mend the equation."
        )


def refuse_jumps(plant: Plant, names: Sequence[str], probes: Array, resting: Array) -> None:
    """A rate that jumps as a control passes its trim, where any loop would chatter for ever.

    ``names`` are those of the states and then the controls. The first probe is the equilibrium.
    """
    n = probes.shape[1]
    size = np.abs(plant.rate(probes, np.tile(resting, (len(probes), 1)))).max(axis=0)
    for k in np.flatnonzero(~plant.affine[: len(names) - n]):
        steps = np.outer(_NUDGES, np.eye(len(resting))[k]) * (abs(resting[k]) or 1)
        above, below = (plant.rate(probes[[0, 0]], resting + s) for s in (steps, -steps))
        wide, narrow = np.abs(above - below)
        if (jumps := narrow > np.maximum(0.9 * wide, 1e-9 * size)).any():
            raise InputError(
                f"dynamics.{names[jumps.argmax()]}: jumps as {names[n + k]} passes its trim "
                f"{resting[k]:g}, so the control would chatter. Smooth the jump, as with tanh."
            )


def refuse_poles(plant: Plant, names: Sequence[str], probes: Array, inputs: Array) -> None:
    """A denominator that changes sign has a zero that no sample would hit.

    ``names`` are those of the states and then the inputs, of which each probe has its own.
    """
    divisors = [*dict.fromkeys(_divisors(plant.rate))]
    values = Function(plant.rate.inputs, join(part for _, part in divisors))(probes, inputs)
    owners = [pair for pair in divisors for _ in range(pair[1].size)]
    for (node, divisor), column in zip(owners, values.T, strict=True):
        if column.min() < 0 < column.max():
            state = names[int(degrees(plant.rate.outputs[0], {node: 1}).argmax())]
            point = np.hstack([probes, inputs])[np.argmin(np.abs(column))]
            by_input = degrees(divisor, {plant.rate.inputs[1]: 1}).any()
            shown = slice(None if by_input else probes.shape[1])
            mend = "Give limits that leave this out" if by_input else "Shrink the region"
            raise InputError(
                f"dynamics.{state}: not finite in the region, since it divides by zero near "
                f"{point_text(names[shown], point[shown])}. {mend}, or mend the equation."
            )


def _divisors(rate: Function) -> Iterator[tuple[Node, Node]]:
    """Each node that divides, with each factor that it divides by."""
    for node in rate.nodes:
        if node.op == "tan":
            yield node, apply("cos", *node.args)
        factors = {node.args[1]: None} if node.op == "divide" else {}
        while factors:
            factor, _ = factors.popitem()
            if factor.op == "multiply":
                factors |= dict.fromkeys(factor.args)
            else:
                yield node, factor
