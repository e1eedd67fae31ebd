"""The plant x' = f(x) + g(x)u + h(x)w, in the user's coordinates."""

from collections.abc import Sequence

import numpy as np
import sympy

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import join
from kpi.problem.expressions import variables
from kpi.problem.formulas import bound, degree_at_most, derivative, on_rows, point_text, to_graph


class EquationPlant:
    """A plant from one expression a state, in the states x0, x1, ... and inputs a0, a1, ..."""

    def __init__(
        self, rates: Sequence[sympy.Expr], states: Sequence[str], inputs: Sequence[str]
    ) -> None:
        self._states = states
        self._x, a = variables("x", len(states)), variables("a", len(inputs))
        self.rates = tuple(rates)
        self.gain = tuple(tuple(derivative(rate, symbol) for symbol in a) for rate in rates)
        for state, rate, row in zip(states, rates, self.gain, strict=True):
            jumps = set().union(*(jump.free_symbols for jump in rate.atoms(sympy.sign)))
            for name, symbol, entry in zip(inputs, a, row, strict=True):
                if symbol in jumps or entry.free_symbols.intersection(a):
                    raise InputError(
                        f"dynamics.{state}: not affine in '{name}'. An input may only be "
                        "multiplied by a function of the states. Use 'limits' for saturation, or "
                        "make the input a state and control its rate."
                    )
        self.drift = tuple(rate.xreplace(dict.fromkeys(a, sympy.S.Zero)) for rate in rates)
        entries = tuple(entry for row in self.gain for entry in row)
        self._shape = len(states), len(inputs)
        self._fixed_gain = None
        if not any(entry.free_symbols for entry in entries):
            self._fixed_gain = np.array(entries, dtype=float).reshape(self._shape)
            entries = ()
        self._evaluate = on_rows(self.drift + entries, len(states))
        self.rate = Function.of(
            lambda x, a: join(to_graph(rates, bound("x", x) | bound("a", a))), *self._shape
        )
        self.linear = not entries and all(degree_at_most(f, 1) for f in self.drift)

    def fields(self, x: Array) -> tuple[Array, Array]:
        values = self._evaluate(x)
        if self._fixed_gain is not None:
            return values, self._fixed_gain
        n = self._shape[0]
        return values[:, :n], values[:, n:].reshape(len(x), *self._shape)

    def jacobian(self, x: Array, inputs: Array) -> Array:
        def slopes(expressions: Sequence[sympy.Expr]) -> Array:
            entries = tuple(derivative(e, symbol) for e in expressions for symbol in self._x)
            return on_rows(entries, len(x))(x[None]).reshape(len(x), len(x))

        jacobian = slopes(self.drift)
        for index in np.flatnonzero(inputs):
            jacobian = jacobian + inputs[index] * slopes([row[index] for row in self.gain])
        return jacobian

    def refuse_poles(self, probes: Array) -> None:
        """A denominator that changes sign has a zero that no sample would hit."""
        for state, rate in zip(self._states, self.rates, strict=True):
            divisors = [p.base for p in rate.atoms(sympy.Pow) if p.exp.is_negative]
            divisors += [sympy.cos(call.args[0]) for call in rate.atoms(sympy.tan)]
            for divisor in sorted(divisors, key=str):
                values = on_rows((divisor,), len(self._x))(probes)[:, 0]
                if values.min() < 0 < values.max():
                    near = point_text(self._states, probes[np.argmin(np.abs(values))])
                    raise InputError(
                        f"dynamics.{state}: not finite in the region, since it divides by zero "
                        f"near {near}. Shrink the region, or mend the equation."
                    )
