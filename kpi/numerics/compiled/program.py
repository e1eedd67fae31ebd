"""A graph as instructions for the machine."""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.compiled import machine
from kpi.numerics.compiled.jit import LANES
from kpi.numerics.cores import share
from kpi.numerics.graph import Node, variable

_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)
_FOREIGN_LANES = 512  # a call of Python is dear, so it is given many states at once
_CACHED_REGISTERS = 150  # up to this many, wider registers still fit the fastest cache
_WORTH_A_THREAD = 1e-3  # seconds


class Program:
    """Called like its `Function`, on arrays. The inputs are the first registers."""

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], nodes: Sequence[Node], single: bool
    ) -> None:
        self._single = single
        self._ends = [0, *accumulate(output.size for output in outputs)]
        self.foreign = any(node.op == "call" for node in nodes)
        small = sum(node.size for node in nodes if node.op not in ("take", "join"))
        self.width = (
            _FOREIGN_LANES if self.foreign else LANES * (2 if small < _CACHED_REGISTERS else 1)
        )
        self.registers = 0
        self._code: list[int] = []
        self._tables: list[Array] = [np.zeros(0)]
        self._places: dict[int, int] = {}  # of each table among the numbers
        self._calls: list[tuple[int, Node, list[int], list[int]]] = []
        held = self._held = {node: self._fresh(node.size) for node in inputs}
        self._inputs = self.registers
        constants = [node for node in nodes if node.op == "constant"]
        held |= {node: self._fresh(node.size) for node in constants}
        self._constants = np.concatenate([np.zeros(0), *(node.data for node in constants)])
        for node in nodes:
            if node not in held:
                held[node] = self._lower(node, [held[arg] for arg in node.args])
        self.outputs = np.array([r for output in outputs for r in held[output]], int) // self.width
        self.code = np.array([*self._code, machine.END])
        self.numbers = np.concatenate(self._tables)
        products = sum(node.data.size for node in nodes if node.op == "linear")
        # Roughly the seconds that a row takes. Budgets count this, so that no result needs a clock.
        self.work = 2e-8 + 2e-10 * self.registers + 2e-11 * products + 5e-7 * self.foreign

    def __call__(self, *args: Array) -> Any:
        results = self.rows(args[0] if len(args) == 1 else np.hstack(args))
        return results if self._single else tuple(results[:, a:b] for a, b in pairwise(self._ends))

    def rows(self, given: Array, alone: bool = False) -> Array:
        """From all the inputs side by side, to all the outputs side by side.

        With ``alone`` it starts no threads, as befits a caller that is one of several.
        """
        given = np.require(given, float, ["C", "W"])
        if given.shape[1] != self._inputs:
            raise ValueError(f"{given.shape[1]} numbers for {self._inputs} inputs")
        results = np.empty((len(given), len(self.outputs)))

        def work(rows: slice) -> None:
            with self.loaded() as state:
                machine.run_rows(*state, given[rows], results[rows])

        self.share(work, len(given), len(given) if alone else int(_WORTH_A_THREAD / self.work))
        return results

    def share(self, work: Callable[[slice], Any], count: int, least: int) -> list[Any]:
        """A Python function stays on the caller's thread, and sees the same rows on any machine."""
        return [work(slice(0, count))] if self.foreign else share(work, count, least)

    @contextmanager
    def loaded(self) -> Iterator[tuple[Any, ...]]:
        """What a kernel needs to run this program, for one thread."""
        size = self.registers * self.width
        memory = np.zeros(size + 8)
        aligned = -memory.ctypes.data // 8 % 8
        file = memory[aligned : aligned + size].reshape(-1, self.width)
        file[self._inputs : self._inputs + len(self._constants)] = self._constants[:, None]
        code, errors = self.code, list[BaseException]()

        def answer(index: int, active: int, *_: int) -> None:
            node, source, target = self._calls[index][1:]
            file[target, :active] = np.nan
            try:
                if not errors:
                    file[target, :active] = node.data(file[source, :active].T).T
            except BaseException as error:  # raised again once the kernel has returned
                errors.append(error)

        if self._calls:
            callback, code = _CALLBACK(answer), code.copy()
            code[[call[0] for call in self._calls]] = ctypes.cast(callback, ctypes.c_void_p).value
        with np.errstate(all="ignore"):
            yield machine.run.address, code, self.numbers, file, self.outputs
        if errors:
            raise errors[0]

    def _fresh(self, count: int) -> list[int]:
        first, self.registers = self.registers, self.registers + count
        return [*range(first * self.width, self.registers * self.width, self.width)]

    def _table(self, numbers: Array) -> int:
        if id(numbers) not in self._places:
            self._places[id(numbers)] = sum(map(len, self._tables))
            self._tables.append(numbers)
        return self._places[id(numbers)]

    def _lower(self, node: Node, args: list[list[int]]) -> list[int]:
        """Write a node's instruction, and return the registers that then hold it."""
        op, size = node.op, node.size
        if op == "variable":
            raise ValueError("the graph has a variable that is not among its inputs")
        if op in ("join", "frozen"):
            return [register for arg in args for register in arg]
        if op == "take":
            return [args[0][index] for index in node.data.tolist()]
        if op == "linear":
            used = np.flatnonzero(node.data.any(axis=0))
            size += -size % machine.GROUP
            weights = np.zeros((size, len(used)))
            weights[: node.size] = node.data[:, used]
            grouped = weights.reshape(-1, machine.GROUP, len(used)).mT.ravel()
            operands = [self._table(grouped), *(args[0][index] for index in used.tolist())]
        elif op == "scatter":
            terms = np.array(args[0], int)[np.argsort(node.data, kind="stable")]
            operands = np.bincount(node.data, minlength=size).tolist() + terms.tolist()
        elif op == "lookup":
            base, offsets = _base_and_offsets(node.args[0])
            if base is None:
                single = Node(op, (variable(1),), node.data, 1)
                return [self._lower(single, [[index]])[0] for index in args[0]]
            last = len(node.data) - 1 - max(offsets)
            operands = [self._table(node.data), last, self._held.get(base, args[0])[0], *offsets]
        elif op == "piece":
            operands = [self._table(node.data), len(node.data), *args[0]]
        elif op == "call":
            operands = [0, len(self._calls)]
        else:
            operands = [r for arg in args for r in (arg if len(arg) == size else arg * size)]
        first, result = self.registers * self.width, self._fresh(size)
        if op == "call":
            source, target = ([r // self.width for r in part] for part in (args[0], result))
            self._calls.append((len(self._code) + 4, node, source, target))
        self._code += [getattr(machine, op.upper()), 4 + len(operands), first, size, *operands]
        return result[: node.size]


def _base_and_offsets(indices: Node) -> tuple[Node | None, list[int]]:
    """Indices that are one number plus constants need only that number to be checked."""
    if indices.size == 1:
        return indices, [0]
    if indices.op == "add" and indices.args[0].size == 1 and indices.args[1].op == "constant":
        offsets = indices.args[1].data
        if offsets.min() == 0 and not (offsets % 1).any():
            return indices.args[0], offsets.astype(int).tolist()
    return None, []
