"""The Riccati quadratic, bent along a few directions."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, FiniteFloat

from kpi.bases.base import Basis
from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, join
from kpi.problem import caps
from kpi.problem.model import Model
from kpi.problem.schema import Keys

_USUAL = 16  # directions; twice as many gave no better controller on the fields tried
_UNITS = 200  # in all the hidden layers of a stored network; a proof's memory goes by the square
_Row = Annotated[list[FiniteFloat], Field(fail_fast=True)]
_Matrix = Annotated[list[_Row], Field(min_length=1, fail_fast=True)]


def usual_directions(n: int) -> int:
    return min(n, _USUAL)


class _Record(Keys):
    directions: int
    quadratic: _Matrix
    projection: _Matrix
    unit: Annotated[FiniteFloat, Field(gt=0)]
    layers: Annotated[list[_Matrix], Field(min_length=2, fail_fast=True)]


class Directions(Basis):
    """V = z'Pz - |y|^2 + |b(y)|^2 in a few coordinates y = Sz, with S'S at most P.

    The bend b is c plus a small network of c, less that network's value and slope at rest, where
    c = unit * arcsinh(y / unit) draws far states in. So V is a sum of squares, and near rest it is
    Riccati's. The terms are z'Pz, and what the bend adds along each direction.
    """

    KEYS = {"directions": 1}

    def __init__(
        self, quadratic: Array, projection: Array, unit: float, layers: Sequence[Array]
    ) -> None:
        self.quadratic, self.projection, self.unit = quadratic, projection, unit
        self.layers = layers  # each (outputs, inputs + 1), with its offsets last
        count, self.n = projection.shape
        self.size = 1 + count

        def at_rest(y: Node) -> tuple[Node, Node]:
            return self._network(y), jacobian(self._network(y), y)

        value, slope = Function.of(at_rest, count)(np.zeros((1, count)))
        self.value_at_rest, self.slope_at_rest = value[0], slope.reshape(count, count)

    @classmethod
    def unbent(cls, quadratic: Array, count: int) -> Self:
        layers = np.zeros((1, count + 1)), np.zeros((count, 2))
        return cls(quadratic, np.zeros((count, len(quadratic))), 1.0, layers)

    @classmethod
    def size_for(cls, problem: Model, setting: Any) -> int:
        count, n = setting["directions"], len(problem.states)
        if count > n:
            raise InputError(f"{count} directions among {n} state(s). Ask for at most {n}.")
        return int(1 + count)

    @classmethod
    def from_record(cls, problem: Model, record: Mapping[str, Any]) -> Self:
        keys, n = _Record.checked(record), len(problem.states)
        widths = [keys.directions, *map(len, keys.layers[:-1]), keys.directions]
        shapes = [(n, n), (keys.directions, n), *((b, a + 1) for a, b in pairwise(widths))]
        matrices = [keys.quadratic, keys.projection, *keys.layers]
        if any([*map(len, m)] != [b] * a for m, (a, b) in zip(matrices, shapes, strict=True)):
            raise InputError("the arrays of the directions have the wrong shapes.")
        caps.refuse_past(_UNITS, sum(widths[1:-1]), "the size of the network", "Solve again.")
        quadratic, projection, *layers = map(np.array, matrices)
        return cls(quadratic, projection, keys.unit, layers)

    def _network(self, y: Node) -> Node:
        for layer in self.layers[:-1]:
            y = layer @ join([y, 1])
            y = y + np.sqrt(1 + y * y)  # a rounded ramp
        return self.layers[-1] @ join([y, 1])

    def _bent(self, z: Node, coefficients: Array) -> Node:
        y = self.projection @ z
        tame = np.arcsinh(y / self.unit)
        bent = self.unit * (
            tame + self._network(tame) - self.value_at_rest - self.slope_at_rest @ tame
        )
        return coefficients[1:] @ ((bent - y) * (bent + y))

    def value(self, z: Node, coefficients: Array) -> Node:
        return z @ (coefficients[0] * self.quadratic @ z) + self._bent(z, coefficients)

    def slope(self, coefficients: Array) -> Function:
        """With one product by P, and not the two that the general rule would take."""
        both = coefficients[0] * (self.quadratic + self.quadratic.T)
        return Function.of(lambda z: both @ z + gradient(self._bent(z, coefficients), z), self.n)

    def summary(self) -> str:
        return f"(Riccati's quadratic) + (a bend along {self.size - 1} directions)"

    def terms(self) -> dict[str, float]:
        return {"quadratic": 1.0} | {f"bend[{j}]": 1.0 for j in range(1, self.size)}

    def record(self) -> dict[str, Any]:
        return {
            "directions": self.size - 1,
            "quadratic": self.quadratic.tolist(),
            "projection": self.projection.tolist(),
            "unit": self.unit,
            "layers": [layer.tolist() for layer in self.layers],
        }
