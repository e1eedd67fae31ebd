"""A graph's Taylor series at the origin, one degree at a time."""

from collections.abc import Mapping, Sequence

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.derivatives import FLAT, partials
from kpi.numerics.graph import Node, in_order, operate
from kpi.numerics.monomials import level, products

# The terms of one degree: a row for each entry and a column for each monomial, or None for zero.
Part = Array | None
_LINEAR = {"add", "subtract", "negative", "frozen", "join", "take", "scatter", "linear"}


class Expansion:
    """``given`` holds each variable's parts by degree, and those that it lacks are zero."""

    def __init__(
        self, n: int, outputs: Sequence[Node], given: Mapping[Node, Mapping[int, Array]]
    ) -> None:
        self.n, self.given, self._order = n, given, in_order(outputs)
        self._parts: dict[int, dict[Node, Part]] = {}
        self._partials: dict[Node, tuple[Node, ...]] = {}

    def part(self, node: Node, degree: int) -> Part:
        for d in range(degree + 1):
            if d not in self._parts:
                self._parts[d] = {}
                for each in self._order:  # in this order nothing recurses deeply
                    self._known(each, d)
        return self._known(node, degree)

    def forget(self, degree: int) -> None:
        """After a change in what is given, at this degree."""
        self._parts = {d: parts for d, parts in self._parts.items() if d < degree}

    def _known(self, node: Node, degree: int) -> Part:
        parts = self._parts[degree]
        if node not in parts:
            part = self._worked_out(node, degree)
            parts[node] = part if part is not None and np.count_nonzero(part) else None
        return parts[node]

    def _whole(self, node: Node, degree: int) -> Array:
        part = self._known(node, degree)
        return np.zeros((node.size, len(level(self.n, degree).last))) if part is None else part

    def _worked_out(self, node: Node, degree: int) -> Part:
        op, args = node.op, node.args
        if op == "variable":
            return self.given[node].get(degree)
        if degree == 0:
            return operate(node, [self._whole(arg, 0) for arg in args])
        if op in _LINEAR:
            if all(self._known(arg, degree) is None for arg in args):
                return None
            return operate(node, [self._whole(arg, degree) for arg in args])
        if op in FLAT or op == "constant":
            return None
        if op == "multiply":
            return self._sum(
                node.size, degree, [(args[0], args[1], k, 1.0) for k in range(degree + 1)]
            )
        # By the chain rule along a ray, d y_d is the sum of k x_k (dy/dx)_(d-k).
        if node not in self._partials:
            self._partials[node] = partials(node)
        pairs = zip(args, self._partials[node], strict=True)
        terms = [(x, slope, k, k / degree) for x, slope in pairs for k in range(1, degree + 1)]
        return self._sum(node.size, degree, terms)

    def _sum(self, size: int, degree: int, terms: list[tuple[Node, Node, int, float]]) -> Part:
        """Of weight times a_k times b_(degree - k), for each (a, b, k, weight)."""
        total, count = None, len(level(self.n, degree).last)
        for first, second, k, weight in terms:
            if (a := self._known(first, k)) is None or (
                b := self._known(second, degree - k)
            ) is None:
                continue
            if k in (0, degree):
                product = weight * a * b
            else:
                places = products(self.n, k, degree - k).ravel()
                outer = ((weight * a)[:, :, None] * b[:, None, :]).reshape(-1, len(places))
                product = np.array([np.bincount(places, row, count) for row in outer])
            total = product if total is None else total + product
        return total if total is None or len(total) == size else total.repeat(size, axis=0)
