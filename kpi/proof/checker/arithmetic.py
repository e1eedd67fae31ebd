"""The arithmetic part of a graph, as instructions for the machine of Taylor models."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, count, pairwise
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.compiled import models
from kpi.numerics.compiled.jit import LANES
from kpi.numerics.graph import Node
from kpi.proof.checker.space import Space, product_tables

_ELEMENTWISE = "add", "subtract", "multiply", "divide", "negative", "frozen", "sqrt"
OPERATIONS = {*_ELEMENTWISE, "take", "join", "linear", "scatter"}
_LONG = 24  # a longer sum takes each term as soon as that is known, so that few are held at once


@dataclass(eq=False)
class _Value:
    """One entry of a node. With the operation START it is ``number`` plus a weighted sum."""

    op: int
    args: Sequence["_Value"] = ()
    number: float = 0.0
    weights: Sequence[float] = ()

    @property
    def constant(self) -> bool:
        return self.op == models.START and not self.args


def _sum(terms: Iterable[tuple[float, _Value]]) -> _Value:
    """A weight of zero is kept, since zero times what is undefined is undefined."""
    pairs = [*terms]
    return _Value(models.START, [value for _, value in pairs], 0.0, [weight for weight, _ in pairs])


def _linear(matrix: Array, entries: Sequence[_Value]) -> list[_Value]:
    zeros = [(1.0, _sum((0.0, x) for x in entries))]  # stands for every zero of a row
    return [
        _sum([term for term in zip(row, entries, strict=True) if term[0]] + zeros * (0 in row))
        for row in matrix.tolist()
    ]


def _product(a: _Value, b: _Value) -> _Value:
    if a.constant or b.constant:
        number, other = (a.number, b) if a.constant else (b.number, a)
        return other if number == 1 else _sum([(number, other)])
    return _Value(models.MULTIPLY, (a, b))


def _power(x: _Value, exponent: float, order: int) -> _Value:
    """c^p (1 + q)^p by the binomial series, whose coefficients never grow when |p| <= 1."""
    p, powers = Fraction(exponent), [_Value(models.RATIO, (x,))]
    while len(powers) < order:
        powers.append(_product(powers[-1], powers[0]))
    binomials = [float(math.prod((p - j) / (j + 1) for j in range(k))) for k in range(1, order + 2)]
    tail = _Value(models.TAIL, powers[:1], abs(binomials[-1]))
    series = _Value(models.START, [*powers, tail], 1.0, [*binomials[:-1], 1.0])
    return _product(_Value(models.POWER, (x,), exponent), series)


def _in_order(outputs: Iterable[Any], args: Callable[[Any], Sequence[Any]]) -> list[Any]:
    done: dict[Any, None] = {}
    stack = [*outputs][::-1]
    while stack:
        waiting = [] if stack[-1] in done else [a for a in args(stack[-1]) if a not in done]
        if waiting:
            stack += reversed(waiting)
        else:
            done[stack.pop()] = None
    return [*done]


class Arithmetic:
    """From those of the ``known`` nodes that it needs, its `inputs`, to its `outputs`.

    These are the nodes ``wanted``, and then any long sums, which are too dear to form twice.
    """

    def __init__(self, known: Sequence[Node], wanted: Sequence[Node], order: int) -> None:
        self.order, given = order, set(known)
        nodes = _in_order(wanted, lambda node: () if node in given else node.args)
        needed = given.intersection(nodes)
        self.inputs = [node for node in known if node in needed and node.op != "constant"]
        self.outputs, place = [*wanted], count()
        entries = {
            node: [_Value(models.LOAD, (), next(place)) for _ in range(node.size)]
            for node in self.inputs
        }
        for node in nodes:
            if node.op == "constant":
                entries[node] = [_Value(models.START, (), x) for x in node.data.tolist()]
            elif node not in given:
                entries[node] = self._entries(node, entries)
                if node.op == "linear" and node.size < _LONG < node.args[0].size:
                    self.outputs += [node] * (node not in wanted)
        self._write([value for node in self.outputs for value in entries[node]])

    def _entries(self, node: Node, entries: dict[Node, list[_Value]]) -> list[_Value]:
        op, args = node.op, [entries[arg] for arg in node.args]
        if op in ("join", "frozen"):
            return [value for arg in args for value in arg]
        if op == "take":
            return [args[0][index] for index in node.data.tolist()]
        if op == "linear":
            return _linear(node.data, args[0])
        if op == "scatter":
            sources = (np.flatnonzero(node.data == k).tolist() for k in range(node.size))
            return [_sum((1.0, args[0][index]) for index in indices) for indices in sources]
        if op == "sqrt":
            return [_power(x, 0.5, self.order) for x in args[0]]
        if op == "negative":
            return [_sum([(-1.0, x)]) for x in args[0]]
        if op == "divide":
            args[1] = self._reciprocals(node.args[1], entries)
        pairs = zip(
            *(arg if len(arg) == node.size else arg * node.size for arg in args), strict=True
        )
        if op in ("add", "subtract"):
            return [_sum([(1.0, a), (1.0 if op == "add" else -1.0, b)]) for a, b in pairs]
        assert op in ("multiply", "divide"), op
        return [_product(a, b) for a, b in pairs]

    def _reciprocals(self, node: Node, entries: dict[Node, list[_Value]]) -> list[_Value]:
        if node.op == "sqrt" and node.args[0] in entries:  # one series is tighter than two
            return [_power(x, -0.5, self.order) for x in entries[node.args[0]]]
        one = _Value(models.START, (), 1.0)
        return [
            _sum([(1 / x.number, one)])
            if x.constant and 1e-150 < abs(x.number) < 1e150
            else _power(x, -1.0, self.order)
            for x in entries[node]
        ]

    def _write(self, outputs: Sequence[_Value]) -> None:
        values = _in_order(outputs, lambda value: value.args)
        feeds: dict[_Value, list[tuple[_Value, float]]] = {}
        for total in (value for value in values if len(value.args) > _LONG):
            for arg, weight in zip(total.args, total.weights, strict=True):
                feeds.setdefault(arg, []).append((total, weight))
        # A line is an operation, its result, its arguments, a number and a weight.
        lines: list[tuple[int, _Value, Sequence[_Value], int, float]] = []
        begun = set()
        for value in values:
            if value.op == models.LOAD:
                lines.append((value.op, value, (), int(value.number), 0.0))
            elif value.op != models.START:
                lines.append((value.op, value, value.args, 0, value.number))
            elif len(value.args) <= _LONG:
                lines.append((value.op, value, (), 0, value.number))
                terms = zip(value.args, value.weights, strict=True)
                lines += [(models.ADD, value, (arg,), 0, weight) for arg, weight in terms]
            for total, weight in feeds.get(value, ()):
                lines += [(models.START, total, (), 0, total.number)] * (total not in begun)
                lines.append((models.ADD, total, (value,), 0, weight))
                begun.add(total)
        lines += [(models.STORE, value, (value,), k, 0.0) for k, value in enumerate(outputs)]

        last = {value: k for k, line in enumerate(lines) for value in (line[1], *line[2])}
        register: dict[_Value, int] = {}
        code, free, self._registers = [], list[int](), 0
        for k, (op, result, args, number, _) in enumerate(lines):
            if result not in register:
                register[result] = free.pop() if free else self._registers
                self._registers = max(self._registers, register[result] + 1)
            code.append([op, register[result], *map(register.get, args), number, 0][:4])
            free += [
                register[value] for value in dict.fromkeys([result, *args]) if last[value] == k
            ]
        self._code, self._weights = np.array(code), np.array([line[4] for line in lines], float)
        self._products = np.count_nonzero(self._code[:, 0] == models.MULTIPLY)

    def work(self, space: Space, boxes: int) -> float:
        """About the seconds that a call takes."""
        counts, tables, _, pairs = product_tables(space)
        each = (counts[-1] + 10) * len(self._code) + (
            len(pairs) - tables[-1, -1, 1]
        ) * self._products
        return 1e-4 + float(each) * max(boxes, LANES) * 8e-11

    def __call__(
        self, space: Space, inputs: Sequence[tuple[Array, Array]]
    ) -> list[tuple[Array, ...]]:
        """From each input's terms and error, to each output's terms, error and norm."""
        assert space.order == self.order and len(inputs) == len(self.inputs)
        boxes, tables = inputs[0][1].shape[1], product_tables(space)
        height = sum((len(terms) + 1) * len(error) for terms, error in inputs)
        given, places, row = np.zeros((height, max(boxes, LANES))), [], 0
        for (terms, error), node in zip(inputs, self.inputs, strict=True):
            size, degree = node.size, int(space.degrees[len(terms) - 1])
            assert terms.shape == (tables[0][degree], size, boxes)
            block = given[row : row + (len(terms) + 1) * size].reshape(len(terms) + 1, size, -1)
            block[0, :, :boxes], block[1:, :, :boxes] = error, terms
            places += [(row + k, row + size + k, size, degree) for k in range(size)]
            row += len(block) * size
        ends, rows = [0, *accumulate(node.size for node in self.outputs)], tables[0][-1] + 2
        out, degrees = np.zeros((rows, ends[-1], given.shape[1])), np.zeros(ends[-1], int)
        memory = np.empty(self._registers * rows * LANES + 8)
        state = memory[-memory.ctypes.data // 8 % 8 :], np.zeros(self._registers, int)
        models.run(
            self._code, self._weights, *tables, np.array(places), given, *state, out, degrees
        )
        return [
            (out[2 : 2 + tables[0][degrees[a:b].max()], a:b, :boxes], *out[:2, a:b, :boxes])
            for a, b in pairwise(ends)
        ]
