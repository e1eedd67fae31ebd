"""A user's text to a SymPy expression, by way of its syntax tree. The text is never executed."""

import ast
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import sympy

from kpi.errors import InputError, suggest
from kpi.problem import caps

Scope = Mapping[str, sympy.Expr | float]

_ELEMENTARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log sqrt"
# name: (symbolic form, numeric form, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., float], int]] = {
    **{name: (getattr(sympy, name), getattr(math, name), 1) for name in _ELEMENTARY.split()},
    "abs": (sympy.Abs, abs, 1),
    "sign": (sympy.sign, lambda x: float((x > 0) - (x < 0)), 1),
    "atan2": (sympy.atan2, math.atan2, 2),
    "min": (lambda a, b: sympy.Min(a, b, evaluate=False), min, 2),
    "max": (lambda a, b: sympy.Max(a, b, evaluate=False), max, 2),
}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf}
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "^": "**"})
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_ATOM = re.compile(r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)|[^\W\d]\w*")


def variables(prefix: str, count: int) -> tuple[sympy.Symbol, ...]:
    """Symbols named by position, so that no user's name ever reaches generated code."""
    return tuple(sympy.Symbol(f"{prefix}{index}", real=True) for index in range(count))


def spelling(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def parse(text: str | float, scope: Scope) -> sympy.Expr:
    """The expression in ``text``. Names in ``scope`` come before constants and functions."""
    expression = exact(_read(text, scope))
    if expression.has(sympy.oo, -sympy.oo, sympy.zoo, sympy.nan, sympy.I):
        raise InputError(f"'{_brief(text)}' is not a finite real number. Check its constants.")
    return expression


def constant(text: str | float, scope: Scope, infinite: bool = False) -> float:
    """The value of a number, or of an expression in constants."""
    value = _read(text, {name: v for name, v in scope.items() if isinstance(v, float)})
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise InputError(f"'{_brief(text)}' is not finite. Give a finite number.")
    return float(value)


def exact(value: sympy.Expr | float) -> sympy.Expr:
    """A number as SymPy holds it: 5 and 5.0 become the same thing."""
    if isinstance(value, sympy.Expr):
        return value
    whole = math.isfinite(value) and abs(value) < 2**20 and value == int(value)
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


def _brief(text: str | float) -> str:
    shown = " ".join(str(text).split())
    return shown if len(shown) <= 80 else f"{shown[:77]}..."


def _read(text: str | float, scope: Scope) -> Any:
    if not isinstance(text, str):
        return float(text)
    tree, atoms = _syntax_tree(text)
    names = _CONSTANTS | {spelling(name): value for name, value in scope.items()}
    used = tuple((atom, names[atom]) for atom in sorted(names.keys() & atoms))
    try:
        return _built(tree, atoms, used)
    except KeyError as error:
        (name,) = error.args
        raise InputError(
            f"unknown name '{name}' in '{_brief(text)}'. {suggest(name, [*scope, 'pi'])} "
            "A new constant goes under 'parameters'."
        ) from None
    except InputError as error:
        raise InputError(f"in '{_brief(text)}', {error}") from None
    except (ArithmeticError, ValueError, TypeError):
        raise InputError(
            f"'{_brief(text)}' is not a finite real number. Look for a division by zero, an "
            "overflow, or a function outside its domain."
        ) from None


@lru_cache(maxsize=4096)
def _syntax_tree(text: str) -> tuple[ast.expr, tuple[str | float, ...]]:
    """The tree of ``text``, whose leaves `_0`, `_1`, ... index the names and numbers returned.

    The placeholders let `lambda` be a name and `010` a number, which Python would refuse.
    """
    caps.refuse_past(
        caps.EXPRESSION_LENGTH, len(text), "the expression's length", "Shorten it with parameters."
    )
    source = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda run: f"^{run[0].translate(_RAISED)} ", text)
    source = " ".join(spelling(source).translate(_SIGNS).replace(".inf", "inf").split())
    atoms: list[str | float] = []

    def placeholder(match: re.Match[str]) -> str:
        atoms.append(float(match[0]) if match["number"] else match[0])
        return f" _{len(atoms) - 1} "

    source = _ATOM.sub(placeholder, source).strip()
    try:
        if re.search(r"[^\w\s+\-*/(),]", source):
            raise SyntaxError
        return ast.parse(source, mode="eval").body, tuple(atoms)
    except (RecursionError, MemoryError, SyntaxError) as error:
        if not isinstance(error, SyntaxError) or "nested" in str(error):
            raise InputError(
                f"'{_brief(text)}' is nested too deeply: it has {source.count('(')} brackets and "
                f"{len(atoms)} operands, and the limit on nesting is {caps.NESTING}. Simplify it."
            ) from None
        raise InputError(
            f"cannot read '{_brief(text)}'. Use numbers, names, functions, brackets and "
            "+ - * / ^, and write every product with *."
        ) from None


@lru_cache(maxsize=4096)
def _built(tree: ast.expr, atoms: tuple[str | float, ...], used: tuple[Any, ...]) -> Any:
    """Cached, because a sweep reads the same equations for every run."""
    return _Builder(atoms, dict(used)).build(tree, 0)


class _Builder:
    """Constant parts stay Python floats, so SymPy never works out a huge exact number."""

    def __init__(self, atoms: tuple[str | float, ...], names: Scope) -> None:
        self.atoms = atoms
        self.names = names

    def build(self, node: ast.expr, depth: int) -> Any:
        caps.refuse_past(caps.NESTING, depth, "the nesting", "Simplify the expression.")
        match node:
            case ast.Name():
                atom = self.atoms[int(node.id[1:])]
                return atom if isinstance(atom, float) else self.names[atom]
            case ast.UnaryOp():
                value = self.build(node.operand, depth + 1)
                return -value if isinstance(node.op, ast.USub) else value
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = self._chain(node, ast.Add, ast.Sub, depth)
                return self._join([-v if inverse else v for v, inverse in terms], sum, sympy.Add)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                parts = self._chain(node, ast.Mult, ast.Div, depth)
                factors = [1 / v if inverse else v for v, inverse in parts]
                return self._join(factors, math.prod, sympy.Mul)
            case ast.BinOp(op=ast.Pow()):
                return self._power(*(self.build(v, depth + 1) for v in (node.left, node.right)))
            case ast.Call(func=ast.Name(id=leaf), keywords=[]):
                arguments = [self.build(argument, depth + 1) for argument in node.args]
                return self._call(str(self.atoms[int(leaf[1:])]), arguments)
        raise InputError(
            "only + - * / ^ and functions can be used. Write every product with *, and decimals "
            "with a point."
        )

    def _chain(
        self, node: ast.expr, direct: type, inverse: type, depth: int
    ) -> list[tuple[Any, bool]]:
        """The operands of a long sum or product, which is not nested in any user's eyes."""
        parts = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, direct | inverse):
            parts.append((self.build(node.right, depth + 1), isinstance(node.op, inverse)))
            node = node.left
        return [(self.build(node, depth + 1), False), *reversed(parts)]

    @staticmethod
    def _join(parts: list[Any], numeric: Callable[..., Any], symbolic: Callable[..., Any]) -> Any:
        number = float(numeric(part for part in parts if isinstance(part, float)))
        rest = [part for part in parts if not isinstance(part, float)]
        if not rest:
            return number
        joined = symbolic(exact(number), *rest)
        return float(joined) if joined.is_number else joined

    @staticmethod
    def _power(base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float):
            if isinstance(base, float):
                return math.pow(base, exponent)
            inner = [abs(float(p.exp)) for p in base.atoms(sympy.Pow) if p.exp.is_number]
            size = abs(exponent) * max([1.0, *inner])
            caps.refuse_past(caps.EXPONENT, size, "the exponent", "Use a smaller power.")
        return exact(base) ** exact(exponent)

    def _call(self, name: str, arguments: list[Any]) -> Any:
        if name not in FUNCTIONS:
            if name in self.names or name[0].isdigit():
                raise InputError(f"'{name}' is not a function. Write every product with *.")
            raise InputError(f"the function '{name}' is unknown. {suggest(name, FUNCTIONS)}")
        symbolic, numeric, count = FUNCTIONS[name]
        if len(arguments) != count:
            raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}.")
        if all(isinstance(argument, float) for argument in arguments):
            return float(numeric(*arguments))
        return symbolic(*map(exact, arguments))
