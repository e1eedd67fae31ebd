"""Taylor models: a polynomial on the cube [-1, 1]^n, and a bound on how far a function is from it.

Coefficients are doubles, and whatever rounding does to them is added to the bound. A bound that
is infinite or NaN says that the function may be undefined, and every test on it must then fail.
"""

from collections.abc import Callable, Sequence
from functools import cache
from operator import mul
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.compiled.models import EPS, SLACK, TINY
from kpi.numerics.function import Function
from kpi.numerics.graph import Node
from kpi.proof.checker.arithmetic import Arithmetic
from kpi.proof.checker.space import Space


def up(bound: Any) -> Any:
    """Above the exact value of a computed sum of products of numbers that are not negative."""
    return bound * SLACK + TINY


class Taylor:
    """A vector of functions on each of several boxes. Plain arrays stand for exact constants."""

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    def __init__(self, space: Space, terms: Array, error: Any, norm: Array | None = None) -> None:
        self.space = space
        self.terms = terms  # (monomials up to some degree, entries, boxes)
        self.norm = up(np.abs(terms).sum(axis=0)) if norm is None else norm  # at least that sum
        self.error = error + 0 * self.norm  # (entries, boxes); an overflow makes it NaN

    @classmethod
    def box(cls, space: Space, centre: Array, radius: Array) -> "Taylor":
        """The coordinates of boxes, from (n, boxes) arrays. Further variables are left idle."""
        terms = np.zeros((space.n + 1, *centre.shape))
        axes = np.arange(len(centre))
        terms[0], terms[axes + 1, axes] = centre, radius
        return cls(space, terms, 0.0)

    def constant(self, value: Any, error: Any = 0.0) -> "Taylor":
        shape = np.broadcast_shapes(np.shape(value), (1, self.error.shape[1]))
        return Taylor(self.space, np.broadcast_to(value, shape)[None].astype(float), error)

    def __len__(self) -> int:
        return len(self.error)

    def __getitem__(self, index: Any) -> "Taylor":
        """Entries by a slice or an array, and after a comma boxes."""
        index = index if isinstance(index, tuple) else (index,)
        return Taylor(self.space, self.terms[:, *index], self.error[index], self.norm[index])

    def widened(self, error: Any) -> "Taylor":
        return Taylor(self.space, self.terms, up(self.error + error), self.norm)

    def padded(self, count: int) -> Array:
        """The first ``count`` coefficients, with zeros for those that are not held."""
        missing = np.zeros((max(count - len(self.terms), 0), *self.terms.shape[1:]))
        return np.concatenate([self.terms, missing]) if len(missing) else self.terms[:count]

    def radius(self) -> Array:
        """How far the function can be from the constant term."""
        return up(np.abs(self.terms[1:]).sum(axis=0) + self.error)

    def bounds(self) -> tuple[Array, Array]:
        radius = up(self.radius() + EPS * np.abs(self.terms[0]))
        return self.terms[0] - radius, self.terms[0] + radius

    def magnitude(self) -> Array:
        return up(np.abs(self.terms[0]) + self.radius())

    def __neg__(self) -> "Taylor":
        return Taylor(self.space, -self.terms, self.error, self.norm)

    def __add__(self, other: Any) -> "Taylor":
        other = other if isinstance(other, Taylor) else self.constant(other)
        long, short = (self, other) if len(self.terms) >= len(other.terms) else (other, self)
        norm = up(long.norm + short.norm)
        terms = np.empty((len(long.terms), *norm.shape))
        np.add(long.terms[: len(short.terms)], short.terms, out=terms[: len(short.terms)])
        terms[len(short.terms) :] = long.terms[len(short.terms) :]
        return Taylor(self.space, terms, up(long.error + short.error + EPS * norm), norm)

    def __sub__(self, other: Any) -> "Taylor":
        return self + -other

    def __rsub__(self, other: Any) -> "Taylor":
        return -self + other

    def __mul__(self, other: Any) -> "Taylor":
        if not isinstance(other, Taylor):
            norm = up(self.norm * np.abs(other))
            error = up(self.error * np.abs(other) + EPS * norm)
            return Taylor(self.space, self.terms * other, error, norm)
        return entrywise(mul, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rmatmul__(self, matrix: Array) -> "Taylor":
        """By one matrix, or by (boxes, rows, entries) with one for each box."""

        def times(matrix: Array, x: Array) -> Array:
            return matrix @ x if matrix.ndim == 2 else np.einsum("bij,...jb->...ib", matrix, x)

        norm = up(times(np.abs(matrix), self.norm))
        error = times(np.abs(matrix), self.error) + (len(self) + 1) * EPS * norm
        # A product may skip a zero, and must not thereby forget that an entry is undefined.
        error = up(error + 0 * self.error.sum(axis=0))
        return Taylor(self.space, times(matrix, self.terms), error, norm)

    def sum(self) -> "Taylor":
        return np.ones((1, len(self))) @ self


def evaluated(program: Arithmetic, inputs: Sequence[Taylor]) -> list[Taylor]:
    results = program(inputs[0].space, [(x.terms, x.error) for x in inputs])
    return [Taylor(inputs[0].space, *result) for result in results]


def entrywise(body: Callable[..., Node], *args: Taylor) -> Taylor:
    """What ``body`` makes of numbers by arithmetic and square roots, for every entry."""
    space, shape = args[0].space, np.broadcast_shapes(*(x.error.shape for x in args))

    def flat(part: Array) -> Array:
        lead = part.shape[:-2]
        part = part if part.shape[-2:] == shape else np.broadcast_to(part, (*lead, *shape))
        return part.reshape(*lead, 1, -1)

    program = _program(body, len(args), space.order)
    ((terms, error, norm),) = program(space, [(flat(x.terms), flat(x.error)) for x in args])
    return Taylor(space, terms.reshape(-1, *shape), error.reshape(shape), norm.reshape(shape))


@cache
def _program(body: Callable[..., Node], count: int, order: int) -> Arithmetic:
    function = Function.of(body, *[1] * count)
    return Arithmetic(function.inputs, function.outputs, order)


def joined(parts: list[Taylor]) -> Taylor:
    count = max(len(part.terms) for part in parts)
    terms = np.concatenate([part.padded(count) for part in parts], axis=1)
    error, norm = np.vstack([p.error for p in parts]), np.vstack([p.norm for p in parts])
    return Taylor(parts[0].space, terms, error, norm)


def chosen(mask: Array, a: Taylor, b: Taylor) -> Taylor:
    count = max(len(a.terms), len(b.terms))
    terms = np.where(mask, a.padded(count), b.padded(count))
    return Taylor(a.space, terms, np.where(mask, a.error, b.error), np.where(mask, a.norm, b.norm))


def inverse(matrix: Array) -> tuple[Array, Array]:
    """N and d such that N v is within d * max|N v| of the exact solution of matrix x = v.

    With R = I - N matrix, x = N v + R x. Leading axes are separate matrices.
    """
    n = matrix.shape[-1]
    try:
        near = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        near = np.full(matrix.shape, np.nan)
    rounding = (n + 1) * EPS * (np.abs(near) @ np.abs(matrix))
    residual = up((np.abs(np.eye(n) - near @ matrix) + rounding).sum(axis=-1).max(axis=-1))
    return near, np.where(residual < 0.5, 2 * residual, np.nan)


def solved(inverted: tuple[Array, Array], v: Taylor) -> Taylor:
    """The solution of matrix x = v, given the `inverse` of the matrix."""
    x = inverted[0] @ v
    return x.widened(inverted[1] * x.magnitude().max(axis=0))
