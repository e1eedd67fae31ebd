"""Vectors and matrices in expressions: which shapes go together, and what `@` makes of them.

A value is a float, a constant array or a node. A file cannot tell a vector from a matrix of one
row or column, so such a matrix serves as either.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kpi.errors import InputError
from kpi.numerics.graph import Node


def shape_of(value: Any) -> tuple[int, ...]:
    if isinstance(value, Node):
        return (value.size,) * (value.size > 1)
    return value.shape if isinstance(value, np.ndarray) else ()


def flat(value: Any) -> Any:
    """A row or column as a vector, and a single entry as a number."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    return value.squeeze() if value.size > 1 else float(value.item())


def matched(values: Sequence[Any]) -> Sequence[Any]:
    """The operands of an elementwise operation: numbers, and arrays of one shape."""
    if len({*map(shape_of, values)} - {()}) > 1 or any(isinstance(v, Node) for v in values):
        values = [*map(flat, values)]
    shapes = [shape for shape in dict.fromkeys(map(shape_of, values)) if shape]
    if len(shapes) > 1:
        raise InputError(
            f"the shapes {shapes[0]} and {shapes[1]} do not match. Every operation but @ works "
            "entry by entry. A product is read from the left, so bracket it, as in r*(A@x)."
        )
    if shapes and len(shapes[0]) == 2 and any(isinstance(v, Node) for v in values):
        raise InputError(
            f"a matrix of the shape {shapes[0]} must be constant. Multiply it by a vector first, "
            "as in s*(A@x)."
        )
    return values


def product(left: Any, right: Any) -> Any:
    for a, b in (left, right), (flat(left), right), (left, flat(right)), (flat(left), flat(right)):
        first, second = shape_of(a) or (1,), shape_of(b) or (1,)
        if first[-1] == second[0]:
            a, b = (v if isinstance(v, Node) else np.atleast_1d(v) for v in (a, b))
            return a @ b
    if len(shape_of(left)) == 1 and not shape_of(right):  # a gain's one column, and one input
        return left * right
    raise InputError(
        f"@ cannot multiply the shapes {shape_of(left) or (1,)} and {shape_of(right) or (1,)}. "
        "The left needs a column for each row of the right."
    )


def fitted(value: Any, count: int) -> Any:
    """A vector of ``count`` entries, for which one number may stand."""
    value = flat(value)
    if shape_of(value) not in ((), (count,)):
        wanted = f"the shape ({count},)" if count > 1 else "one number"
        hint = " Add its entries up with sum(...), or name one, as x1." * (count == 1)
        raise InputError(f"has the shape {shape_of(value)}, and must have {wanted}.{hint}")
    if isinstance(value, Node):
        return value if value.size == count else value[np.zeros(count, dtype=int)]
    return np.broadcast_to(value, count)
