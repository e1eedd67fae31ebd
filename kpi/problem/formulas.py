"""What is done with a parsed expression: differentiate it, make it a graph, write it out."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy
from sympy.printing.str import StrPrinter

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, apply, constant, join, total
from kpi.problem.expressions import variables

_FOLDED: dict[str, Any] = {"mul": np.multiply, "min": np.minimum, "max": np.maximum}


@lru_cache(maxsize=65536)
def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative away from jumps, in terms of the functions that users can write."""
    if symbol not in expression.free_symbols:
        return sympy.S.Zero
    # SymPy cannot tell that the argument of abs is real when it holds a root or a quotient.
    real = expression.replace(sympy.Abs, _Abs).replace(sympy.sign, _Sign).diff(symbol)
    real = real.replace(_Abs, lambda inner: sympy.Abs(inner, evaluate=False))
    real = real.replace(sympy.Heaviside, lambda inner, *_: (1 + _Sign(inner)) / 2)
    return real.replace(_Sign, lambda inner: sympy.sign(inner, evaluate=False))


class _Abs(sympy.Function):
    is_extended_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return _Sign(self.args[0])


class _Sign(sympy.Function):
    is_extended_real = True

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.S.Zero


@lru_cache(maxsize=512)
def on_rows(expressions: tuple[sympy.Expr, ...], count: int) -> Function:
    """A function from the values of x0, x1, ... to those of the expressions."""
    return Function.of(lambda x: join(to_graph(expressions, bound("x", x))), count)


def bound(prefix: str, node: Node) -> dict[sympy.Basic, Node]:
    """Each entry of a node, under its symbol."""
    return dict(zip(variables(prefix, node.size), node, strict=True))


def to_graph(expressions: Sequence[sympy.Expr], symbols: Mapping[sympy.Basic, Node]) -> list[Node]:
    known = dict(symbols)

    def node(part: sympy.Expr) -> Node:
        if part not in known:
            known[part] = constant(_number(part)) if part.is_number else build(part)
        return known[part]

    def build(part: sympy.Expr) -> Node:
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


def _number(expression: sympy.Expr) -> float:
    value = complex(expression.evalf())
    return np.nan if value.imag else value.real


def degree_at_most(expression: sympy.Expr, degree: int) -> bool:
    """Whether this is written as a polynomial of at most that degree. Nothing is expanded."""

    def highest(part: sympy.Expr) -> float:
        if not part.free_symbols:
            return 0
        if part.is_Add or part.is_Mul:
            bounds = [highest(argument) for argument in part.args]
            return max(bounds) if part.is_Add else sum(bounds)
        if part.is_Pow and part.exp.is_Integer and part.exp > 0:
            return int(part.exp) * highest(part.base)
        return 1 if part.is_Symbol else np.inf

    return highest(expression) <= degree


class _TextPrinter(StrPrinter):
    def __init__(self, names: Mapping[sympy.Symbol, str], digits: int | None) -> None:
        super().__init__()
        self.names = names
        self.digits = digits

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return self.names.get(symbol, symbol.name)

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number)) if self.digits is None else f"{float(number):.{self.digits}g}"

    def _print_Function(self, call: sympy.Expr) -> str:
        return f"{call.func.__name__.lower()}({self.stringify(call.args, ', ')})"

    _print_Min = _print_Max = _print_Function


def as_text(
    expression: sympy.Expr, names: Mapping[sympy.Symbol, str], digits: int | None = None
) -> str:
    """An expression as a user would write it. With no ``digits`` it parses back to itself."""
    return str(_TextPrinter(names, digits).doprint(expression)).replace("**", "^")


def point_text(names: Sequence[str], point: Array) -> str:
    return ", ".join(f"{name} = {x + 0.0:.6g}" for name, x in zip(names, point, strict=True))
