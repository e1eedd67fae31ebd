"""Each elementary function of a Taylor model.

Values at a point come from Arb's ball arithmetic, and never from the C library. The rest is a
series about that point, with a bound on its tail.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from operator import truediv
from typing import Any

import numpy as np
from flint import arb

from kpi.numerics.arrays import Array
from kpi.numerics.graph import Node
from kpi.proof.checker.taylor import EPS, Taylor, chosen, entrywise, up

_HUGE = 1e150  # stands for an infinite limit


def _at(name: str, like: Taylor, points: Array) -> Taylor:
    """One of Arb's functions at exact points."""
    distinct, places = np.unique(points, return_inverse=True)
    balls = [*map(getattr(arb, name), map(arb, distinct.tolist()))]
    value, radius = (
        np.array([float(part(ball)) for ball in balls])[places].reshape(points.shape)
        for part in (arb.mid, arb.rad)
    )
    return like.constant(value, up(radius + EPS * np.abs(value)))


def deviation(x: Taylor) -> Taylor:
    """From the constant term."""
    terms = x.terms.copy()
    terms[0] = 0
    return Taylor(x.space, terms, x.error)


def horner(d: Node, *coefficients: Node) -> Node:
    return reduce(lambda total, coefficient: total * d + coefficient, reversed(coefficients))


def _series(d: Taylor, coefficient: Callable[[int], Any]) -> tuple[Taylor, Array, Array]:
    """The sum of coefficient(k) d^k up to the order K, a bound on |d|, and one on |d|^(K + 1)."""
    values = [*map(coefficient, range(d.space.order + 1))]
    models = (
        a if isinstance(a, Taylor) else d.constant(float(a), EPS * abs(float(a))) for a in values
    )
    size = d.magnitude()
    return entrywise(horner, d, *models), size, up(math.prod([size] * len(values)))


def divide(a: Taylor, b: Any) -> Taylor:
    if isinstance(b, Taylor):
        return entrywise(truediv, a, b)
    result = a * (1 / np.where(np.abs(b) < _HUGE, b, np.nan))
    return result.widened(EPS * result.norm)


def sqrt(x: Taylor) -> Taylor:
    return entrywise(np.sqrt, x)


def sqrt_of_nonnegative(x: Taylor) -> Taylor:
    """For an argument that cannot be negative, though its model may reach below zero."""
    smooth, half = sqrt(x), up(np.sqrt(x.magnitude())) / 2
    return chosen(smooth.error < half, smooth, x.constant(half, half))


def _cyclic(x: Taylor, cycle: Sequence[Taylor]) -> tuple[Taylor, Array, Array]:
    """The series of a function whose derivatives at the centre repeat.

    It also gives the distance from the centre, and the tail for a next derivative of size one.
    """
    total, size, power = _series(
        deviation(x), lambda k: divide(cycle[k % len(cycle)], math.factorial(k))
    )
    return total, size, power / math.factorial(x.space.order + 1)


def _growth(size: Array) -> Array:
    """At least exp(size), since exp(s) <= 1 / (1 - s) below 1."""
    bound = np.where(size < 512, up(1 / (1 - size / 1024)), np.nan)
    for _ in range(10):
        bound = up(bound * bound)
    return bound


def exp(x: Taylor) -> Taylor:
    total, _, tail = _cyclic(x, [_at("exp", x, x.terms[0])])
    return total.widened(tail * _at("exp", x, x.bounds()[1]).magnitude())


def _hyperbolic(x: Taylor, derivative: int) -> Taylor:
    """That derivative of sinh. Both it and cosh are at most cosh(c) exp(|x - c|) in size."""
    rising = _at("exp", x, x.terms[0]) * 0.5
    falling = divide(x.constant(0.25), rising)
    pair = [rising - falling, rising + falling]
    total, size, tail = _cyclic(x, [pair[derivative], pair[1 - derivative]])
    return total.widened(tail * pair[1].magnitude() * _growth(size))


def log(x: Taylor) -> Taylor:
    centre, rest = x.terms[0], deviation(x)
    total, size, power = _series(divide(rest, centre), lambda k: k and Fraction(-((-1) ** k), k))
    tail = np.where(size < 1, power / (1 - size), np.nan) / (x.space.order + 1)
    return total.widened(tail) + _at("log", x, centre)


def _wave(x: Taylor, derivative: int) -> Taylor:
    """That derivative of the sine."""
    sine, cosine = _at("sin", x, x.terms[0]), _at("cos", x, x.terms[0])
    total, _, tail = _cyclic(x, [sine, cosine, -sine, -cosine, sine][derivative:][:4])
    return total.widened(tail)


def arctan(x: Taylor) -> Taylor:
    """atan(c) + atan((x - c) / (1 + c x)), which holds while that divisor stays positive."""
    centre, rest = x.terms[0], deviation(x)
    turn = divide(rest, x * centre + 1)
    total, _, power = _series(turn, lambda k: k % 2 and Fraction((-1) ** (k // 2), k))
    near = total.widened(power / (x.space.order + 1)) + _at("atan", x, centre)
    return _or_between_ends("atan", x, near)


def tanh(x: Taylor) -> Taylor:
    side = np.where(x.terms[0] < 0, -1.0, 1.0)
    series = divide(x.constant(2.0), exp(x * (-2 * side)) + 1) - 1
    return _or_between_ends("tanh", x, series * side)


def _or_between_ends(name: str, x: Taylor, series: Taylor) -> Taylor:
    """For a rising function that levels off, whose series is of no use on a wide range."""
    if (series.error < 1e-3).all():
        return series
    low, high = (_at(name, x, end) for end in x.bounds())
    flat = either(low, high).widened(0 * x.error)
    return chosen(series.error < np.fmax(flat.error, 1e-3), series, flat)


def _pi(like: Taylor) -> Taylor:
    return like.constant(math.pi, 2 * EPS)


def arcsin(x: Taylor) -> Taylor:
    return arctan(divide(x, sqrt(1 - x * x)))


def arcsinh(x: Taylor) -> Taylor:
    side = np.where(x.terms[0] < 0, -1.0, 1.0)
    return log(x * side + sqrt(x * x + 1)) * side


def arctan2(y: Taylor, x: Taylor) -> Taylor:
    """Undefined on boxes that meet its cut, or its pole."""
    side = np.where(y.terms[0] < 0, -1.0, 1.0)
    upright = _pi(y) * (side / 2) - arctan(divide(x, y))  # defined only if y keeps its sign
    return chosen(x.bounds()[0] > 0, arctan(divide(y, x)), upright)


def power(base: Taylor, exponent: Taylor) -> Taylor:
    return exp(exponent * log(base))


def either(a: Taylor, b: Taylor) -> Taylor:
    """A model that holds both, and all that lies between them."""
    return ((a + b) * 0.5).widened((a - b).magnitude() / 2)


def maximum(a: Taylor, b: Taylor) -> Taylor:
    """For any share s in [0, 1], max(a, b) - s a - (1 - s) b = max((1 - s)(a - b), s (b - a))."""
    low, high = (a - b).bounds()
    share = np.round(np.clip(high / (high - low), 0, 1) * 2**30) / 2**30  # so 1 - share is exact
    gap = up(np.maximum(np.maximum((1 - share) * high, -share * low), 0)) / 2
    result = (a * share + b * (1 - share) + gap).widened(gap)
    return result.widened(np.where(result.magnitude() < _HUGE / 2, 0, np.nan))


def finite_limits(limit: Array) -> Array:
    """A constant for `maximum`, which gives up before the change could matter."""
    return np.clip(limit, -_HUGE, _HUGE)


def sign(x: Taylor) -> Taylor:
    low, high = np.sign(x.bounds())
    return x.constant((low + high) / 2, (high - low) / 2 + 0 * x.error)


def where(test: Taylor, a: Taylor, b: Taylor) -> Taylor:
    low, high = test.bounds()
    return chosen(low > 0, a, chosen(high < 0, b, either(a, b))).widened(0 * test.error)


FUNCTIONS: dict[str, Callable[..., Taylor]] = {
    **{f.__name__: f for f in (arcsin, arcsinh, arctan, arctan2, log, tanh)},
    **{f.__name__: f for f in (maximum, power, sign, where)},
    "minimum": lambda a, b: -maximum(-a, -b),
    "absolute": lambda x: maximum(x, -x),
    "sqrt": sqrt_of_nonnegative,
    "sin": lambda x: _wave(x, 0),
    "cos": lambda x: _wave(x, 1),
    "tan": lambda x: divide(_wave(x, 0), _wave(x, 1)),
    "sinh": lambda x: _hyperbolic(x, 0),
    "cosh": lambda x: _hyperbolic(x, 1),
    "exp": exp,
    "arccos": lambda x: _pi(x) * 0.5 - arcsin(x),
    "arccosh": lambda x: log(x + sqrt(x * x - 1)),
    "arctanh": lambda x: (log(1 + x) - log(1 - x)) * 0.5,
}
