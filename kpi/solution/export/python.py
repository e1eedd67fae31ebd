"""Graphs as a Python module that needs only NumPy."""

import textwrap
from collections.abc import Sequence

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import ELEMENTWISE, Node
from kpi.solution.answer import Answer
from kpi.solution.export.about import about

_FORMS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "where": "numpy.where({} > 0, {}, {})",
    "frozen": "{}",
    "take": "{}[{table}]",
    "linear": "{table} @ {}",
    "piece": 'numpy.searchsorted({table}, {}, "right")',
    "lookup": '{table}.take(numpy.nan_to_num({}).astype(int), mode="clip")',
    "scatter": "_scatter({}, {table}, {size})",
}
_HELPERS = """\
def _join(*parts):
    columns = numpy.broadcast_shapes(*(part.shape[1:] for part in parts))
    return numpy.vstack([numpy.broadcast_to(part, (len(part), *columns)) for part in parts])


def _scatter(terms, places, size):
    sums = numpy.zeros((size, terms.shape[1]))
    numpy.add.at(sums, places, terms)
    return sums


"""
_NEAREST = '''\
def _nearest_allowed(target, WEIGHT, LOW, HIGH):
    """The nearest point within the limits, as measured by the control weight."""
    side = (target > HIGH) * 1 - (target < LOW)  # held at the low or the high limit, or free
    for _ in range(10 * len(target) ** 2):
        held = side != 0
        system = numpy.where(held[:, None], numpy.eye(len(target)), WEIGHT)
        right = numpy.where(held, numpy.where(side < 0, LOW, HIGH), WEIGHT @ target)
        u = numpy.linalg.solve(system, right)
        stays = side * (WEIGHT @ (u - target)) <= 0
        wanted = numpy.where(held, side * stays, (u > HIGH) * 1 - (u < LOW))
        if (wanted == side).all():
            break
        first = numpy.argmax(wanted != side)
        side[first] = wanted[first]
    return numpy.clip(u, LOW, HIGH)


'''
_CONTROL = '''\
def control(state):
    """The input to apply. A state of shape (n,) gives (m,), and (rows, n) gives (rows, m)."""
    state = numpy.asarray(state, dtype=float)
    if state.ndim not in (1, 2) or state.shape[-1] != N:
        raise ValueError(f"expected the shape ({N},) or (rows, {N}), not {state.shape}")
    x = numpy.atleast_2d(state).T
    with numpy.errstate(all="ignore"):
        u = _law(numpy.zeros(x.shape), x)[1].T
    return u if state.ndim == 2 else u[0]


'''
_CONTROLLER = '''\
class Controller:
    """It keeps the estimate and the inputs still on their way."""

    def __init__(self):
        self.reset()

    def reset(self, x=None):
        """With no x, the next reading starts the estimate."""
        self._memory = numpy.zeros((MEMORY, 1))
        if x is not None:
            self._memory[:N] = _estimate(numpy.asarray(x, dtype=float).reshape(N, 1))

    def step(self, y):
        """The input to apply, from the outputs in order. Call it once a sample."""
        y = numpy.asarray(y, dtype=float).reshape(OUTPUTS, 1)
        with numpy.errstate(all="ignore"):
            self._memory, u = _advance(self._memory, y)
        return u[:, 0]
'''


def python_source(answer: Answer) -> tuple[str, int]:
    """The file, and the bytes that its tables take."""
    problem, fitting, writer = answer.problem, answer.fitting, Writer()
    body = writer.function("_estimate", fitting.step.estimate, ["x"])
    body += writer.function("_advance", fitting.step.graph, ["memory", "y"])
    if fitting.static is fitting.step:
        body += f"_law = _advance\n\n\n{_CONTROL}"
    elif not fitting.needs_memory:
        body += writer.function("_law", fitting.static.graph, ["memory", "y"]) + _CONTROL
    lines = about(answer, "Controller.step", "control")
    head = "\n".join([*lines, "", f"Its tables take {writer.table_bytes:,} bytes."])
    start = f'"""{head}\n"""\n\nimport numpy\nfrom numpy import inf, nan  # noqa: F401\n\n'
    sizes = len(problem.states), len(problem.rig.outputs), fitting.step.size
    start += "N, OUTPUTS, MEMORY = {}, {}, {}\n".format(*sizes)
    start += f"SAMPLE_TIME = {problem.rig.sample_time or None!r}\n"
    return f"{start}{writer.shared()}{body}{_CONTROLLER}", writer.table_bytes


class Writer:
    """Writes functions of states in columns, and gathers what must stand before them."""

    def __init__(self) -> None:
        self.table_bytes = 0
        self._names: dict[tuple[object, ...], str] = {}
        self._tables: list[str] = []
        self._helpers = {_HELPERS: None}

    def shared(self) -> str:
        return "".join([*self._tables, "\n\n", *self._helpers])

    def function(self, name: str, graph: Function, inputs: Sequence[str]) -> str:
        names, lines = dict(zip(graph.inputs, inputs, strict=True)), []
        for index, node in enumerate(graph.nodes):
            if node.op == "constant":
                names[node] = self._table(node.data[:, None])
            elif node not in names:
                names[node] = f"t{index}"
                lines.append(f"t{index} = {self._node(node, [names[a] for a in node.args])}")
        lines.append(f"return {', '.join(names[node] for node in graph.outputs)}")
        body = "".join(f"    {line}\n" for line in lines)
        return f"def {name}({', '.join(inputs)}):\n{body}\n\n"

    def _node(self, node: Node, args: list[str]) -> str:
        if node.op == "join":
            return f"_join({', '.join(args)})"
        if node.op == "call":  # the one function that a law can call
            self._helpers[_NEAREST] = None
            box = ", ".join(map(self._table, (node.data.weight, node.data.low, node.data.high)))
            return f"numpy.array([_nearest_allowed(u, {box}) for u in {args[0]}.T]).T"
        if node.op in ELEMENTWISE:
            return _FORMS.get(node.op, f"numpy.{node.op}({', '.join(args)})").format(*args)
        return _FORMS[node.op].format(*args, table=self._table(node.data), size=node.size)

    def _table(self, values: Array) -> str:
        key = values.dtype.kind, values.shape, values.tobytes()
        if key not in self._names:
            self._names[key] = f"TABLE{len(self._names)}"
            text = f"{self._names[key]} = numpy.array({np.asarray(values).tolist()})"
            lines = textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False)
            self._tables.append(f"{lines}\n")
            self.table_bytes += values.nbytes
        return self._names[key]
