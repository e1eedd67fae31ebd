"""`Function`: a graph with its variables, to be called on rows of numbers or on other nodes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.graph import Node, as_node, in_order, operate, rebuilt, variable

if TYPE_CHECKING:
    from kpi.numerics.compiled.program import Program

_NUMBERS = 1_000_000  # held at once while NumPy works through a graph


class Function:
    """Given nodes it returns nodes, and given (rows, size) arrays it returns such arrays.

    Arrays go through NumPy, which suits a single use. `compiled` is far quicker on many.
    """

    def __init__(self, inputs: Sequence[Node], outputs: Node | tuple[Node, ...]) -> None:
        self.inputs, self.single = tuple(inputs), not isinstance(outputs, tuple)
        self.outputs = tuple(map(as_node, outputs if isinstance(outputs, tuple) else [outputs]))
        self.nodes = in_order(self.outputs)

    @classmethod
    def of(cls, body: Callable[..., Any], *sizes: int) -> "Function":
        """What ``body`` makes of variables of these sizes: a node or a tuple of nodes."""
        inputs = [*map(variable, sizes)]
        return cls(inputs, body(*inputs))

    def __call__(self, *args: Any) -> Any:
        if any(isinstance(arg, Node) for arg in args):
            results: Sequence[Any] = self._on_nodes([*map(as_node, args)])
        else:
            results = self._on_rows(args)
        return results[0] if self.single else tuple(results)

    @cached_property
    def compiled(self) -> "Program":
        from kpi.numerics.compiled.program import Program

        return Program(self.inputs, self.outputs, self.nodes, self.single)

    @property
    def foreign(self) -> bool:
        """Whether some of the work is done by a Python function."""
        return any(node.op == "call" for node in self.nodes)

    def _on_nodes(self, given: Sequence[Node]) -> list[Node]:
        new = dict(zip(self.inputs, given, strict=True))
        for node in self.nodes:
            if node.args and (args := tuple(map(new.get, node.args, node.args))) != node.args:
                new[node] = rebuilt(node, args)
        return [new.get(output, output) for output in self.outputs]

    def _on_rows(self, args: Sequence[Array]) -> list[Array]:
        count, block = len(args[0]), max(256, _NUMBERS // (1 + sum(n.size for n in self.nodes)))
        results = [np.empty((output.size, count)) for output in self.outputs]
        for first in range(0, count, block):
            rows = slice(first, first + block)
            values = {
                node: np.asarray(arg[rows].T, dtype=float, order="C")
                for node, arg in zip(self.inputs, args, strict=True)
            }
            for node in self.nodes:
                if node not in values:
                    values[node] = operate(node, [values[arg] for arg in node.args])
            for result, output in zip(results, self.outputs, strict=True):
                result[:, rows] = values[output]
        return [result.T for result in results]
