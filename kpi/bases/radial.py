"""Polynomials with radial functions added."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, FiniteFloat

from kpi.bases.base import DenseBasis
from kpi.bases.polynomial import Polynomials, refuse_many
from kpi.errors import InputError
from kpi.numerics.arrays import Array, RowFunction, dots
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, join
from kpi.problem.model import Model
from kpi.problem.schema import Keys

_OVERLAP = 3  # a radial function's width, in distances to the nearest other centre


class _Record(Keys):
    degree: int
    rbf: int
    transform: list[list[FiniteFloat]] = []
    centres: list[list[FiniteFloat]] = []
    widths: list[Annotated[FiniteFloat, Field(gt=0)]] = []


class Radial(DenseBasis):
    """Polynomials, and a multiquadric sqrt(width^2 + |Tz - centre|^2) for each centre.

    Each multiquadric has its value and slope at the equilibrium taken off. Its gradient is
    bounded, so it bends the feedback near its centre and does not run away far from it.
    """

    KEYS = {"degree": 2, "rbf": 1}

    def __init__(
        self, polynomials: Polynomials, transform: Array, centres: Array, widths: Array
    ) -> None:
        self.polynomials, self.n = polynomials, polynomials.n
        self.transform, self.centres, self.widths = transform, centres, widths  # T, (k, n), (k,)
        self.size = polynomials.size + len(centres)
        self.at_rest = np.sqrt(widths**2 + dots(centres, centres))
        self._square = np.vstack([-2 * centres.T, np.ones(len(centres)), self.at_rest**2])

    @classmethod
    def size_for(cls, problem: Model, setting: Any) -> int:
        return refuse_many(Polynomials.size_for(problem, setting) + setting["rbf"])

    @classmethod
    def make(cls, problem: Model, setting: Any, z: Array) -> "Radial":
        polynomials = Polynomials(problem, setting.get("degree", 2))
        return add_centres(no_centres(polynomials, np.eye(z.shape[1])), z, setting["rbf"])

    @classmethod
    def from_record(cls, problem: Model, record: Mapping[str, Any]) -> Self:
        keys, n = _Record.checked(record), len(problem.states)
        if not (
            [*map(len, keys.transform)] == [n] * n
            and [*map(len, keys.centres)] == [n] * keys.rbf == [n] * len(keys.widths)
        ):
            raise InputError("the radial functions' arrays have the wrong shapes.")
        arrays = map(np.array, (keys.transform, keys.centres, keys.widths))
        return cls(Polynomials(problem, keys.degree), *arrays)

    def value(self, z: Node, coefficients: Array) -> Node:
        polynomial, radial = np.split(coefficients, [self.polynomials.size])
        y = self.transform @ z
        terms = self._terms(self.centres @ y, y @ y)
        return self.polynomials.value(z, polynomial) + radial @ terms

    def _terms(self, inner: Any, square: Any) -> Any:
        """height - at_rest + y.centre / at_rest, arranged so that nothing cancels near zero."""
        total = np.sqrt(square - 2 * inner + self.at_rest**2) + self.at_rest
        return (square + inner * (square - 2 * inner) / (total * self.at_rest)) / total

    def slope(self, coefficients: Array) -> Function:
        polynomial, radial = np.split(coefficients, [self.polynomials.size])
        moments = radial[:, None] * np.column_stack([self.centres, np.ones(len(radial))])
        at_rest = (1 / self.at_rest) @ moments[:, :-1]

        def slope(z: Node) -> Node:
            y = self.transform @ z
            sums = (1 / np.sqrt(join([y, y @ y, 1]) @ self._square)) @ moments
            bend = y * sums[-1] - sums[:-1] + at_rest
            return self.polynomials.slope(polynomial)(z) + bend @ self.transform

        return Function.of(slope, self.n)

    def summary(self) -> str:
        """The two parts cancel widely, so neither says much alone."""
        degree, count = self.polynomials.degree, len(self.centres)
        return f"(a polynomial of degree {degree}) + ({count} radial functions)"

    def _heights(self, y: Array) -> Array:
        extended = np.ones((len(y), y.shape[1] + 2), order="F")
        extended[:, :-2], extended[:, -2] = y, dots(y, y)
        heights = extended @ self._square
        return np.sqrt(heights, out=heights)

    def values(self, z: Array) -> Array:
        y = z @ self.transform.T
        radial = self._terms(y @ self.centres.T, dots(y, y)[:, None])
        return np.hstack([self.polynomials.values(z), radial])

    def table(self, z: Array) -> Array:
        return z

    def along(self, table: Array, field: Array) -> Array:
        y, velocity = table @ self.transform.T, field @ self.transform.T
        inner = velocity @ self.centres.T
        radial = (dots(y, velocity)[:, None] - inner) / self._heights(y) + inner / self.at_rest
        return np.hstack([self.polynomials.along(self.polynomials.table(table), field), radial])

    def slope_from(self, coefficients: Array) -> RowFunction:
        return self.slope(coefficients)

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
