"""Bounds on polynomials: their models on boxes, their ranges, and their growth from the centre."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from kpi.numerics.arrays import Array
from kpi.numerics.graph import join, scatter, variable
from kpi.numerics.monomials import level
from kpi.proof.checker import elementary
from kpi.proof.checker.arithmetic import Arithmetic
from kpi.proof.checker.space import Space, pairs_of
from kpi.proof.checker.taylor import EPS, Taylor, evaluated, up

_UNDERFLOW = 1e-120  # is more than it can lose, with coefficients to 1e60 and arguments to 100
_NUMBERS = 500_000  # Bernstein coefficients held at once


class Polynomial:
    """W, from its coefficients on the monomials of degree two and up."""

    def __init__(self, n: int, degree: int, coefficients: Array) -> None:
        self.space = space = Space(n, degree)
        self.coefficients = np.r_[np.zeros(n + 1), coefficients]
        # (c + d)^k holds d^i c^j, for i + j = k, this many times.
        whole, pairs, _ = pairs_of(space, degree, degree)
        choose = np.array([[math.comb(k, i) for i in range(degree + 1)] for k in range(degree + 1)])
        times = choose[space.exponents[whole], space.exponents[pairs[:, 0]]].prod(axis=1)
        shape = (len(self.coefficients),) * 2
        self._shift = csr_array((self.coefficients[whole] * times, tuple(pairs.T)), shape)
        self._sizes = abs(self._shift)

    def on(self, space: Space, centre: Array, radius: Array) -> tuple[Taylor, Taylor]:
        """W and its gradient on boxes, each expanded about its centre before any term is cut."""
        own = self.space
        powers, sizes = own.monomials(centre), own.monomials(radius)
        shifted = self._shift @ powers  # the coefficients in y - centre
        rounding = (len(powers) + 2 * own.order + 4) * EPS * up(self._sizes @ np.abs(powers))
        # Entry [i, j] of these belongs to monomial i times variable j.
        whole, pairs, _ = pairs_of(own, own.order - 1, 1)
        raised = np.zeros((own.count(own.order - 1), own.n + 1), int)
        raised[tuple(pairs.T)] = whole
        raised, exponent = raised[:, 1:], own.exponents[: len(raised), :, None] + 1
        factor = exponent * sizes[: len(raised), None]

        def model(terms: Array, rounding: Array) -> Taylor:
            kept = space.count(space.order)
            error = np.abs(terms[kept:]).sum(axis=0) + rounding.sum(axis=0) + _UNDERFLOW
            return Taylor(space, terms[:kept], up(error))

        value = model((shifted * sizes)[:, None], (rounding * sizes)[:, None])
        return value, model(shifted[raised] * factor, rounding[raised] * factor)

    def __call__(self, z: Taylor) -> tuple[Taylor, float]:
        """The gradient at any models, and about the seconds that this took.

        Terms that cancel do so before any is cut, which makes this far tighter than a sum of them.
        """
        n, count = z.error.shape
        space, radius = Space(n, z.space.order), np.maximum(z.radius(), 1e-20)
        slope = self.on(space, z.terms[0], radius)[1]
        u = elementary.divide(elementary.deviation(z), radius)  # the exact u lies in [-1, 1]
        terms = z.constant(slope.padded(space.count(space.order)).reshape(-1, count))
        program = _composition(space)
        # With larger arguments, a power that had underflowed might matter.
        error = slope.error + np.where(z.magnitude().max(axis=0) < 100, 0, np.nan)
        work = 5e-4 + count * (2e-9 * self._shift.nnz + 3e-8 * n * self._shift.shape[0])
        return evaluated(program, [u, terms])[0].widened(error), work + program.work(z.space, count)


@lru_cache(maxsize=32)
def _composition(space: Space) -> Arithmetic:
    """From n arguments and the coefficients of n polynomials, to the polynomials' values."""
    n, u = space.n, variable(space.n)
    monomials = join([1, *space.levels(u)])
    terms, index = variable(n * monomials.size), np.arange(n * monomials.size)
    return Arithmetic(
        [u, terms], [scatter(terms * monomials[index // n], index % n, n)], space.order
    )


@lru_cache(maxsize=32)
def _bernstein(n: int, order: int) -> tuple[Array, Array, Array, Array]:
    """From monomials to Bernstein's basis, for each half of the variables.

    It gives the two matrices, whose entries are within 1, and each monomial's column in each.
    """

    def entry(i: int, k: int) -> float:  # the mean product of k among i ones and order - i others
        ways = (
            (-1) ** (k - j) * math.comb(i, j) * math.comb(order - i, k - j) for j in range(k + 1)
        )
        return float(Fraction(sum(ways), math.comb(order, k)))

    line = np.array([[entry(i, k) for k in range(order + 1)] for i in range(order + 1)])
    halves = []
    for exponents in np.split(Space(n, order).exponents, [n // 2], axis=1):
        distinct, columns = np.unique(exponents, axis=0, return_inverse=True)
        matrix = np.ones((1, len(distinct)))
        for powers in distinct.T:
            matrix = (matrix[:, None] * line[:, powers]).reshape(-1, len(distinct))
        halves += [matrix, columns.ravel()]
    return halves[0], halves[1], halves[2], halves[3]


def highest(x: Taylor) -> Array:
    """An upper bound, since a polynomial lies within the range of its Bernstein coefficients."""
    space = x.space
    first, rows, second, columns = _bernstein(space.n, space.order)
    terms = x.padded(len(rows)).reshape(len(rows), -1).T
    tops, batch = np.empty(len(terms)), 1 + _NUMBERS // (len(first) * len(second))
    for start in range(0, len(terms), batch):
        part = terms[start : start + batch]
        table = np.zeros((len(part), first.shape[1], second.shape[1]))
        table[:, rows, columns] = part
        half = (first @ table).reshape(-1, second.shape[1])
        tops[start : start + batch] = (half @ second.T).reshape(len(part), -1).max(axis=1)
    rounding = (2 * len(rows) + 2 * space.n + 4) * EPS * x.norm
    return tops.reshape(x.error.shape) + up(x.error * (1 + EPS) + rounding)


def lowest_from(x: Taylor, distance: float) -> Array:
    """A lower bound on the points of the cube that have some coordinate at least this large.

    It is of use where the function is about a positive definite quadratic form.
    """
    space, n = x.space, x.space.n
    terms = x.padded(max(len(x.terms), space.count(2)))
    linear, square, higher = np.split(terms, [n + 1, space.count(2)])
    i, j = level(n, 2).factors.T
    form = np.zeros((*x.error.shape, n, n))
    form[..., i, j] = np.moveaxis(np.where(np.isfinite(x.error), square, 0), 0, -1)
    form = (form + form.mT) / 2
    # The form is least * I + root root' + residual, whatever the eigenvalue routine returns.
    values, vectors = np.linalg.eigh(form)
    least = values[..., :1]
    root = vectors * np.sqrt(np.abs(values - least))[..., None, :]
    diagonal = least[..., None] * np.eye(n)
    size = np.abs(form) + np.abs(diagonal) + np.abs(root) @ np.abs(root).mT
    residual = np.abs(form - diagonal - root @ root.mT) + (n + 4) * EPS * size
    spread = np.maximum(residual.sum(axis=-1), residual.sum(axis=-2)).max(axis=-1)
    curvature = least[..., 0] - up(spread + np.abs(higher).sum(axis=0))
    floor = curvature * distance**2 * (1 - 1e-9) - up(np.abs(linear).sum(axis=0) + x.error)
    return np.where(curvature > 0, floor - EPS * np.abs(floor), -np.inf)
