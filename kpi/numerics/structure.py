"""What the form of a graph tells, with no value put in: its degrees, and a digest of it."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import ELEMENTWISE, Node, in_order


def degrees(output: Node, of: Mapping[Node, Any]) -> Array:
    """Each entry's degree, given those of some nodes: 0 if it is free of them, and infinite if it
    is no polynomial in them. Nothing is expanded, so terms that cancel still count.
    """
    known = {node: np.broadcast_to(np.array(d, dtype=float), node.size) for node, d in of.items()}
    for node in in_order([output]):
        if node not in known:
            args = [known[arg] for arg in node.args]
            degree = _degree(node, args) if any(arg.any() for arg in args) else np.zeros(node.size)
            known[node] = degree if len(degree) == node.size else np.repeat(degree, node.size)
    return known[output]


def _degree(node: Node, args: list[Array]) -> Array:
    if node.op in ("add", "subtract", "negative"):
        return np.maximum(args[0], args[-1])
    if node.op == "multiply":
        factor = next((arg.data for arg in node.args if arg.op == "constant"), 1)
        return np.where(factor, args[0] + args[1], 0)
    if node.op == "divide":
        return np.where(args[1], np.inf, args[0])
    if node.op == "where":
        return np.where(args[0], np.inf, np.maximum(args[1], args[2]))
    if node.op == "join":
        return np.concatenate(args)
    if node.op == "take":
        return args[0][node.data]
    if node.op == "linear":
        return np.where(node.data, args[0], 0).max(axis=1)
    if node.op == "scatter":
        highest = np.zeros(node.size)
        np.maximum.at(highest, node.data, args[0])
        return highest
    return np.where(sum(args) if node.op in ELEMENTWISE else [True], np.inf, 0)


def digest(function: Function) -> str:
    """A hash that the order and the bracketing of sums and products do not change."""
    # Each node is held as a sum: for each product of named factors, its coefficient.
    sums: dict[Node, dict[tuple[str, ...], float]] = {}

    def name(node: Node) -> str:
        return _hashed(sorted(sums[node].items()), node.size)

    def monomial(node: Node) -> tuple[tuple[str, ...], float]:
        """A sum of several terms is one factor, and so is a product that has grown long."""
        (factors, coefficient), *more = sums[node].items()
        return ((name(node),), 1.0) if more or len(factors) > 100 else (factors, coefficient)

    for place, node in enumerate(function.inputs):
        sums[node] = {(_hashed(place, node.size),): 1.0}
    for node in function.nodes:
        if node.op == "constant" and node.size == 1:
            sums[node] = {(): node.data.item()}
        elif node.op in ("add", "subtract", "negative"):
            terms: Any = Counter(sums[node.args[0]] if node.op != "negative" else {})
            (terms.update if node.op == "add" else terms.subtract)(sums[node.args[-1]])
            sums[node] = terms
        elif node.op == "multiply":
            first, second = sorted(node.args, key=lambda arg: [*sums[arg]] != [()])
            if [*sums[first]] == [()]:
                sums[node] = {term: sums[first][()] * c for term, c in sums[second].items()}
            else:
                (left, a), (right, b) = map(monomial, node.args)
                sums[node] = {tuple(sorted(left + right)): a * b}
        elif node not in sums:
            data = node.data.tobytes() if isinstance(node.data, np.ndarray) else node.data
            sums[node] = {(_hashed(node.op, node.size, data, [*map(name, node.args)]),): 1.0}
    return _hashed([node.size for node in function.inputs], [*map(name, function.outputs)])


def _hashed(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
