"""Exact derivatives of a graph, as further graphs. At a kink they are the mean of both sides."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array, RowFunction
from kpi.numerics.graph import (
    ELEMENTWISE,
    Node,
    apply,
    as_node,
    call,
    constant,
    in_order,
    join,
    scatter,
    total,
    where,
)
from kpi.numerics.structure import degrees

# From the result y and the arguments, to the derivative by each argument.
_RULES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y * (1 / b)),
    "negative": lambda y, a: (-1,),
    "minimum": lambda y, a, b: (0.5 - 0.5 * np.sign(a - b), 0.5 + 0.5 * np.sign(a - b)),
    "maximum": lambda y, a, b: (0.5 + 0.5 * np.sign(a - b), 0.5 - 0.5 * np.sign(a - b)),
    "absolute": lambda y, a: (np.sign(a),),
    "where": lambda y, test, a, b: (0, where(test, 1, 0), where(test, 0, 1)),
    "power": lambda y, a, b: (b * a ** (b - 1), y * np.log(a)),
    "arctan2": lambda y, a, b: (b * (1 / (a * a + b * b)), -a * (1 / (a * a + b * b))),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tan": lambda y, a: (1 + y * y,),
    "arcsin": lambda y, a: (1 / np.sqrt(1 - a * a),),
    "arccos": lambda y, a: (-(1 / np.sqrt(1 - a * a)),),
    "arctan": lambda y, a: (1 / (1 + a * a),),
    "sinh": lambda y, a: (np.cosh(a),),
    "cosh": lambda y, a: (np.sinh(a),),
    "tanh": lambda y, a: (1 - y * y,),
    "arcsinh": lambda y, a: (1 / np.sqrt(a * a + 1),),
    "arccosh": lambda y, a: (1 / np.sqrt(a * a - 1),),
    "arctanh": lambda y, a: (1 / (1 - a * a),),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "sqrt": lambda y, a: (0.5 * (1 / y),),
}
FLAT = {"sign", "floor", "frozen", "piece", "lookup"}  # constant between their jumps


def partials(node: Node) -> tuple[Node, ...]:
    """The derivative of an elementwise node by each of its arguments."""
    return tuple(map(as_node, _RULES[node.op](node, *node.args)))


def gradient(output: Node, by: Node, weight: Any = 1.0) -> Node:
    """The gradient of weight.output, with the weight held. ``by`` is a variable."""
    return _pull_back(_between(by, output), by, output, as_node(weight))


def jacobian(output: Node, by: Node) -> Node:
    """Row after row: entry i * by.size + j is the derivative of output i by entry j."""
    between = _between(by, output)
    return join(_pull_back(between, by, output, constant(row)) for row in np.eye(output.size))


def _between(by: Node, output: Node) -> dict[Node, None]:
    """The nodes that move with ``by``, in order."""
    moving = {by: None}
    for node in in_order([output]):
        if node.op not in FLAT and any(arg in moving for arg in node.args):
            moving[node] = None
    return moving


def _pull_back(moving: dict[Node, None], by: Node, output: Node, seed: Node) -> Node:
    # For each node, what has come back to it: whole vectors, and (vector, indices) for parts.
    whole: dict[Node, list[Node]] = {output: [seed]}
    parts: dict[Node, list[tuple[Node, Array]]] = {}
    for node in reversed(moving):
        terms = whole.pop(node, [])
        if node in parts:
            vectors, indices = zip(*parts[node], strict=True)
            terms.append(scatter(join(vectors), np.concatenate(indices), node.size))
        weight = _stretched(total(terms or [constant(0)]), node.size)
        if node is by:
            return weight
        if weight.equals(0):
            continue
        if node.op == "take":
            parts.setdefault(node.args[0], []).append((weight, node.data))
            continue
        for index, arg in enumerate(node.args):
            if arg in moving:
                back = _passed_back(node, weight, index, by)
                whole.setdefault(arg, []).append(back.sum() if arg.size < back.size else back)
    raise AssertionError("`by` is the first of the moving nodes")


def _passed_back(node: Node, weight: Node, index: int, by: Node) -> Node:
    """To one of the node's arguments."""
    if node.op == "where":  # a product would let the branch that is not taken spread a NaN
        sides = (weight, 0) if index == 1 else (0, weight)
        return where(node.args[0], *sides) if index else constant(0)
    if node.op in ELEMENTWISE:
        return apply("multiply", weight, _RULES[node.op](node, *node.args)[index])
    if node.op == "join":
        first = sum(arg.size for arg in node.args[:index])
        return weight[first : first + node.args[index].size]
    if node.op == "linear":
        return weight @ node.data
    if node.op == "scatter":
        return weight[node.data]
    (x,) = node.args
    moving = np.flatnonzero(degrees(x, {by: 1}))  # each costs two calls of a Python function
    if not len(moving):
        return constant(0)
    row, column = np.divmod(np.arange(node.size * len(moving)), len(moving))
    slopes = call(_differences(node.data, tuple(moving)), x, len(row))
    return scatter(slopes * weight[row], moving[column], x.size)


def _stretched(node: Node, size: int) -> Node:
    return node if node.size == size else node[np.zeros(size, dtype=int)]


@lru_cache(maxsize=64)
def _differences(function: RowFunction, columns: tuple[int, ...]) -> RowFunction:
    """These columns of a Python function's Jacobian. Its arguments are of about size one."""

    def slopes(x: Array) -> Array:
        rows, n = len(x), len(columns)
        step = 1e-6 * np.maximum(np.abs(x[:, columns]), 0.1).T[:, :, None]
        moves = step * np.eye(x.shape[1])[[*columns], None]
        values = function(np.vstack([*(x + moves), *(x - moves)])).reshape(2, n, rows, -1)
        return ((values[0] - values[1]) / (2 * step)).transpose(1, 2, 0).reshape(rows, -1)

    return slopes
