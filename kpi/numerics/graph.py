"""Expression graphs: the one form in which plants, costs, value functions and laws are held.

A `Node` is a vector, of length one for a number. It takes NumPy's operators and elementwise
functions, so most code reads the same for a node as for rows of states. Equal expressions are the
same node, so whatever is shared is worked out once. Derivatives, compiled programs, power series
and exported code are all made from a graph, and a graph holds no name and no text of the user's.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from kpi.numerics.arrays import Array

_SMOOTH = "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp log sqrt"
_PLAIN = "add subtract multiply divide negative minimum maximum absolute sign floor power arctan2"
# Entry by entry, with a vector of length one standing for any length.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in f"{_PLAIN} {_SMOOTH}".split()},
    "where": lambda test, a, b: np.where(test > 0, a, b),
    "frozen": lambda a: a,
}
# The other operations, and what each keeps in `data`:
#   variable, constant (its values)      join: the arguments in a row
#   take (indices)                       scatter (indices): entry k is added to entry indices[k]
#   linear (a matrix)                    call (a function from rows to rows)
#   piece (edges): how many edges are at or below each entry
#   lookup (a table): its values at the indices given
_NEUTRAL = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1}
_NODES: "WeakValueDictionary[Any, Node]" = WeakValueDictionary()


class Node:
    __slots__ = ("__weakref__", "args", "data", "op", "size", "uniform")

    def __init__(self, op: str, args: tuple["Node", ...], data: Any, size: int) -> None:
        self.op, self.args, self.data, self.size = op, args, data, size
        self.uniform: float | None = None  # of a constant whose entries are all the same

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords:
            return NotImplemented
        if ufunc is np.matmul:
            return self.__rmatmul__(args[0]) if args[1] is self else self @ args[1]
        if ufunc is np.power or ufunc is np.square:
            return as_node(args[0]) ** (*args, 2)[1]
        return apply(ufunc.__name__, *args) if ufunc.__name__ in ELEMENTWISE else NotImplemented

    def __add__(self, other: Any) -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: Any) -> "Node":
        return apply("subtract", self, other)

    def __rsub__(self, other: Any) -> "Node":
        return apply("subtract", other, self)

    def __mul__(self, other: Any) -> "Node":
        return apply("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Node":
        return apply("divide", self, other)

    def __rtruediv__(self, other: Any) -> "Node":
        return apply("divide", other, self)

    def __neg__(self) -> "Node":
        return apply("negative", self)

    def __abs__(self) -> "Node":
        return apply("absolute", self)

    def __pow__(self, exponent: Any) -> "Node":
        exponent = as_node(exponent)
        power = exponent.data[0] if exponent.op == "constant" and exponent.size == 1 else np.nan
        if power == 0.5:
            return apply("sqrt", self)
        if not ((abs(power) <= 1024 and power % 1 == 0) or power == -0.5):
            return apply("power", self, exponent)
        if power <= 0:
            return 1 / self**-power if power else constant(np.ones(self.size))
        if power == 1:
            return self
        half = self ** (power // 2)
        return half * half * self if power % 2 else half * half

    def __rpow__(self, base: Any) -> "Node":
        return apply("power", base, self)

    def __matmul__(self, matrix: Any) -> "Node":
        if isinstance(matrix, Node):
            return (self * matrix).sum()
        return self.__rmatmul__(np.transpose(matrix))

    def __rmatmul__(self, matrix: Any) -> "Node":
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        if matrix.shape[1] != self.size:
            raise ValueError(f"a matrix of shape {matrix.shape} times a vector of {self.size}")
        if not matrix.any():
            return constant(np.zeros(len(matrix)))
        if len(matrix) == self.size and np.count_nonzero(matrix) == np.count_nonzero(
            diagonal := matrix.diagonal()
        ):
            return self * diagonal
        return make("linear", (self,), matrix, len(matrix))

    def __getitem__(self, index: Any) -> "Node":
        indices = np.arange(self.size)[index].ravel()
        node = self
        if node.op == "take":
            node, indices = node.args[0], node.data[indices]
        if node.op == "join" and len(indices):
            first, low, high = 0, indices.min(), indices.max()
            for part in node.args:
                if first <= low and high < first + part.size:
                    return part[indices - first]
                first += part.size
        if len(indices) == node.size and (indices == np.arange(node.size)).all():
            return node
        return make("take", (node,), indices, len(indices))

    def __iter__(self) -> Any:
        return (self[index] for index in range(self.size))

    def __bool__(self) -> bool:
        raise TypeError("a node has no value to branch on")

    def sum(self) -> "Node":
        return self if self.size == 1 else scatter(self, np.zeros(self.size, dtype=int), 1)

    def max(self) -> "Node":
        node = self
        while node.size > 1:
            half = (node.size + 1) // 2
            node = apply("maximum", node[:half], node[-half:])
        return node

    def equals(self, number: float) -> bool:
        """Whether this is a constant, with that number in every entry."""
        return self.uniform == number


def variable(size: int) -> Node:
    return Node("variable", (), None, size)


def constant(values: Any) -> Node:
    values = np.array(values, dtype=float).ravel()
    node = make("constant", (), values, len(values))
    if len(set(values.tolist())) < 2:
        node.uniform = float(values[0]) if len(values) else 0.0
    return node


@lru_cache(maxsize=256)
def _number(value: float) -> Node:
    return constant(value)


def as_node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, int | float):
        return _number(value)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return join(value)
    return constant(value)


def apply(op: str, *operands: Any) -> Node:
    """An elementwise operation, left out where a zero or a one makes it idle."""
    args = tuple(map(as_node, operands))
    first, last, size = args[0], args[-1], 1
    for arg in args:
        if arg.size != 1:
            if size not in (1, arg.size):
                raise ValueError(f"vectors of lengths {size} and {arg.size} do not match")
            size = arg.size
    if op in _NEUTRAL and (first.uniform is not None or last.uniform is not None):
        if op == "multiply" and 0 in (first.uniform, last.uniform):
            return constant(np.zeros(size))
        if last.uniform == _NEUTRAL[op] and first.size == size:
            return first
        if op in ("add", "multiply") and first.uniform == _NEUTRAL[op] and last.size == size:
            return last
    return make(op, args, None, size)


def where(test: Any, positive: Any, otherwise: Any) -> Node:
    """The second argument where the first is above zero, and elsewhere the third."""
    return apply("where", test, positive, otherwise)


def frozen(node: Node) -> Node:
    """The same value, which derivatives take for a constant."""
    return apply("frozen", node)


def clip(node: Any, low: Array, high: Array) -> Any:
    """For rows too."""
    node = np.maximum(node, low) if np.isfinite(low).any() else node
    return np.minimum(node, high) if np.isfinite(high).any() else node


def join(parts: Iterable[Any]) -> Node:
    nodes = tuple(node for node in map(as_node, parts) if node.size)
    if len(nodes) < 2:
        return nodes[0] if nodes else constant([])
    return make("join", nodes, None, sum(node.size for node in nodes))


def total(parts: Sequence[Any]) -> Any:
    """A sum, formed in halves so that a long one is not deep."""
    half = len(parts) // 2
    return total(parts[:half]) + total(parts[half:]) if half else parts[0]


def scatter(node: Node, indices: Array, size: int) -> Node:
    return make("scatter", (node,), indices, size)


def piece(edges: Array, node: Node) -> Node:
    return make("piece", (node,), edges, node.size)


def lookup(table: Array, indices: Node) -> Node:
    return make("lookup", (indices,), table, indices.size)


def call(function: Callable[[Array], Array], node: Node, size: int) -> Node:
    """A Python function from (rows, node.size) to (rows, size)."""
    return make("call", (node,), function, size)


def make(op: str, args: tuple[Node, ...], data: Any, size: int) -> Node:
    """The one node of this description. What depends on no variable is worked out now."""
    if args and args[0].op == "constant" and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(operate(Node(op, args, data, size), [a.data[:, None] for a in args]))
    small = data is not None and isinstance(data, np.ndarray) and data.size <= 4096
    key = op, args, data.tobytes() if small else id(data), size
    node = _NODES.get(key)
    if node is None:
        node = _NODES[key] = Node(op, args, data, size)
    return node


def rebuilt(node: Node, args: tuple[Node, ...]) -> Node:
    """The same operation on other arguments."""
    if node.op in ELEMENTWISE:
        return apply(node.op, *args)
    return args[0][node.data] if node.op == "take" else make(node.op, args, node.data, node.size)


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """Every node that these depend on, each after its arguments."""
    done: dict[Node, None] = {}
    stack = [*outputs][::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack += reversed(waiting)
        else:
            done[stack.pop()] = None
    return [*done]


def depends(node: Node, on: Node) -> bool:
    return any(part is on for part in in_order([node]))


def operate(node: Node, args: Sequence[Array]) -> Array:
    """A node's values by NumPy, from those of its arguments. Each is (size, rows) or (size, 1)."""
    if node.op in ELEMENTWISE:
        return ELEMENTWISE[node.op](*args)
    if node.op == "constant":
        return node.data[:, None]
    if node.op == "join":
        rows = np.broadcast_shapes(*(arg.shape[1:] for arg in args))
        return np.vstack([np.broadcast_to(arg, (len(arg), *rows)) for arg in args])
    (x,) = args
    if node.op == "take":
        return x[node.data]
    if node.op == "linear":
        return node.data @ x
    if node.op == "piece":
        return np.searchsorted(node.data, x, "right").astype(float)
    if node.op == "lookup":
        return node.data.take(np.nan_to_num(x).astype(int), mode="clip")
    if node.op == "call":
        return np.transpose(node.data(x.T))
    if node.size == 1:
        return x.sum(axis=0, keepdims=True)
    sums = np.zeros((node.size, x.shape[1]))
    np.add.at(sums, node.data, x)
    return sums
