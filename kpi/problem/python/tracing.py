"""A NumPy function to a graph, by calling it on numbers that record what is done to them.

Whatever needs a value, such as `if` or the math module, raises, so a trace has no hidden branch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from kpi.numerics.graph import ELEMENTWISE, Node, as_node, join, where

# NumPy's functions that the graph has no operation for. A comparison gives 1 or 0.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "power": lambda a, b: a ** (b.data[0] if b.op == "constant" and not np.ptp(b.data) else b),
    "fabs": abs,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "deg2rad": lambda a: a * (np.pi / 180),
    "radians": lambda a: a * (np.pi / 180),
    "rad2deg": lambda a: a * (180 / np.pi),
    "degrees": lambda a: a * (180 / np.pi),
    "log10": lambda a: np.log(a) / np.log(10),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "greater": lambda a, b: where(a - b, 1, 0),
    "less": lambda a, b: where(b - a, 1, 0),
    "greater_equal": lambda a, b: where(b - a, 0, 1),
    "less_equal": lambda a, b: where(a - b, 0, 1),
}


def trace(function: Callable[..., Any], *args: Node) -> Node:
    """What the function makes of these vectors. It raises whatever the function raises."""
    return _gathered(function(*(_spread(arg, (arg.size,)) for arg in args)))


def _ufunc(ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
    name, (out,) = ufunc.__name__, keywords.pop("out", (None,))
    args = tuple(np.asarray(arg) for arg in args)
    if method == "__call__" and name == "matmul" and args[0].dtype != object and args[1].ndim == 1:
        result = _spread(args[0] @ _gathered(args[1]), args[0].shape[:-1])
    elif method != "__call__" or name == "matmul":
        result = getattr(ufunc, method)(*args, **keywords)  # NumPy's own loop over objects
        result = result.view(_Numbers) if isinstance(result, np.ndarray) else result
    else:
        result = _elementwise(_COMPOSED.get(name) or ELEMENTWISE[name], *args, **keywords)
    if isinstance(out, np.ndarray):
        out[...] = result
        return out
    return result


def _elementwise(operation: Callable[..., Any], *args: Any) -> Any:
    args = np.broadcast_arrays(*args)
    return _spread(operation(*map(_gathered, args)), args[0].shape)


def _array_function(function: Any, args: Any, keywords: Any) -> Any:
    if function is np.where:
        return _elementwise(lambda test, a, b: where(abs(test), a, b), *map(np.asarray, args))
    if function is np.clip:
        return _elementwise(_COMPOSED["clip"], *map(np.asarray, args), **keywords)
    result = function.__wrapped__(*args, **keywords)
    return result.view(_Numbers) if getattr(result, "dtype", None) == np.dtype(object) else result


class _Number(NDArrayOperatorsMixin):
    def __init__(self, node: Node) -> None:
        self.node = node

    def __array_ufunc__(self, *args: Any, **keywords: Any) -> Any:
        return _ufunc(*args, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return _array_function(function, args, keywords)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On a plain array of objects, np.sin calls each one's method `sin`."""
        if name not in ELEMENTWISE and name not in _COMPOSED:
            raise AttributeError(name)
        return lambda *others: getattr(np, name)(self, *others)

    def __bool__(self) -> bool:
        raise TypeError("a traced number has no value to branch on")


class _Numbers(np.ndarray):
    def __array_ufunc__(self, *args: Any, **keywords: Any) -> Any:
        return _ufunc(*args, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return _array_function(function, args, keywords)


def _spread(node: Node, shape: tuple[int, ...]) -> Any:
    numbers = np.fromiter(map(_Number, node), object)
    return numbers.reshape(shape).view(_Numbers) if shape else numbers[0]


def _gathered(values: Any) -> Node:
    """The entries as one node, which is the vector that they were spread from if there is one."""
    entries = np.asarray(values).ravel()
    if entries.dtype != object:
        return as_node(entries)
    nodes = [e.node if isinstance(e, _Number) else as_node(float(e)) for e in entries]
    if all(node.op == "take" and node.args == nodes[0].args for node in nodes):
        return nodes[0].args[0][np.concatenate([node.data for node in nodes])]
    return join(nodes)
