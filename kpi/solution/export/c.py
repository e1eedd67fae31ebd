"""Graphs as C99, with no allocation and no dependency but <math.h>."""

import math
import textwrap
from collections.abc import Callable, Sequence

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import ELEMENTWISE, Node
from kpi.solution.answer import Answer
from kpi.solution.export.about import about

Entry = Callable[[int | str], str]  # a node's entry as C, from an index or the name of one
_FORMS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "minimum": "{1} < {0} ? {1} : {0}",
    "maximum": "{1} > {0} ? {1} : {0}",
    "absolute": "fabs({})",
    "sign": "({0} > 0.0) - ({0} < 0.0)",
    "power": "pow({}, {})",
    "arctan2": "atan2({}, {})",
    "where": "{} > 0.0 ? {} : {}",
    "frozen": "{}",
}
_PIECE = """\
/* How many of the rising edges are at or below x. */
static double piece(const double *edges, int count, double x)
{
    int low = 0;
    while (low < count) {
        const int middle = low + (count - low) / 2;
        if (edges[middle] <= x) low = middle + 1;
        else count = middle;
    }
    return low;
}

"""
_NEAREST = """\
/* The nearest point within the limits, as measured by the control weight. */
static void nearest_allowed(const double *target, const double *WEIGHT, const double *LOW,
                            const double *HIGH, double *u)
{
    const int m = KPI_CONTROLS;
    double a[KPI_CONTROLS][KPI_CONTROLS + 1];
    int side[KPI_CONTROLS]; /* -1 held at the low limit, 1 at the high one, 0 free */
    for (int i = 0; i < m; i++) side[i] = (target[i] > HIGH[i]) - (target[i] < LOW[i]);
    for (int pass = 0; pass < 10 * m * m; pass++) {
        for (int i = 0; i < m; i++) {
            a[i][m] = side[i] ? (side[i] < 0 ? LOW[i] : HIGH[i]) : 0.0;
            for (int j = 0; j < m; j++) {
                a[i][j] = side[i] ? (double)(i == j) : WEIGHT[i * m + j];
                if (!side[i]) a[i][m] += WEIGHT[i * m + j] * target[j];
            }
        }
        for (int k = 0; k < m; k++)
            for (int i = 0; i < m; i++) {
                const double ratio = i == k ? 0.0 : a[i][k] / a[k][k];
                for (int j = k; j <= m; j++) a[i][j] -= ratio * a[k][j];
            }
        for (int i = 0; i < m; i++) u[i] = a[i][m] / a[i][i];
        int changed = 0;
        for (int i = 0; i < m && !changed; i++) {
            double force = 0.0;
            for (int j = 0; j < m; j++) force += WEIGHT[i * m + j] * (u[j] - target[j]);
            const int next = side[i] ? (side[i] * force > 0.0 ? 0 : side[i])
                                     : (u[i] > HIGH[i]) - (u[i] < LOW[i]);
            changed = next != side[i];
            side[i] = next;
        }
        if (!changed) break;
    }
    for (int i = 0; i < m; i++) u[i] = u[i] < LOW[i] ? LOW[i] : u[i] > HIGH[i] ? HIGH[i] : u[i];
}

"""
_CALLS = """\
void kpi_reset(kpi_state *s)
{
    for (int i = 0; i < KPI_MEMORY; i++) s->memory[i] = 0.0;
}

void kpi_reset_to(kpi_state *s, const double *x)
{
    kpi_reset(s);
    kpi_estimate(x, s->memory);
}

void kpi_step(kpi_state *s, const double *y, double *u)
{
    kpi_advance(s->memory, y, s->memory, u);
}
"""
_CONTROL = """
void kpi_control(const double *x, double *u)
{{
    double last[KPI_STATES] = {{0.0}};
    {}(last, x, last, u);
}}
"""


def c_source(answer: Answer) -> tuple[str, int]:
    """The file, and the bytes that its tables take."""
    fitting, writer = answer.fitting, Writer()
    names = ["memory", "y"], ["next", "u"]
    parts = [
        writer.function("static void kpi_estimate", fitting.step.estimate, ["x"], ["z"]),
        writer.function("static void kpi_advance", fitting.step.graph, *names),
        _CALLS,
    ]
    if fitting.static is fitting.step:
        parts[-1] += _CONTROL.format("kpi_advance")
    elif not fitting.needs_memory:
        law = writer.function("static void kpi_law", fitting.static.graph, *names)
        parts.append(law + _CONTROL.format("kpi_law"))
    size = (
        f"Its tables take {writer.table_bytes:,} bytes, and a call at most {writer.stack_bytes:,} "
        "bytes of stack."
    )
    head = _declarations(answer, ["", size, "Do not compile it with -ffast-math, which hides NaN."])
    return f"{head}#include <math.h>\n\n{writer.shared()}" + "\n".join(parts), writer.table_bytes


def c_header(answer: Answer) -> tuple[str, int]:
    return _declarations(answer, []), 0


def _declarations(answer: Answer, more: list[str]) -> str:
    problem, lines = answer.problem, [*about(answer, "kpi_step", "kpi_control"), *more]
    sizes = {
        "STATES": len(problem.states),
        "OUTPUTS": len(problem.rig.outputs),
        "CONTROLS": len(problem.controls),
        "MEMORY": answer.fitting.step.size,
    }
    control = ["void kpi_control(const double *x, double *u);"]
    lines = [
        "/*",
        *(f" * {line}".rstrip() for line in lines),
        " */",
        '#ifndef KPI_H\n#define KPI_H\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
        f"enum {{ {', '.join(f'KPI_{name} = {size}' for name, size in sizes.items())} }};",
        *[f"#define KPI_SAMPLE_TIME {problem.rig.sample_time!r}"] * bool(problem.rig.sample_time),
        "\ntypedef struct kpi_state { double memory[KPI_MEMORY]; } kpi_state;\n",
        "void kpi_reset(kpi_state *s); /* the next reading starts the estimate */",
        "void kpi_reset_to(kpi_state *s, const double *x); /* x does */",
        "void kpi_step(kpi_state *s, const double *y, double *u);",
        *control * (not answer.fitting.needs_memory),
        "\n#ifdef __cplusplus\n}\n#endif\n#endif\n",
    ]
    return "\n".join(lines)


class Writer:
    """Writes functions, and gathers the tables and helpers that must stand before them."""

    def __init__(self) -> None:
        self.table_bytes = self.stack_bytes = self._stack = 0
        self._tables: dict[tuple[str, bytes], str] = {}
        self._shared: dict[str, None] = {}
        self._lines: list[str] = []

    def shared(self) -> str:
        return "".join(self._shared) + "\n"

    def function(
        self, head: str, graph: Function, inputs: Sequence[str], outputs: Sequence[str]
    ) -> str:
        """An output may be the same array as an input."""
        self._lines, self._stack = [f"(void){name};" for name in inputs], 0
        entries = {node: _array(name) for node, name in zip(graph.inputs, inputs, strict=True)}
        for index, node in enumerate(graph.nodes):
            if node not in entries:
                entries[node] = self._node(node, f"t{index}", [entries[a] for a in node.args])
        kept = [
            self._fill(f"{name}_", node.size, entries[node])
            for name, node in zip(outputs, graph.outputs, strict=True)
        ]
        for name, node, entry in zip(outputs, graph.outputs, kept, strict=True):
            self._loop(node.size, f"{name}[i] = {entry('i')};")
        arguments = [f"const double *{name}" for name in inputs] + [f"double *{n}" for n in outputs]
        body = "".join(f"    {line}\n" for line in self._lines)
        return f"{head}({', '.join(arguments)})\n{{\n{body}}}\n"

    def _node(self, node: Node, name: str, args: list[Entry]) -> Entry:
        op, size, data = node.op, node.size, node.data
        if op == "constant":
            if (data == data[:1]).all() and size:
                return lambda _: f"({_number(data[0])})" if data[0] < 0 else _number(data[0])
            return _array(self._table(data))
        if op in ELEMENTWISE:
            form = _FORMS.get(op, op.replace("arc", "a") + "({})")
            operands = [*zip(args, node.args, strict=True)]
            return self._fill(
                name, size, lambda i: form.format(*(a(i if n.size > 1 else 0) for a, n in operands))
            )
        if op == "take":
            return self._taken(args[0], data)
        if op == "piece":
            self._shared[_PIECE] = None
            edges = f"{self._table(data)}, {len(data)}"
            return self._fill(name, size, lambda i: f"piece({edges}, {args[0](i)})")
        if op == "lookup":
            form = "{0}[{1} >= 0.0 && {1} < {2} ? (int){1} : 0]"  # NaN is no index
            table = self._table(data)
            return self._fill(name, size, lambda i: form.format(table, args[0](i), len(data)))
        self._declare(f"double {name}[{size}]{' = {0.0}' * (op in ('linear', 'scatter'))};", size)
        if op == "join":
            first = 0
            for entry, part in zip(args, node.args, strict=True):
                if part.size == 1:
                    self._lines.append(f"{name}[{first}] = {entry(0)};")
                else:
                    self._loop(part.size, f"{name}[{first} + i] = {entry('i')};")
                first += part.size
        elif op == "scatter":
            target = self._taken(_array(name), data)("i")
            self._loop(len(data), f"{target} += {args[0]('i')};")
        elif op == "linear":
            used = np.flatnonzero(data.any(axis=0))
            weight = f"{self._table(data[:, used].T.ravel())}[i * {size} + j]"
            term = f"{name}[j] += {weight} * {self._taken(args[0], used)('i')};"
            self._loop(len(used), f"for (int j = 0; j < {size}; j++) {term}")
        else:  # the one function that a law can call
            self._shared[_NEAREST] = None
            self._fill(f"{name}_", size, args[0])
            tables = (self._table(part.ravel()) for part in (data.weight, data.low, data.high))
            self._lines.append(f"nearest_allowed({name}_, {', '.join(tables)}, {name});")
        return _array(name)

    def _taken(self, entry: Entry, indices: Array) -> Entry:
        def taken(i: int | str) -> str:
            if isinstance(i, int) or (indices == indices[0]).all():
                return entry(int(indices[i if isinstance(i, int) else 0]))
            if (np.diff(indices) == 1).all():
                return entry(f"{indices[0]} + {i}" if indices[0] else i)
            return entry(f"{self._table(indices)}[{i}]")

        return taken

    def _fill(self, name: str, size: int, entry: Entry) -> Entry:
        if size == 1:
            self._declare(f"const double {name} = {entry(0)};", 1)
            return lambda _: name
        self._declare(f"double {name}[{size}];", size)
        self._loop(size, f"{name}[i] = {entry('i')};")
        return _array(name)

    def _declare(self, line: str, size: int) -> None:
        self._lines.append(line)
        self._stack += 8 * size
        self.stack_bytes = max(self.stack_bytes, self._stack)

    def _loop(self, count: int, statement: str) -> None:
        self._lines.append(f"for (int i = 0; i < {count}; i++) {statement}")

    def _table(self, values: Array) -> str:
        kind = "int" if values.dtype.kind == "i" else "double"
        key = kind, values.tobytes()
        if key not in self._tables:
            name = self._tables[key] = f"TABLE{len(self._tables)}"
            numbers = ", ".join(map(str if kind == "int" else _number, values.tolist()))
            text = f"static const {kind} {name}[{len(values)}] = {{{numbers}}};"
            lines = textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False)
            self._shared[f"{lines}\n"] = None
            self.table_bytes += len(values) * (4 if kind == "int" else 8)
        return self._tables[key]


def _array(name: str) -> Entry:
    return lambda i: f"{name}[{i}]"


def _number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else f"{'-' * int(value < 0)}INFINITY"
