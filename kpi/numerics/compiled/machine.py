"""The machine that runs every program, on many states at once.

A register holds one number for each lane, and a lane is a state. An instruction is
[operation (a node's, in capitals), its length, first result, count of results, operands...].
An operand is a register, given by its offset in the register file. Lanes never mix, so a
state's result does not depend on which others are beside it.
"""

import math
from typing import Any

from kpi.numerics.compiled.jit import (
    LANES,
    floor,
    greatest,
    if_positive,
    inner,
    jump,
    kernel,
    least,
    load,
    magnitude,
    multiply_add,
    root,
    splat,
    store,
)

END, MULTIPLY, ADD, SUBTRACT, DIVIDE, NEGATIVE, MINIMUM, MAXIMUM, ABSOLUTE, SIGN = range(10)
FLOOR, SQRT, WHERE, LINEAR, SCATTER, LOOKUP, PIECE, CALL, SIN, COS, TAN, EXP, LOG = range(10, 23)
TANH, POWER, ARCTAN2, ARCSIN, ARCCOS, ARCTAN, SINH, COSH, ARCSINH, ARCCOSH, ARCTANH = range(23, 34)
GROUP = 4  # rows of a matrix that share each load


@inner
def _elementary(op: int, a: float, b: float) -> float:
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == TAN:
        return math.tan(a)
    if op == EXP:
        return math.exp(a)
    if op == LOG:
        return math.log(a)
    if op == TANH:
        return math.tanh(a)
    if op == POWER:
        return math.pow(a, b)
    if op == ARCTAN2:
        return math.atan2(a, b)
    if op == ARCSIN:
        return math.asin(a)
    if op == ARCCOS:
        return math.acos(a)
    if op == ARCTAN:
        return math.atan(a)
    if op == SINH:
        return math.sinh(a)
    if op == COSH:
        return math.cosh(a)
    if op == ARCSINH:
        return math.asinh(a)
    return math.acosh(a) if op == ARCCOSH else math.atanh(a)


@kernel("void(CPointer(i8), CPointer(f8), CPointer(f8), i8, i8)", pointer=True)
def run(code: Any, numbers: Any, file: Any, width: int, active: int) -> None:
    """Run a program on the first ``active`` lanes of registers that are ``width`` lanes wide."""
    here, zero, one = 0, splat(0.0), splat(1.0)
    blocks = (active + LANES - 1) // LANES
    while code[here] != END:
        op, out, size, at = code[here], code[here + 2], code[here + 3], here + 4
        here += code[here + 1]
        if op <= WHERE:  # operands: `size` for each argument
            second = size if at + size < here else 0
            for k in range(size):
                for block in range(blocks):
                    lane = block * LANES
                    a, b = load(file, code[at + k] + lane), load(file, code[at + second + k] + lane)
                    if op == MULTIPLY:
                        a = a * b
                    elif op == ADD:
                        a = a + b
                    elif op == SUBTRACT:
                        a = a - b
                    elif op == DIVIDE:
                        a = a / b
                    elif op == NEGATIVE:
                        a = zero - a
                    elif op == MINIMUM:
                        a = least(a, b)
                    elif op == MAXIMUM:
                        a = greatest(a, b)
                    elif op == ABSOLUTE:
                        a = magnitude(a)
                    elif op == SIGN:
                        a = if_positive(a, one, if_positive(zero - a, zero - one, a))
                    elif op == FLOOR:
                        a = floor(a)
                    elif op == SQRT:
                        a = root(a)
                    else:
                        a = if_positive(a, b, load(file, code[at + 2 * size + k] + lane))
                    store(file, out + k * width + lane, a)
        elif op == LINEAR:  # where the weights begin, then a register for each column
            for block in range(blocks):
                lane, weight = block * LANES, code[at]
                for group in range(size // GROUP):
                    a = b = c = d = zero
                    for column in range(at + 1, here):
                        x = load(file, code[column] + lane)
                        a = multiply_add(splat(numbers[weight]), x, a)
                        b = multiply_add(splat(numbers[weight + 1]), x, b)
                        c = multiply_add(splat(numbers[weight + 2]), x, c)
                        d = multiply_add(splat(numbers[weight + 3]), x, d)
                        weight += GROUP
                    first = out + GROUP * group * width + lane
                    store(file, first, a)
                    store(file, first + width, b)
                    store(file, first + 2 * width, c)
                    store(file, first + 3 * width, d)
        elif op == SCATTER:  # how many terms each sum has, then the terms
            for block in range(blocks):
                lane, term = block * LANES, at + size
                for k in range(size):
                    a = zero
                    for _ in range(code[at + k]):
                        a = a + load(file, code[term] + lane)
                        term += 1
                    store(file, out + k * width + lane, a)
        elif op == LOOKUP:  # the table's place, the largest index, its register, then offsets
            for lane in range(active):
                place = file[code[at + 2] + lane]
                first = code[at] + (int(place) if 0 <= place <= code[at + 1] else 0)
                for k in range(size):
                    file[out + k * width + lane] = numbers[first + code[at + 3 + k]]
        elif op == PIECE:  # the edges' place and count, then the arguments
            for k in range(size):
                source, target, span = code[at + 2 + k], out + k * width, code[at + 1]
                for block in range(blocks):
                    store(file, target + block * LANES, zero)
                while span:  # bisection, of all lanes abreast and with no branch to mispredict
                    half = max(span >> 1, 1)
                    edges, span = code[at] + half - (span == 1), span - half
                    for lane in range(active):
                        index = file[target + lane]
                        below = numbers[edges + int(index)] <= file[source + lane]
                        file[target + lane] = index + half * below
        elif op == CALL:  # the address of a function, and what it is to be told
            jump(code[at], code[at + 1], active, 0, 0, 0)
        else:
            second = size if at + size < here else 0
            for k in range(size):
                source, other, target = code[at + k], code[at + second + k], out + k * width
                for lane in range(active):
                    file[target + lane] = _elementary(op, file[source + lane], file[other + lane])


@kernel("void(i8, i8[::1], f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], f8[:, ::1])")
def run_rows(
    address: int, code: Any, numbers: Any, file: Any, outputs: Any, given: Any, results: Any
) -> None:
    width = file.shape[1]
    for first in range(0, len(given), width):
        active = min(width, len(given) - first)
        for i in range(given.shape[1]):
            for lane in range(active):
                file[i, lane] = given[first + lane, i]
        jump(address, code.ctypes.data, numbers.ctypes.data, file.ctypes.data, width, active)
        for i in range(len(outputs)):
            for lane in range(active):
                results[first + lane, i] = file[outputs[i], lane]
