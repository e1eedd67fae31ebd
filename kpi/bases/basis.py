"""Families of functions Psi of the scaled state, in which the value is V = v.Psi.

Every term is zero at the equilibrium. A basis gives its derivatives through a `table`, which is
far smaller than the gradients of all its terms would be.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, combinations_with_replacement
from typing import Any

import numpy as np

from kpi.errors import at
from kpi.numerics.arrays import Array, RowFunction, dots, times
from kpi.problem.expressions import parse, variables
from kpi.problem.formulas import derivative, on_rows
from kpi.problem.model import Model

_CACHE = 120_000  # work is done in blocks of about this many numbers, to stay in the cache
_OVERLAP = 3  # a radial function's width, in distances to the nearest other centre


class Basis(ABC):
    size: int

    @abstractmethod
    def values(self, z: Array) -> Array:
        """Psi(z), (rows, size)."""

    @abstractmethod
    def table(self, z: Array) -> Array:
        """What `along` and `slope_from` need to know of the rows z."""

    @abstractmethod
    def along(self, table: Array, field: Array) -> Array:
        """The generator of a vector field applied to every term: grad(Psi).F, (rows, size)."""

    @abstractmethod
    def slope_from(self, coefficients: Array) -> RowFunction:
        """The function from a table to the gradient of V, (rows, n)."""

    @abstractmethod
    def terms(self) -> dict[str, float]:
        """Each term's name, and the factor that takes its coefficient to the user's units."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """What `from_record` rebuilds this basis from."""

    def slope(self, coefficients: Array) -> RowFunction:
        """The gradient of V by z, as a function of rows z."""
        from_table = self.slope_from(coefficients)
        block = max(64, _CACHE // self.size)

        def slope(z: Array) -> Array:
            if len(z) <= block:
                return from_table(self.table(z))
            parts = (z[first : first + block] for first in range(0, len(z), block))
            return np.hstack([from_table(self.table(rows)).T for rows in parts]).T

        return slope


def polynomial_size(n: int, degree: int) -> int:
    return math.comb(n + degree, n) - n - 1


def deviation_names(problem: Model) -> list[str]:
    """Each state's distance from the equilibrium, as a user would write it."""
    return [
        f"({name} {'-' if x > 0 else '+'} {abs(x):.16g})" if x else name
        for name, x in zip(problem.states, problem.frame.rest, strict=True)
    ]


class _Monomials:
    """All monomials of degree 1 to ``degree``, in order of degree, and how they are related."""

    def __init__(self, n: int, degree: int) -> None:
        levels = [[*combinations_with_replacement(range(n), d)] for d in range(1, degree + 1)]
        self.factors = [monomial for level in levels for monomial in level]
        index = {monomial: position for position, monomial in enumerate(self.factors)}
        self.ends = [0, *accumulate(map(len, levels))]  # how many there are up to each degree
        self.halves = [
            np.array([index.get(part(m), 0) for m in self.factors])
            for part in (lambda m: m[: len(m) // 2], lambda m: m[len(m) // 2 :])
        ]
        # The derivative by z_i of term raised[i, j] is power[i, j] times monomial j.
        lower = self.factors[: -len(levels[-1])]
        self.raised = np.array(
            [[index[tuple(sorted((*m, i)))] - n for m in lower] for i in range(n)]
        )
        self.power = np.array([[m.count(i) + 1.0 for m in lower] for i in range(n)])

    def evaluate(self, z: Array, degree: int) -> Array:
        """(monomials, rows). Each is the product of two halves, so each pass doubles the degree."""
        columns = np.empty((self.ends[degree], len(z)))
        columns[: z.shape[1]] = z.T
        known = 1
        while known < degree:
            new = slice(self.ends[known], self.ends[known := min(2 * known, degree)])
            first, second = (columns.take(half[new], 0) for half in self.halves)
            np.multiply(first, second, out=columns[new])
        return columns


_monomials = lru_cache(maxsize=32)(_Monomials)


class Polynomials(Basis):
    """Monomials of degree 2 to ``degree`` in the deviation from the equilibrium."""

    def __init__(self, problem: Model, degree: int) -> None:
        self.problem, self.degree, self.n = problem, degree, len(problem.states)
        self.monomials = _monomials(self.n, degree)
        self.factors = self.monomials.factors[self.n :]  # (0, 0, 1) stands for z0^2*z1
        self.size = len(self.factors)

    def values(self, z: Array) -> Array:
        return self.monomials.evaluate(z, self.degree)[self.n :].T

    def table(self, z: Array) -> Array:
        return self.monomials.evaluate(z, self.degree - 1).T

    def along(self, table: Array, field: Array) -> Array:
        rates = np.zeros((self.size, len(table)))
        block = max(64, _CACHE // table.shape[1])
        for start in range(0, len(table), block):
            rows = slice(start, start + block)
            lower, part = table[rows].T, rates[:, rows]
            for raised, power, speed in zip(
                self.monomials.raised, self.monomials.power, field[rows].T, strict=True
            ):
                if speed.any():
                    term = lower * speed
                    term *= power[:, None]
                    part[raised] += term
        return rates.T

    def slope_matrix(self, coefficients: Array) -> Array:
        """The gradient of V as a combination of the monomials in the table, (n, monomials)."""
        return coefficients[self.monomials.raised] * self.monomials.power

    def slope_from(self, coefficients: Array) -> RowFunction:
        matrix = self.slope_matrix(coefficients)
        return lambda table: (matrix @ table.T).T

    def terms(self) -> dict[str, float]:
        names, scale = deviation_names(self.problem), self.problem.frame.scale.tolist()
        terms = {}
        for monomial in self.factors:
            powers = ((names[i], monomial.count(i)) for i in dict.fromkeys(monomial))
            text = "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers)
            terms[text] = math.prod(1 / scale[i] for i in monomial)
        return terms

    def record(self) -> dict[str, Any]:
        return {"degree": self.degree}


class Radial(Basis):
    """Polynomials, and a multiquadric sqrt(width^2 + |Tz - centre|^2) for each centre.

    Each multiquadric has its value and slope at the equilibrium taken off. Its gradient is
    bounded, so it bends the feedback near its centre and does not run away far from it.
    """

    def __init__(
        self, polynomials: Polynomials, transform: Array, centres: Array, widths: Array
    ) -> None:
        self.polynomials = polynomials
        self.transform, self.centres, self.widths = transform, centres, widths  # T, (k, n), (k,)
        self.size = polynomials.size + len(centres)
        self.at_rest = np.sqrt(widths**2 + dots(centres, centres))
        self._square = np.vstack([-2 * centres.T, np.ones(len(centres)), self.at_rest**2])

    def _heights(self, y: Array) -> Array:
        extended = np.ones((len(y), y.shape[1] + 2), order="F")
        extended[:, :-2], extended[:, -2] = y, dots(y, y)
        heights = extended @ self._square
        return np.sqrt(heights, out=heights)

    def values(self, z: Array) -> Array:
        y = z @ self.transform.T
        # height - at_rest + y.centre / at_rest, arranged so that nothing cancels near zero.
        inner, square = y @ self.centres.T, dots(y, y)[:, None]
        total = self._heights(y) + self.at_rest
        radial = (square + inner * (square - 2 * inner) / (total * self.at_rest)) / total
        return np.hstack([self.polynomials.values(z), radial])

    def table(self, z: Array) -> Array:
        return z

    def along(self, table: Array, field: Array) -> Array:
        y, velocity = table @ self.transform.T, field @ self.transform.T
        inner = velocity @ self.centres.T
        radial = (dots(y, velocity)[:, None] - inner) / self._heights(y) + inner / self.at_rest
        return np.hstack([self.polynomials.along(self.polynomials.table(table), field), radial])

    def slope_from(self, coefficients: Array) -> RowFunction:
        polynomial, radial = np.split(coefficients, [self.polynomials.size])
        polynomial_slope = self.polynomials.slope(polynomial)
        moments = radial[:, None] * np.column_stack([self.centres, np.ones(len(radial))])
        at_rest = (1 / self.at_rest) @ moments[:, :-1]

        def slope(z: Array) -> Array:
            y = times(z, self.transform.T)
            heights = self._heights(y)
            sums = times(np.divide(1.0, heights, out=heights), moments)
            bend = y * sums[:, -1:] - sums[:, :-1] + at_rest
            return polynomial_slope(z) + times(bend, self.transform)

        return slope

    def terms(self) -> dict[str, float]:
        return self.polynomials.terms() | {f"rbf[{j + 1}]": 1.0 for j in range(len(self.centres))}

    def record(self) -> dict[str, Any]:
        arrays = {"transform": self.transform, "centres": self.centres, "widths": self.widths}
        sizes = self.polynomials.record() | {"rbf": len(self.centres)}
        return sizes | {key: value.tolist() for key, value in arrays.items()}


def add_centres(
    basis: Radial, z: Array, count: int, need: Array | float = 1.0, mirrored: bool = False
) -> Radial:
    """The basis with ``count`` centres in all, the new ones chosen among the states z.

    Each is the state farthest from those before it, with distance stretched by ``need``.
    If ``mirrored``, every second centre is instead the negative of the one before it.
    """
    y = z @ basis.transform.T
    centres: list[Array] = []
    distance = dots(y, y)
    for index in range(count):
        if index < len(basis.centres):
            centres.append(basis.centres[index])
        elif mirrored and index % 2:
            centres.append(-centres[-1])
        else:
            centres.append(y[np.argmax(distance * need)])
        distance = np.minimum(distance, np.square(y - centres[-1]).sum(axis=1))
    points = np.array([*centres, np.zeros(y.shape[1])])
    nearest = [np.partition(np.linalg.norm(points - c, axis=1), 1)[1] for c in centres]
    widths = _OVERLAP * np.maximum(nearest, 1e-4 * np.abs(y).max())
    widths[: len(basis.widths)] = basis.widths
    return Radial(basis.polynomials, basis.transform, points[:-1], widths)


def no_centres(polynomials: Polynomials, transform: Array) -> Radial:
    return Radial(polynomials, transform, np.empty((0, polynomials.n)), np.empty(0))


class Listed(Basis):
    """The user's own expressions, each less its value at the equilibrium."""

    def __init__(self, problem: Model, texts: Sequence[str]) -> None:
        self.texts, self.frame, self.size = list(texts), problem.frame, len(texts)
        with at("basis"):
            self.expressions = tuple(parse(text, problem.scope) for text in texts)
        x = variables("x", len(problem.states))
        self._values = on_rows(self.expressions, len(x))
        self._slopes = on_rows(tuple(derivative(e, s) for s in x for e in self.expressions), len(x))
        with np.errstate(all="ignore"):
            self.at_rest = self._values(self.frame.rest[None])[0]

    def values(self, z: Array) -> Array:
        return self._values(self.frame.to_user(z)) - self.at_rest

    def table(self, z: Array) -> Array:
        slopes = self._slopes(self.frame.to_user(z)).reshape(*z.shape, self.size)
        return slopes * self.frame.scale[:, None]

    def along(self, table: Array, field: Array) -> Array:
        return np.einsum("rik,ri->rk", table, field)

    def slope_from(self, coefficients: Array) -> RowFunction:
        return lambda table: table @ coefficients

    def terms(self) -> dict[str, float]:
        return dict.fromkeys(self.texts, 1.0)

    def record(self) -> dict[str, Any]:
        return {"expressions": self.texts}


def from_record(problem: Model, record: Mapping[str, Any]) -> Basis:
    if "expressions" in record:
        return Listed(problem, record["expressions"])
    polynomials = Polynomials(problem, record["degree"])
    if "rbf" not in record:
        return polynomials
    arrays = (np.array(record[key], dtype=float) for key in ("transform", "centres", "widths"))
    return Radial(polynomials, *arrays)
