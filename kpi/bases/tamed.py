"""A Taylor polynomial N, held to quadratic growth where it would diverge.

V = s^2 N(z / s), with s^4 = 1 + (z'Wz)^2. That leaves the quadratic part as it is and the next
degree too. Far out, V follows what N is on the ellipsoid z'Wz = 1.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import FiniteFloat

from kpi.bases.base import Basis
from kpi.bases.polynomial import Polynomials
from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node
from kpi.numerics.monomials import level
from kpi.problem.model import Model
from kpi.problem.schema import Keys


class _Record(Keys):
    tamed: int
    weight: list[list[FiniteFloat]]


class Tamed(Basis):
    KEYS = {"tamed": 3}

    def __init__(self, polynomials: Polynomials, weight: Array) -> None:
        self.polynomials, self.weight = polynomials, weight
        self.n, self.size = polynomials.n, polynomials.size

    @classmethod
    def size_for(cls, problem: Model, setting: Any) -> int:
        return Polynomials.size_for(problem, {"degree": setting["tamed"]})

    @classmethod
    def from_record(cls, problem: Model, record: Mapping[str, Any]) -> Self:
        keys, n = _Record.checked(record), len(problem.states)
        if [*map(len, keys.weight)] != [n] * n:
            raise InputError("the weight needs a row and a column for each state.")
        return cls(Polynomials(problem, keys.tamed), np.array(keys.weight))

    def record(self) -> dict[str, Any]:
        return {"tamed": self.polynomials.degree, "weight": self.weight.tolist()}

    def value(self, z: Node, coefficients: Array) -> Node:
        square = np.sqrt(1 + (z @ self.weight @ z) ** 2)
        return square * self.polynomials.value(z / np.sqrt(square), coefficients)

    def slope(self, coefficients: Array) -> Function:
        """By Euler's rule for each degree, so that the terms of the highest are never formed."""
        plain, n = self.polynomials, self.n
        degrees = np.concatenate([level(n, d).last * 0 + d for d in range(2, plain.degree + 1)])
        excess = plain.slope(coefficients * (1 - 2 / degrees))

        def slope(z: Node) -> Node:
            size = z @ self.weight @ z
            s = np.sqrt(np.sqrt(1 + size**2))
            y = z / s
            return s * plain.slope(coefficients)(y) - y @ excess(y) * size / s**2 * (
                self.weight @ z
            )

        return Function.of(slope, n)

    def terms(self) -> dict[str, float]:
        return dict.fromkeys((f"tamed[{term}]" for term in self.polynomials.terms()), 1.0)

    def summary(self) -> str:
        return f"(its Taylor polynomial of degree {self.polynomials.degree}, tamed far from rest)"
