"""The monomials that Taylor models are written in, and which of them multiply to which."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.monomials import level, products


@dataclass(frozen=True)
class Space:
    """The monomials in n variables up to an order, by degree: 1, then each variable, and so on."""

    n: int
    order: int

    def count(self, degree: int) -> int:
        return math.comb(self.n + degree, self.n) if degree >= 0 else 0

    @cached_property
    def exponents(self) -> Array:
        return np.vstack([level(self.n, d).exponents for d in range(self.order + 1)])

    @cached_property
    def degrees(self) -> Array:
        return self.exponents.sum(axis=1)

    def levels(self, points: Any) -> list[Any]:
        """The monomials of each degree from one, of a node or of points in columns."""
        levels = [points]
        for d in range(2, self.order + 1):
            levels.append(levels[-1][level(self.n, d).parent] * points[level(self.n, d).last])
        return levels

    def monomials(self, points: Array) -> Array:
        """From (n, points) to (terms, points)."""
        return np.vstack([np.ones((1, points.shape[1])), *self.levels(points)])


@lru_cache(maxsize=256)
def pairs_of(space: Space, first: int, second: int) -> tuple[Array, Array, Array]:
    """Each pair of monomials up to these degrees whose product is kept.

    It gives that product, the pair, and for each product where its pairs end.
    """
    rows = []
    for p in range(first + 1):
        for q in range(min(second, space.order - p) + 1):
            table = products(space.n, p, q)
            offsets = [space.count(d - 1) for d in (p + q, p, q)]
            rows.append(np.stack([table, *np.indices(table.shape)], -1).reshape(-1, 3) + offsets)
    found = np.vstack(rows)
    found = found[np.argsort(found[:, 0], kind="stable")]
    return found[:, 0], np.ascontiguousarray(found[:, 1:]), np.bincount(found[:, 0]).cumsum()


@lru_cache(maxsize=32)
def product_tables(space: Space) -> tuple[Array, Array, Array, Array]:
    """The same for every two degrees, as the machine reads them."""
    degrees = range(space.order + 1)
    _, pairs, ends = zip(*(pairs_of(space, p, q) for p in degrees for q in degrees), strict=True)
    firsts = np.cumsum([[0, *map(len, ends[:-1])], [0, *map(len, pairs[:-1])]], axis=1)
    firsts = firsts.T.reshape(len(degrees), -1, 2).copy()
    return np.array([*map(space.count, degrees)]), firsts, np.concatenate(ends), np.vstack(pairs)
