"""The monomials of each degree in n variables, in lexical order, and how they are related."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kpi.numerics.arrays import Array


class Level(NamedTuple):
    factors: Array  # (count, degree), rising: [0, 0, 1] stands for z0^2*z1
    exponents: Array  # (count, n)
    parent: Array  # each is monomial `parent` of the degree below, times variable `last`
    last: Array


@lru_cache(maxsize=256)
def level(n: int, degree: int) -> Level:
    if degree == 0:
        return Level(np.zeros((1, 0), int), np.zeros((1, n), int), *np.zeros((2, 1), int))
    below = level(n, degree - 1)
    parent, last = np.nonzero(np.arange(n) >= below.last[:, None])
    exponents = below.exponents[parent] + np.eye(n, dtype=int)[last]
    return Level(np.column_stack([below.factors[parent], last]), exponents, parent, last)


@lru_cache(maxsize=256)
def raised(n: int, degree: int) -> Array:
    """Where each monomial times each variable stands in the next degree, (count, n)."""
    here, variable = level(n, degree), np.arange(n)
    first_child = np.cumsum(n - here.last) - n  # less its `last`
    table = first_child[:, None] + variable
    if degree:  # a variable below the last goes into the parent, and the last follows it
        swapped = first_child[raised(n, degree - 1)[here.parent]] + here.last[:, None]
        table = np.where(variable >= here.last[:, None], table, swapped)
    return table


@lru_cache(maxsize=1024)
def products(n: int, first: int, second: int) -> Array:
    """Where the product of two monomials of these degrees stands in its own."""
    if second == 0:
        return np.arange(len(level(n, first).last))[:, None]
    factor = level(n, second)
    return raised(n, first + second - 1)[
        products(n, first, second - 1)[:, factor.parent], factor.last
    ]


def quadratic_form(P: Array) -> Array:
    """The coefficients of z'Pz, for a symmetric P."""
    i, j = level(len(P), 2).factors.T
    return P[i, j] * (1 + (i != j))


def slope_matrix(coefficients: Array, n: int, degree: int) -> Array:
    """The gradient of terms of one degree, (n, monomials of the degree below)."""
    return (coefficients[raised(n, degree - 1)] * (level(n, degree - 1).exponents + 1)).T
