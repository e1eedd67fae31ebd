"""What is done with a parsed expression: evaluate it on rows, or write it out."""

from collections.abc import Mapping
from functools import lru_cache

import sympy
from sympy.printing.str import StrPrinter

from kpi.numerics.function import Function
from kpi.numerics.graph import join
from kpi.problem.language.symbols import STATES, to_graph, variables


@lru_cache(maxsize=512)
def on_rows(expressions: tuple[sympy.Expr, ...], count: int) -> Function:
    """A function from the values of x0, x1, ... to those of the expressions."""
    return Function.of(lambda x: join(to_graph(expressions, {x: variables(STATES, count)})), count)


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
