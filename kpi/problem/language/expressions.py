"""What a user's expression means: a constant, a graph, or a SymPy expression.

Numbers are put together by SymPy, which gives different spellings one form. Vectors go straight
into a graph, where a matrix stays a matrix.
"""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from kpi.errors import InputError, suggest
from kpi.numerics.arrays import Array
from kpi.numerics.graph import Node, as_node, total
from kpi.problem import caps
from kpi.problem.language import shapes
from kpi.problem.language.symbols import (
    Held,
    absolute,
    exact,
    from_graph,
    held,
    leaves_of,
    to_graph,
    written_length,
)
from kpi.problem.language.syntax import Atoms, brief, spelling, syntax_tree

# A name stands for a float, a constant array, a SymPy expression, or a node that is a vector.
Scope = Mapping[str, Any]

_ELEMENTARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log sqrt atan2"
# name: (for SymPy's expressions, for floats, for arrays and nodes)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any], Any]] = {
    **{
        name: tuple(getattr(home, name) for home in (sympy, math, np))
        for name in _ELEMENTARY.split()
    },
    "abs": (absolute, abs, np.absolute),
    "sign": (sympy.sign, np.sign, np.sign),
    "min": (lambda a, b: sympy.Min(a, b, evaluate=False), min, np.minimum),
    "max": (lambda a, b: sympy.Max(a, b, evaluate=False), max, np.maximum),
}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf}


def graph(text: str | float, scope: Scope, count: int | None = 1) -> Node:
    """A node of ``count`` entries, or any number, in the `leaf` variables of the scope."""
    value = _read(text, scope)
    if isinstance(value, sympy.Expr):
        (value,) = to_graph([value], leaves_of(scope.values()))
    return as_node(shapes.fitted(value, count or max((1, *shapes.shape_of(value)))))


def shared(text: str | float, scope: Scope) -> Any:
    """What a name for this expression stands for in a scope."""
    value = _read(text, scope)
    if isinstance(value, sympy.Expr) and not value.is_Symbol:
        return held(*to_graph([value], leaves_of(scope.values())))
    return value


def parse(text: str | float, scope: Scope) -> sympy.Expr:
    """One number, with definitions and vectors written out, so that it can be printed."""
    value = _read(text, scope)
    if not isinstance(value, sympy.Expr):
        return exact(float(shapes.fitted(value, 1)[0]))
    written = {}
    for part in value.atoms(Held):
        size = f"the length of '{brief(text)}' with its definitions written out"
        caps.refuse_past(caps.EXPRESSION_LENGTH, written_length(part.node), size, "Shorten it.")
        (written[part],) = from_graph(part.node, leaves_of(scope.values()))
    return value.xreplace(written)


def array(given: Any, scope: Scope, infinite: bool = False) -> Array | float:
    """The value of an expression in constants, or of a list of such, or of a list of lists."""
    if not isinstance(given, list):
        return _read(given, scope, infinite, fixed=True)
    rows = [entry if type(entry) is float else array(entry, scope, infinite) for entry in given]
    found = [*dict.fromkeys(map(np.shape, rows))]
    if len(found) > 1:
        raise InputError(f"its rows have the shapes {found[0]} and {found[1]}. Make them alike.")
    if not rows or len(found[0]) > 1:
        raise InputError("expected a list of numbers, or a list of rows of numbers.")
    return np.array(rows)


def constant(text: str | float, scope: Scope, infinite: bool = False) -> float:
    """The value of a number, or of an expression in constants."""
    return float(shapes.fitted(array(text, scope, infinite), 1)[0])


def _read(text: str | float, scope: Scope, infinite: bool = False, fixed: bool = False) -> Any:
    """Names in ``scope`` come before constants and functions. If ``fixed``, none may vary."""
    value = _evaluated(text, scope, fixed) if isinstance(text, str) else float(text)
    if isinstance(value, sympy.Expr):
        if value.has(sympy.oo, -sympy.oo, sympy.zoo, sympy.nan, sympy.I):
            raise InputError(f"'{brief(text)}' is not a finite real number. Check its constants.")
    elif not isinstance(value, Node) and (np.isnan(value) | (np.isinf(value) > infinite)).any():
        raise InputError(f"'{brief(text)}' is not finite. Give a finite number.")
    return value


def _evaluated(text: str, scope: Scope, fixed: bool) -> Any:
    tree, atoms = syntax_tree(text)
    names = _CONSTANTS | {
        spelling(name): value
        for name, value in scope.items()
        if not fixed or isinstance(value, float | np.ndarray)
    }
    used = tuple((atom, names[atom]) for atom in sorted(names.keys() & atoms))
    try:
        with np.errstate(all="raise", under="ignore"):
            if any(isinstance(value, np.ndarray | Node | Held) for _, value in used):
                return _Builder(atoms, names).build(tree, 0)
            return _plainly_built(tree, atoms, used)
    except KeyError as error:
        (name,) = error.args
        if name.endswith("'"):
            raise InputError(
                f"{name} cannot stand in '{brief(text)}'. Only in a list of equations under "
                "'dynamics' may a state, or a definition in the states, take a prime, and only "
                "one. For x'', make x' = v a state."
            ) from None
        if name in map(spelling, scope):
            raise InputError(
                f"'{brief(text)}' must be a constant, and '{name}' varies. Use numbers and "
                "'parameters'."
            ) from None
        raise InputError(
            f"unknown name '{name}' in '{brief(text)}'. {suggest(name, [*scope, 'pi'])} "
            "A new constant goes under 'parameters'."
        ) from None
    except InputError as error:
        raise InputError(f"in '{brief(text)}', {error}") from None
    except (ArithmeticError, ValueError, TypeError):
        raise InputError(
            f"'{brief(text)}' is not a finite real number. Look for a division by zero, an "
            "overflow, or a function outside its domain."
        ) from None


@lru_cache(maxsize=4096)
def _plainly_built(tree: ast.expr, atoms: Atoms, used: tuple[Any, ...]) -> Any:
    """Cached, because a sweep reads the same equations for every run."""
    return _Builder(atoms, dict(used)).build(tree, 0)


class _Builder:
    """Constant parts stay floats and arrays, so SymPy never works out a huge exact number."""

    def __init__(self, atoms: Atoms, names: Scope) -> None:
        self.atoms = atoms
        self.names = names

    def build(self, node: ast.expr, depth: int) -> Any:
        caps.refuse_past(caps.NESTING, depth, "the nesting", "Simplify the expression.")
        value = self._operation(node, depth + 1)
        if isinstance(value, Node) and value.op == "constant":
            value = value.data
        if isinstance(value, Node):
            return value if value.size > 1 else held(value)
        return value if np.size(value) > 1 else shapes.flat(value)

    def _operation(self, node: ast.expr, depth: int) -> Any:
        match node:
            case ast.Name():
                atom = self.atoms[int(node.id[1:])]
                return atom if isinstance(atom, float) else self.names[atom]
            case ast.UnaryOp():
                value = self.build(node.operand, depth)
                return -value if isinstance(node.op, ast.USub) else value
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = self._chain(node, ast.Add, ast.Sub, depth)
                return self._join([-v if inverse else v for v, inverse in terms], sum, sympy.Add)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return self._product(self._factors(node, depth))
            case ast.BinOp(op=ast.MatMult()):
                # In s*A@x the number s may vary although a matrix may not, so it is kept apart.
                factors = self._factors(node.left, depth)
                varying = [v for v in factors if isinstance(v, sympy.Expr)]
                left = self._product([v for v in factors if not isinstance(v, sympy.Expr)])
                product = shapes.product(left, self._numeric(self.build(node.right, depth)))
                return self._product([*varying, product])
            case ast.BinOp(op=ast.Pow()):
                return self._power(*(self.build(v, depth) for v in (node.left, node.right)))
            case ast.Call(func=ast.Name(id=leaf), keywords=[]):
                arguments = [self.build(argument, depth) for argument in node.args]
                return self._call(str(self.atoms[int(leaf[1:])]), arguments)
        raise InputError(
            "only + - * / ^ @ and functions can be used. Write every product with *, and "
            "decimals with a point."
        )

    def _chain(
        self, node: ast.expr, direct: type, inverse: type, depth: int
    ) -> list[tuple[Any, bool]]:
        """The operands of a long sum or product, which is not nested in any user's eyes."""
        parts = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, direct | inverse):
            parts.append((self.build(node.right, depth), isinstance(node.op, inverse)))
            node = node.left
        return [(self.build(node, depth), False), *reversed(parts)]

    def _factors(self, node: ast.expr, depth: int) -> list[Any]:
        parts = self._chain(node, ast.Mult, ast.Div, depth)
        return [1 / v if inverse else v for v, inverse in parts]

    def _product(self, factors: list[Any]) -> Any:
        return self._join(factors, math.prod, sympy.Mul)

    def _join(self, parts: list[Any], fold: Callable[..., Any], symbolic: Any) -> Any:
        if vectors := self._vectors(parts):
            nodes = [part for part in vectors if isinstance(part, Node)]
            fixed = fold(part for part in vectors if not isinstance(part, Node))
            return (total if fold is sum else fold)([fixed, *nodes])
        number = float(fold(part for part in parts if isinstance(part, float)))
        rest = [part for part in parts if not isinstance(part, float)]
        if not rest:
            return number
        joined = symbolic(exact(number), *rest)
        return float(joined) if joined.is_number else joined

    def _power(self, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float):
            if isinstance(base, float):
                return math.pow(base, exponent)
            powers = base.atoms(sympy.Pow) if isinstance(base, sympy.Expr) else []
            size = abs(exponent) * max(
                [1.0, *(abs(float(p.exp)) for p in powers if p.exp.is_number)]
            )
            caps.refuse_past(caps.EXPONENT, size, "the exponent", "Use a smaller power.")
        if vectors := self._vectors([base, exponent]):
            return np.power(*vectors)
        return exact(base) ** exact(exponent)

    def _call(self, name: str, arguments: list[Any]) -> Any:
        if name not in (*_FUNCTIONS, "sum"):
            if name in self.names or name[0].isdigit():
                raise InputError(f"'{name}' is not a function. Write every product with *.")
            known = [*_FUNCTIONS, "sum"]
            raise InputError(f"the function '{name}' is unknown. {suggest(name, known)}")
        count = 1 if name == "sum" else _FUNCTIONS[name][2].nin
        if len(arguments) != count:
            raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}.")
        if name == "sum":
            return arguments[0].sum() if shapes.shape_of(arguments[0]) else arguments[0]
        symbolic, numeric, elementwise = _FUNCTIONS[name]
        if vectors := self._vectors(arguments):
            return elementwise(*vectors)
        if all(isinstance(argument, float) for argument in arguments):
            return float(numeric(*arguments))
        return symbolic(*map(exact, arguments))

    def _vectors(self, operands: list[Any]) -> Sequence[Any]:
        """The operands as floats, arrays and nodes, unless all of them are plain numbers."""
        if not any(isinstance(operand, np.ndarray | Node) for operand in operands):
            return []
        return shapes.matched([*map(self._numeric, operands)])

    def _numeric(self, value: Any) -> Any:
        return to_graph([value], self._leaves)[0] if isinstance(value, sympy.Expr) else value

    @cached_property
    def _leaves(self) -> dict[Node, tuple[sympy.Symbol, ...]]:
        return leaves_of(self.names.values())
