"""Between SymPy's expressions, in which numbers are read and printed, and graphs."""

import math
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import sympy

from kpi.numerics.arrays import Array
from kpi.numerics.graph import ELEMENTWISE, Node, apply, constant, in_order, total, variable

STATES, INPUTS = "x", "a"


def absolute(value: sympy.Expr) -> sympy.Expr:
    """SymPy would take the real part of what might be complex, which a graph cannot."""
    size = sympy.Abs(value)
    return sympy.Abs(value, evaluate=False) if size.has(sympy.re, sympy.im, sympy.arg) else size


_FOLDED: dict[str, Any] = {"mul": np.multiply, "min": np.minimum, "max": np.maximum}
_SYMBOLIC: dict[str, Any] = {
    **{op: getattr(sympy, op.replace("arc", "a"), None) for op in ELEMENTWISE},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": operator.pow,
    "absolute": absolute,
    "minimum": lambda a, b: sympy.Min(a, b, evaluate=False),
    "maximum": lambda a, b: sympy.Max(a, b, evaluate=False),
}


@cache
def variables(prefix: str, count: int) -> tuple[sympy.Symbol, ...]:
    """Symbols named by position, so that no user's name ever reaches generated code."""
    return tuple(sympy.Symbol(f"{prefix}{index}", real=True) for index in range(count))


@cache
def leaf(prefix: str, count: int) -> Node:
    """The variable that has those symbols for its entries."""
    return variable(count)


class Held(sympy.Dummy):
    """A number that is a graph already. SymPy sees a symbol, so what is shared stays shared."""

    node: Node


def held(node: Node) -> sympy.Expr:
    symbol = Held("held", real=True)
    symbol.node = node
    return symbol


def leaves_of(values: Iterable[Any]) -> dict[Node, tuple[sympy.Symbol, ...]]:
    """The variables whose symbols are among these values, as they are in a scope."""
    names = {value.name for value in values if type(value) is sympy.Symbol}
    counts = {prefix: sum(name[0] == prefix for name in names) for prefix in (STATES, INPUTS)}
    return {leaf(*pair): variables(*pair) for pair in counts.items()}


def exact(value: sympy.Expr | float) -> sympy.Expr:
    """A number as SymPy holds it: 5 and 5.0 become the same thing."""
    if isinstance(value, sympy.Expr):
        return value
    whole = math.isfinite(value) and abs(value) < 2**20 and value == int(value)
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


def to_graph(
    expressions: Sequence[sympy.Expr], leaves: Mapping[Node, Sequence[sympy.Symbol]]
) -> list[Node]:
    places = {s: (whole, k) for whole, symbols in leaves.items() for k, s in enumerate(symbols)}

    @cache
    def node(part: sympy.Expr) -> Node:
        if isinstance(part, Held):
            return part.node
        if part.is_Symbol:
            whole, index = places[part]
            return whole[index]
        if part.is_number:
            value = complex(part.evalf())
            return constant(np.nan if value.imag else value.real)
        args = [*map(node, part.args)]
        if part.is_Add:
            return total(args)
        if part.is_Pow:
            return args[0] ** args[1]
        name = part.func.__name__.lower()
        if name in _FOLDED:
            return reduce(_FOLDED[name], args)
        return apply(re.sub("^a(?=sin|cos|tan)", "arc", name).replace("abs", "absolute"), *args)

    return [*map(node, expressions)]


def written_length(output: Node) -> float:
    """Roughly, the operands in the longest entry once nothing is shared. Infinite if unwritable."""
    length: dict[Node, float] = {}
    for node in in_order([output]):
        args = [length[arg] for arg in node.args] or [1]
        if node.op == "linear":
            length[node] = args[0] * np.count_nonzero(node.data, axis=1).max()
        elif node.op == "scatter":
            length[node] = args[0] * np.bincount(node.data).max()
        elif node.op in ("variable", "constant", "take", "join"):
            length[node] = max(args)
        else:
            length[node] = sum(args) if _SYMBOLIC.get(node.op) else np.inf
    return length[output]


def from_graph(output: Node, leaves: Mapping[Node, Sequence[sympy.Expr]]) -> list[sympy.Expr]:
    """Each entry written out. See that `written_length` is small first."""
    known = {whole: np.array(symbols, dtype=object) for whole, symbols in leaves.items()}
    for node in in_order([output]):
        if node not in known:
            known[node] = np.array(_written(node, [known[arg] for arg in node.args]), dtype=object)
    return [*known[output]]


def _written(node: Node, args: list[Array]) -> Any:
    if node.op == "constant":
        return [*map(exact, node.data.tolist())]
    if node.op == "join":
        return np.concatenate(args)
    if node.op == "take":
        return args[0][node.data]
    if node.op == "scatter":
        return [sympy.Add(*args[0][node.data == index]) for index in range(node.size)]
    if node.op == "linear":
        rows = (zip(row, args[0], strict=True) for row in node.data.tolist())
        return [sympy.Add(*(exact(a) * entry for a, entry in row if a)) for row in rows]
    return np.frompyfunc(_SYMBOLIC[node.op], len(args), 1)(*args)
