"""The machine for Taylor models: sums, products and ratios, each with a bound on its error.

A register holds one model for each of LANES boxes: its error, a bound on the sum of its
coefficients' sizes, and the coefficients up to its degree. A proof's soundness rests on this file.
"""

from typing import Any

import numpy as np

from kpi.numerics.compiled.jit import (
    LANES,
    if_positive,
    inner,
    kernel,
    load,
    magnitude,
    multiply_add,
    root,
    splat,
    store,
)

EPS = 2.0**-52  # twice the most that one operation's rounding can be, relative to its result
SLACK, TINY = 1 + 2.0**-32, 1e-200  # these allow for a million roundings, and for underflow

# An instruction is (operation, result, a, b), with a weight w.
LOAD = 0  # input a
STORE = 1  # register a, as output b
START = 2  # the number w
ADD = 3  # the result so far + w * a; w may have been rounded once
MULTIPLY = 4  # a * b
RATIO = 5  # a / c - 1, where c is the constant term of a
POWER = 6  # c^w, for w of -1, -1/2 or 1/2
TAIL = 7  # anything up to w times the sum of the powers of |a| beyond the order
_NORM, _TERMS = LANES, 2 * LANES


@inner
def _up(bound: Any) -> Any:
    return bound * splat(SLACK) + splat(TINY)


@kernel(
    "void(int64[:, ::1], float64[::1], int64[::1], int64[:, :, ::1], int64[::1], int64[:, ::1], "
    "int64[:, ::1], float64[:, ::1], float64[::1], int64[::1], float64[:, :, ::1], int64[::1])"
)
def run(
    code: Any,
    weights: Any,
    counts: Any,  # of the monomials up to each degree
    tables: Any,  # for two degrees: where their `ends` begin, and where their `pairs` begin
    ends: Any,  # for each monomial of a product, where its pairs end
    pairs: Any,
    places: Any,  # for each input: the rows of its error and constant term, their step, its degree
    given: Any,  # with a column for each box, and at least LANES of them
    registers: Any,
    degrees: Any,  # of each register
    out: Any,  # (2 + monomials, outputs, boxes)
    out_degrees: Any,
) -> None:
    width, order, size = given.shape[1], len(counts) - 1, (counts[-1] + 2) * LANES
    file, zero, one, eps = registers.ctypes, splat(0.0), splat(1.0), splat(EPS)
    scratch = np.empty((order + 2) * LANES)
    above = scratch.ctypes  # the sum of the sizes of b's coefficients from each degree up
    for block in range(0, width, LANES):
        column = min(block, width - LANES)
        for line in range(len(code)):
            op, result, first, second = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
            r, a, b, w = result * size, first * size, second * size, splat(weights[line])
            error, norm, degree = zero, zero, 0
            if op == STORE:
                out_degrees[second] = degrees[first]
                for k in range(2 + counts[degrees[first]]):
                    row = k * out.shape[1] + second
                    store(out.ctypes, row * width + column, load(file, a + k * LANES))
                continue
            if op == LOAD:
                error = load(given.ctypes, places[first, 0] * width + column)
                degree = places[first, 3]
                for k in range(counts[degree]):
                    row = places[first, 1] + k * places[first, 2]
                    term = load(given.ctypes, row * width + column)
                    store(file, r + _TERMS + k * LANES, term)
                    norm = norm + magnitude(term)
            elif op == START:
                store(file, r + _TERMS, w)
                norm = magnitude(w)
            elif op == ADD:
                held, degree = counts[degrees[result]], max(degrees[result], degrees[first])
                for k in range(counts[degrees[first]]):
                    at = _TERMS + k * LANES
                    before = load(file, r + at) if k < held else zero
                    store(file, r + at, multiply_add(w, load(file, a + at), before))
                norm = load(file, r + _NORM) + magnitude(w) * load(file, a + _NORM)
                error = load(file, r) + magnitude(w) * load(file, a) + (eps + eps) * norm
            elif op == MULTIPLY:
                left, right = degrees[first], degrees[second]
                degree, size_a, size_b, dropped = min(left + right, order), zero, zero, zero
                for d in range(order + 1, -1, -1):
                    for k in range(counts[d - 1] if d else 0, counts[d] if d <= right else 0):
                        size_b = size_b + magnitude(load(file, b + _TERMS + k * LANES))
                    store(above, d * LANES, size_b)
                for d in range(left + 1):
                    part = zero
                    for k in range(counts[d - 1] if d else 0, counts[d]):
                        part = part + magnitude(load(file, a + _TERMS + k * LANES))
                    size_a = size_a + part
                    dropped = dropped + part * load(above, (order + 1 - d) * LANES)
                own_ends, own_pairs = tables[left, right, 0], tables[left, right, 1]
                pair = own_pairs
                for k in range(counts[degree]):
                    term = zero
                    while pair < own_pairs + ends[own_ends + k]:
                        factor = load(file, a + _TERMS + pairs[pair, 0] * LANES)
                        other = load(file, b + _TERMS + pairs[pair, 1] * LANES)
                        term = multiply_add(factor, other, term)
                        pair += 1
                    store(file, r + _TERMS + k * LANES, term)
                norm, error_b = size_a * size_b, load(file, b)
                error = dropped + splat((counts[min(left, right)] + 1) * EPS) * norm
                error = error + size_a * error_b + load(file, a) * (size_b + error_b)
            elif op == RATIO:
                centre, degree = load(file, a + _TERMS), degrees[first]
                scale = one / centre
                store(file, r + _TERMS, zero)
                for k in range(1, counts[degree]):
                    term = load(file, a + _TERMS + k * LANES) * scale
                    store(file, r + _TERMS + k * LANES, term)
                    norm = norm + magnitude(term)
                error = load(file, a) * magnitude(scale) + (eps + eps) * norm
                error = error + zero * (centre * centre)  # NaN where `scale` might underflow
            elif op == POWER:
                term = load(file, a + _TERMS)
                term = term if weights[line] == -1 else root(term)  # IEEE 754 rounds it correctly
                term = one / term if weights[line] < 0 else term
                store(file, r + _TERMS, term)
                norm = magnitude(term)
                error = (eps + eps) * norm
            else:
                ratio, error = _up(load(file, a) + load(file, a + _NORM)), w
                for _ in range(order + 1):
                    error = error * ratio
                error = if_positive(one - ratio, _up(error) / (one - ratio), splat(np.nan))
                store(file, r + _TERMS, zero)
            store(file, r, _up(error) + zero * norm)  # an overflow makes it NaN
            store(file, r + _NORM, _up(norm))
            degrees[result] = degree
    scratch[0] = 0  # which keeps it alive until here
