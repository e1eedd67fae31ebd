"""What is done with a parsed expression: differentiate it, evaluate it on rows, write it out."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy
from sympy.printing.numpy import NumPyPrinter
from sympy.printing.str import StrPrinter

from kpi.numerics.arrays import Array, RowFunction
from kpi.problem.expressions import variables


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


class CodePrinter(NumPyPrinter):
    """NumPy code with every digit of its numbers."""

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_Integer(self, number: sympy.Integer) -> str:
        return str(number.p) if abs(number.p) < 2**53 else repr(float(number))

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        # NumPy's general power is some thirty times slower than a few products.
        if power.base.is_Symbol and power.exp in (3, 4, 5, 6):
            return f"({'*'.join([self._print(power.base)] * int(power.exp))})"
        return super()._print_Pow(power, rational)

    def _print_Min(self, call: sympy.Expr) -> str:
        return self._fold("numpy.minimum", call)

    def _print_Max(self, call: sympy.Expr) -> str:
        return self._fold("numpy.maximum", call)

    def _fold(self, function: str, call: sympy.Expr) -> str:
        code, *others = map(self._print, call.args)
        for other in others:
            code = f"{self._module_format(function)}({code}, {other})"
        return code


@lru_cache(maxsize=512)
def on_rows(expressions: tuple[sympy.Expr, ...], count: int) -> RowFunction:
    """A function from (rows, count) values of x0, x1, ... to (rows, len(expressions))."""
    varying = [index for index, e in enumerate(expressions) if e.free_symbols]
    fixed = [index for index, e in enumerate(expressions) if not e.free_symbols and e != 0]
    constants = np.array([_number(expressions[index]) for index in fixed])[:, None]
    function = sympy.lambdify(
        variables("x", count),
        [expressions[index] for index in varying],
        modules=[{"numpy": np}],
        printer=CodePrinter,
        cse=lambda parts: sympy.cse(parts, sympy.numbered_symbols("t")),
        docstring_limit=0,
    )

    def evaluate(x: Array) -> Array:
        columns = np.zeros((len(expressions), len(x)))
        if fixed:
            columns[fixed] = constants
        for index, column in zip(varying, function(*x.T), strict=True):
            columns[index] = column
        return columns.T

    return evaluate


def _number(expression: sympy.Expr) -> float:
    return float(expression) if expression.is_extended_real else np.nan


def degree_at_most(expression: sympy.Expr, degree: int) -> bool:
    """Whether this is written as a polynomial of at most that degree. Nothing is expanded."""

    def bound(part: sympy.Expr) -> float:
        if not part.free_symbols:
            return 0
        if part.is_Add or part.is_Mul:
            bounds = [bound(argument) for argument in part.args]
            return max(bounds) if part.is_Add else sum(bounds)
        if part.is_Pow and part.exp.is_Integer and part.exp > 0:
            return int(part.exp) * bound(part.base)
        return 1 if part.is_Symbol else np.inf

    return bound(expression) <= degree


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
