"""Dry friction: a term in sign(s) that pushes s back to zero from both sides.

At s = 0 the sign takes whatever value in [-1, 1] holds s there, so the plant sticks until the
other forces exceed the friction. That is Filippov's solution. `sticking` gives it as a continuous
equation that an implicit integrator takes in long strides. A stuck plant never reaches its
equilibrium and has no finite cost, so the solvers work on `smooth` instead.
"""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.arrays import Array, dots
from kpi.numerics.derivatives import gradient
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, clip, depends, join, rebuilt, variable, where

_WIDTH = 0.1  # of the range of s, over which the smooth sign turns
_CAPTURE = 1e-4  # the time in which a sticking s dies out, over that in which it crosses its range
_SWEEPS = 12  # of Gauss and Seidel's method, where several contacts stick at once
_ONE = np.ones(1)


class Friction:
    def __init__(self, opened: Function, slips: Function, probes: Array, inputs: Array) -> None:
        """``opened`` takes the signs as a third argument, and ``slips`` gives what is in them."""
        self._opened, self.slips = opened, slips
        z = opened.inputs[0]
        self._rates = [
            Function(opened.inputs, gradient(slip, z) @ opened.outputs[0]) for slip in slips(z)
        ]
        values = slips(probes)
        self._ranges = np.nanmax(np.abs(values), axis=0)
        speeds = [np.nanmax(np.abs(rate(probes, inputs, np.sign(values)))) for rate in self._rates]
        self._speeds = np.array(speeds)
        self._at_rest = np.abs(slips(0 * probes[:1])[0])
        self.at_rest = self._at_rest <= 1e-9 * self._ranges  # the contacts that do not slide there

    @classmethod
    def find(cls, velocity: Function, probes: Array, inputs: Array) -> Self | None:
        """None if no sign in the plant can hold its own argument at zero."""
        z, a = velocity.inputs
        jumps = [node for node in velocity.nodes if node.op == "sign" and not depends(node, a)]
        if not jumps:
            return None
        slips, signs = join(node.args[0] for node in jumps), variable(sum(n.size for n in jumps))
        ends = np.cumsum([node.size for node in jumps])
        new = {node: signs[end - node.size : end] for node, end in zip(jumps, ends, strict=True)}
        for node in velocity.nodes:
            if node.args and node not in new:
                new[node] = rebuilt(node, tuple(new.get(arg, arg) for arg in node.args))
        opened = Function([z, a, signs], new[velocity.outputs[0]])
        with np.errstate(all="ignore"):
            every = cls(opened, Function([z], slips), probes, inputs)
            grips = np.flatnonzero([every._grips(j, probes, inputs) for j in range(slips.size)])
            if not len(grips):
                return None
            own = variable(len(grips))
            merged = [*np.sign(slips)]
            for index, sign in zip(grips, own, strict=True):
                merged[index] = sign
            opened = Function([z, a, own], opened(z, a, join(merged)))
            return cls(opened, Function([z], slips[grips]), probes, inputs)

    def _grips(self, j: int, z: Array, inputs: Array) -> bool:
        variables = self.slips.inputs
        slip = self.slips.outputs[0][j]
        local = Function(variables, (slip, gradient(slip, variables[0])))
        for _ in range(6):  # Newton's method, onto the surface
            value, slope = local(z)
            z = z - slope * value / dots(slope, slope)[:, None]
        values, own = self.slips(z), np.arange(len(self._rates)) == j
        back, forth = (
            self._rates[j](z, inputs, np.where(own, s, np.sign(values))) for s in (-1, 1)
        )
        there = np.abs(values[:, j]) < 1e-12 * self._ranges[j]
        return bool(((back - forth)[there] > 1e-5 * self._speeds[j]).any())

    def holds(self, z: Array) -> NDArray[np.bool_]:
        """Where some contact that does not slide at rest does not slide either."""
        return (self.at_rest & (np.abs(self.slips(z)) < _CAPTURE * self._ranges)).any(axis=1)

    def smooth(self, z: Node, inputs: Node) -> Node:
        """The same as the plant wherever every contact slides briskly, and near a sliding rest."""
        width = _WIDTH * self._ranges
        width = np.where(self.at_rest, width, np.minimum(width, self._at_rest / 2))
        share = clip(self.slips(z) / width, -_ONE, _ONE)
        return self._opened(z, inputs, share * (1.5 - 0.5 * share * share))

    def sticking(self, z: Node, inputs: Node) -> Node:
        """Each sign is the nearest in [-1, 1] to the one that makes its s die out at once."""
        return self._held(z, inputs, self.slips(z))

    def speed(self, z: Node, inputs: Node) -> Node:
        """Zero for a plant that is stuck, though an integrator leaves it a little slip."""
        slips = self.slips(z)
        left = where(abs(slips) - _CAPTURE / 10 * self._ranges, slips, 0)
        return abs(self._held(z, inputs, left)).max()

    def _held(self, z: Node, inputs: Node, slips: Node) -> Node:
        count, decays = len(self._rates), self._speeds / (_CAPTURE * self._ranges)
        # Each s' is its value with no friction, less a row of grips times the signs.
        free = [rate(z, inputs, np.zeros(count)) for rate in self._rates]
        grips = [
            join(level - rate(z, inputs, unit) for unit in np.eye(count))
            for level, rate in zip(free, self._rates, strict=True)
        ]
        signs = [*np.sign(slips)]
        for j in [*range(count)] * (_SWEEPS if count > 1 else 1):
            others = join(0.0 if k == j else sign for k, sign in enumerate(signs))
            needed = (free[j] - grips[j] @ others + decays[j] * slips[j]) / grips[j][j]
            signs[j] = where(grips[j][j], clip(needed, -_ONE, _ONE), np.sign(slips[j]))
        return self._opened(z, inputs, join(signs))
