"""Taylor models of an expression graph's outputs, from those of its inputs.

Where a box meets several turns of an angle, or several pieces of a table, each case is worked out
over the whole box, and the result holds them all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, operate
from kpi.proof.checker import elementary
from kpi.proof.checker.arithmetic import OPERATIONS, Arithmetic
from kpi.proof.checker.taylor import EPS, Taylor, chosen, evaluated, up

_MOST_CASES = 300  # of one box, which is otherwise too wide to be enclosed
_NUMBERS = 40_000  # coefficients of one entry, in one batch
_STEPPED = "piece", "floor"


class _Step(NamedTuple):
    inputs: Sequence[Node]
    outputs: Sequence[Node]
    program: Arithmetic | None  # without one, the step is its one output's own operation


class Enclosure:
    def __init__(self, function: Function, order: int) -> None:
        self.function = function
        self.work = 0.0  # about the seconds spent so far, counted and not measured
        self._steps: list[_Step] = []
        known, fixed = dict.fromkeys(function.inputs), set[Node]()  # fixed within a case
        nonnegative = _nonnegative(function.nodes)

        def work_out(nodes: Sequence[Node]) -> None:
            if wanted := [node for node in dict.fromkeys(nodes) if node not in known]:
                program = Arithmetic([*known], wanted, order)
                self._steps.append(_Step(program.inputs, program.outputs, program))
                known.update(dict.fromkeys(program.outputs))

        for node in function.nodes:
            steady = node.op != "variable" and all(arg in fixed for arg in node.args)
            # The machine's root is a series, which is of no use where the argument reaches zero.
            machine = node.op in OPERATIONS and not (
                node.op == "sqrt" and node.args[0] in nonnegative
            )
            if steady or not (machine or node.op == "variable"):
                work_out(node.args)
                self._steps.append(_Step(node.args, [node], None))
                known[node] = None
                fixed |= {node} if steady or node.op in _STEPPED else set()
        work_out(function.outputs)
        self._last = {node: step for step in self._steps for node in (*step.outputs, *step.inputs)}

    def __call__(self, *inputs: Taylor) -> list[Taylor]:
        space, count = inputs[0].space, inputs[0].error.shape[1]
        batch = max(16, _NUMBERS // space.count(space.order))
        parts = [
            self._run([x[:, first : first + batch] for x in inputs])
            for first in range(0, count, batch)
        ]
        return [*map(_side_by_side, zip(*parts, strict=True))]

    def _run(self, inputs: Sequence[Taylor]) -> list[Taylor]:
        values: dict[Node, Any] = dict(zip(self.function.inputs, inputs, strict=True))
        like, count = inputs[0][:1], inputs[0].error.shape[1]
        owner, lost = np.arange(count), np.zeros(count)  # each case's box; NaN for a box given up
        for step in self._steps:
            args, node = [values[arg] for arg in step.inputs], step.outputs[0]
            if step.program is not None:
                results = evaluated(step.program, [_as_model(arg, like) for arg in args])
                values.update(zip(step.outputs, results, strict=True))
                self.work += step.program.work(like.space, len(owner))
            elif not any(isinstance(arg, Taylor) for arg in args):
                values[node] = operate(node, args)  # in doubles, as every constant is
            elif node.op in _STEPPED:
                cases, result = _cases(node, args[0], owner, lost)
                if len(cases) > len(owner):
                    values = {key: _repeated(value, cases) for key, value in values.items()}
                    owner, like = owner[cases], like[:, cases]
                values[node] = result
                self.work += 3e-4
            elif node.op == "enclosed":  # by its own data, which is a spline or a polynomial
                values[node], work = node.data(args[0])
                self.work += work
            else:
                values[node] = _function(node, args, like)
                self.work += 5e-4 + values[node].error.size * (
                    3e-6 + 4e-8 * len(values[node].terms)
                )
            for arg in (*step.inputs, *step.outputs):
                if self._last[arg] is step and arg not in self.function.outputs:
                    values.pop(arg, None)
        outputs = (_as_model(values[output], like) for output in self.function.outputs)
        return [_hull(output, owner).widened(lost) for output in outputs]


def _function(node: Node, args: list[Any], like: Taylor) -> Taylor:
    if node.op not in elementary.FUNCTIONS:  # a Python function, or a table at a moving index
        return like.constant(np.zeros((node.size, 1)), np.nan)
    if node.op == "where" and not isinstance(args[0], Taylor):
        return chosen(args[0] > 0, *(_as_model(arg, like) for arg in args[1:]))
    if node.op in ("minimum", "maximum"):
        args = [a if isinstance(a, Taylor) else elementary.finite_limits(a) for a in args]
    return elementary.FUNCTIONS[node.op](*(_as_model(arg, like) for arg in args))


def _nonnegative(nodes: Sequence[Node]) -> set[Node]:
    """The nodes whose form alone shows that they are never below zero."""
    found: set[Node] = set()
    for node in nodes:
        known = [arg in found for arg in node.args]
        if (
            node.op in ("absolute", "sqrt", "exp")
            or (node.op == "constant" and (node.data >= 0).all())
            or (node.op == "multiply" and node.args[0] is node.args[1])
            or (node.op == "maximum" and any(known))
            or (node.op in ("add", "multiply", "join", "take", "scatter") and all(known))
        ):
            found.add(node)
    return found


def _cases(node: Node, x: Taylor, owner: Array, lost: Array) -> tuple[Array, Array]:
    """Every value that a stepped node can take: the case that each comes from, and the values."""
    low, high = (operate(node, [end]) for end in x.bounds())
    counts = high - low + 1 + 0 * x.error
    fine = (np.bincount(owner, counts.prod(axis=0)) <= _MOST_CASES)[owner]
    fine &= (np.abs(low) < 2**50).all(axis=0)
    lost[owner[~fine]] = np.nan
    low, counts = np.where(fine, low, 0), np.where(fine, counts, 1).astype(int)
    totals = counts.prod(axis=0)
    cases = np.repeat(np.arange(len(owner)), totals)
    number = np.arange(len(cases)) - (totals.cumsum() - totals)[cases]
    strides = counts.cumprod(axis=0) // counts
    return cases, low[:, cases] + number // strides[:, cases] % counts[:, cases]


def _repeated(value: Any, cases: Array) -> Any:
    return value[:, cases] if isinstance(value, Taylor) or value.shape[1] > 1 else value


def _as_model(value: Any, like: Taylor) -> Taylor:
    return value if isinstance(value, Taylor) else like.constant(value)


def _hull(x: Taylor, owner: Array) -> Taylor:
    """One model for each box, which holds all of its cases."""
    if len(owner) == owner[-1] + 1:
        return x
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))
    mean = np.add.reduceat(x.terms, firsts, axis=2) / np.bincount(owner)
    apart = up(np.abs(x.terms - mean[:, :, owner]).sum(axis=0) + x.error + EPS * x.norm)
    return Taylor(x.space, mean, np.maximum.reduceat(apart, firsts, axis=1))


def _side_by_side(parts: Sequence[Taylor]) -> Taylor:
    if len(parts) == 1:
        return parts[0]
    count = max(len(part.terms) for part in parts)
    terms = np.concatenate([part.padded(count) for part in parts], axis=2)
    return Taylor(parts[0].space, terms, np.hstack([part.error for part in parts]))
