"""Monomials in the deviation from the equilibrium."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from kpi.bases.base import DenseBasis
from kpi.numerics.arrays import Array, RowFunction
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, join, variable
from kpi.numerics.monomials import level, raised
from kpi.problem import caps
from kpi.problem.model import Model
from kpi.problem.schema import Keys

_CACHE = 120_000  # work is done in blocks of about this many numbers, to stay in the cache


class _Record(Keys):
    degree: int


def polynomial_size(n: int, degree: int) -> int:
    return math.comb(n + degree, n) - n - 1


def deviation_names(problem: Model) -> list[str]:
    """Each state's distance from the equilibrium, as a user would write it."""
    return [
        f"({name} {'-' if x > 0 else '+'} {abs(x):.16g})" if x else name
        for name, x in zip(problem.states, problem.frame.rest, strict=True)
    ]


def refuse_many(size: int) -> int:
    mend = "Lower the degree, or use {rbf: n}."
    caps.refuse_past(caps.BASIS_TERMS, size, "the number of terms", mend)
    return size


class Polynomials(DenseBasis):
    """Of degree 2 to ``degree``, in order of degree."""

    KEYS = {"degree": 2}

    def __init__(self, problem: Model, degree: int) -> None:
        self.problem, self.degree, self.n = problem, degree, len(problem.states)
        self.size = polynomial_size(self.n, degree)
        # The derivative by z_i of term raised[i, j] is power[i, j] times monomial j of the table.
        below = range(1, degree)
        self.raised = np.hstack([raised(self.n, d).T + polynomial_size(self.n, d) for d in below])
        self.power = np.hstack([level(self.n, d).exponents.T + 1.0 for d in below])

    @classmethod
    def size_for(cls, problem: Model, setting: Any) -> int:
        degree = setting.get("degree", 2)
        size = polynomial_size(len(problem.states), degree)
        mend = f"That would be {min(size, 1e300):,.6g} terms. Lower it, or use {{rbf: n}}."
        caps.refuse_past(caps.DEGREE, degree, "the degree", mend)
        return refuse_many(size)

    @classmethod
    def make(cls, problem: Model, setting: Any, z: Array) -> Self:
        return cls(problem, setting["degree"])

    @classmethod
    def from_record(cls, problem: Model, record: Mapping[str, Any]) -> Self:
        return cls(problem, _Record.checked(record).degree)

    @cached_property
    def factors(self) -> list[tuple[int, ...]]:
        """Of each term: (0, 0, 1) stands for z0^2*z1."""
        levels = (level(self.n, d).factors.tolist() for d in range(2, self.degree + 1))
        return [tuple(monomial) for monomials in levels for monomial in monomials]

    def _levels(self, z: Any, degree: int) -> list[Any]:
        """The monomials of each degree from 1, of a node or of states in columns."""
        levels = [z]
        for d in range(2, degree + 1):
            levels.append(levels[-1][level(self.n, d).parent] * z[level(self.n, d).last])
        return levels

    def value(self, z: Node, coefficients: Array) -> Node:
        return coefficients @ join(self._levels(z, self.degree)[1:])

    def slope(self, coefficients: Array) -> Function:
        z, monomials = self._table_graph
        return Function([z], self.slope_matrix(coefficients) @ monomials)

    @cached_property
    def _table_graph(self) -> tuple[Node, Node]:
        """A variable and its `table`, which the slopes of all iterates share."""
        z = variable(self.n)
        return z, join(self._levels(z, self.degree - 1))

    def values(self, z: Array) -> Array:
        return np.vstack(self._levels(z.T.copy(), self.degree)[1:]).T

    def table(self, z: Array) -> Array:
        return np.vstack(self._levels(z.T.copy(), self.degree - 1)).T

    def along(self, table: Array, field: Array) -> Array:
        rates = np.zeros((self.size, len(table)))
        block = max(64, _CACHE // table.shape[1])
        for start in range(0, len(table), block):
            rows = slice(start, start + block)
            lower, part = table[rows].T, rates[:, rows]
            for terms, power, speed in zip(self.raised, self.power, field[rows].T, strict=True):
                if speed.any():
                    term = lower * speed
                    term *= power[:, None]
                    part[terms] += term
        return rates.T

    def slope_matrix(self, coefficients: Array) -> Array:
        """The gradient of V as a combination of the monomials in the table, (n, monomials)."""
        return coefficients[self.raised] * self.power

    def slope_from(self, coefficients: Array) -> RowFunction:
        matrix = self.slope_matrix(coefficients)
        return lambda table: (matrix @ table.T).T

    def terms(self) -> dict[str, float]:
        return dict(self._terms)

    @cached_property
    def _terms(self) -> dict[str, float]:
        names, scale = deviation_names(self.problem), self.problem.frame.scale.tolist()
        terms = {}
        for monomial in self.factors:
            powers = ((names[i], monomial.count(i)) for i in dict.fromkeys(monomial))
            text = "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers)
            terms[text] = math.prod(1 / scale[i] for i in monomial)
        return terms

    def record(self) -> dict[str, Any]:
        return {"degree": self.degree}
