"""A law as C99, with no allocation and no dependency but <math.h>."""

import math
import textwrap
from typing import Any

import sympy
from sympy.printing.c import C99CodePrinter

from kpi.solution.export.law import Law

_POLYNOMIAL = """\
    double z[N], monomial[LENGTH(PARENT)];
    for (int i = 0; i < N; i++) {
        z[i] = (x[i] - REST[i]) / SCALE[i];
        s[i] = 0.0;
    }
    monomial[0] = 1.0;
    for (int k = 1; k < LENGTH(PARENT); k++) {
        monomial[k] = monomial[PARENT[k]] * z[FACTOR[k]];
        for (int i = 0; i < N; i++) s[i] += SLOPE[k][i] * monomial[k];
    }
"""
_RADIAL = """\
    double y[N], bend[N];
    for (int i = 0; i < N; i++) {
        y[i] = bend[i] = 0.0;
        for (int j = 0; j < N; j++) y[i] += TRANSFORM[i][j] * z[j];
    }
    for (int k = 0; k < LENGTH(WIDTH); k++) {
        double square = WIDTH[k] * WIDTH[k];
        for (int i = 0; i < N; i++) square += (y[i] - CENTRE[k][i]) * (y[i] - CENTRE[k][i]);
        const double here = STRENGTH[k] / sqrt(square), at_rest = STRENGTH[k] / AT_REST[k];
        for (int i = 0; i < N; i++) bend[i] += here * y[i] + (at_rest - here) * CENTRE[k][i];
    }
    for (int i = 0; i < N; i++)
        for (int j = 0; j < N; j++) s[j] += bend[i] * TRANSFORM[i][j];
"""
_UNSCALE = "    for (int i = 0; i < N; i++) s[i] /= SCALE[i];\n"
_NEAREST = """\
/* Move u to the nearest point within the limits, as measured by the control weight. */
static void nearest_allowed(double *u)
{
    double target[M], a[M][M + 1];
    int side[M]; /* -1 held at the low limit, 1 at the high one, 0 free */
    for (int i = 0; i < M; i++) {
        target[i] = u[i];
        side[i] = (u[i] > HIGH[i]) - (u[i] < LOW[i]);
    }
    for (int pass = 0; pass < 10 * M * M; pass++) {
        for (int i = 0; i < M; i++) {
            a[i][M] = side[i] ? (side[i] < 0 ? LOW[i] : HIGH[i]) : 0.0;
            for (int j = 0; j < M; j++) {
                a[i][j] = side[i] ? (double)(i == j) : WEIGHT[i][j];
                if (!side[i]) a[i][M] += WEIGHT[i][j] * target[j];
            }
        }
        for (int k = 0; k < M; k++)
            for (int i = 0; i < M; i++) {
                const double ratio = i == k ? 0.0 : a[i][k] / a[k][k];
                for (int j = k; j <= M; j++) a[i][j] -= ratio * a[k][j];
            }
        for (int i = 0; i < M; i++) u[i] = a[i][M] / a[i][i];
        int changed = 0;
        for (int i = 0; i < M && !changed; i++) {
            double force = 0.0;
            for (int j = 0; j < M; j++) force += WEIGHT[i][j] * (u[j] - target[j]);
            const int next = side[i] ? (side[i] * force > 0.0 ? 0 : side[i])
                                     : (u[i] > HIGH[i]) - (u[i] < LOW[i]);
            changed = next != side[i];
            side[i] = next;
        }
        if (!changed) return;
    }
}

"""
_REPLY = """\
    for (int i = 0; i < M; i++) {
        u[i] = TRIM[i];
        for (int j = 0; j < M; j++) u[i] += REPLY[i][j] * pull[j];
    }
"""
_CLIP = """\
    for (int i = 0; i < M; i++)
        u[i] = u[i] < LOW[i] ? LOW[i] : u[i] > HIGH[i] ? HIGH[i] : u[i];
"""


class _Printer(C99CodePrinter):
    def __init__(self) -> None:
        super().__init__({"math_macros": {}})  # M_PI and its kin are not in C99

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return f"{symbol.name[0]}[{symbol.name[1:]}]"

    def _print_Float(self, number: sympy.Expr) -> str:
        return repr(float(number))

    _print_Integer = _print_Rational = _print_Exp1 = _print_Pi = _print_Float


def c_source(law: Law) -> str:
    code, tables = _Printer().doprint, law.tables
    if law.slope is None:
        gradient = _POLYNOMIAL + _RADIAL * ("WIDTH" in tables) + _UNSCALE
    else:
        gradient = "    (void)x;\n" + "".join(
            f"    s[{i}] = {code(e)};\n" for i, e in enumerate(law.slope)
        )
    return "".join(
        [
            "/*\n",
            *(f" * {line}".rstrip() + "\n" for line in law.about),
            " */\n#include <math.h>\n\nvoid kpi_control(const double *x, double *u);\n\n",
            f"enum {{ N = {law.n}, M = {law.m} }};\n",
            "#define LENGTH(array) ((int)(sizeof(array) / sizeof((array)[0])))\n\n",
            *(_table(name, table) for name, table in tables.items()),
            "\n/* The gradient of the value function. */\n",
            f"static void gradient(const double *x, double *s)\n{{\n{gradient}}}\n\n",
            _NEAREST * ("WEIGHT" in tables),
            "void kpi_control(const double *x, double *u)\n{\n",
            "    double s[N], pull[M];\n    gradient(x, s);\n",
            *(f"    pull[{j}] = {code(e)};\n" for j, e in enumerate(law.pull)),
            _REPLY,
            "    nearest_allowed(u);\n" * ("WEIGHT" in tables),
            _CLIP * ("LOW" in tables),
            "}\n",
        ]
    )


def _table(name: str, table: Any) -> str:
    kind = "int" if table.dtype.kind == "i" else "double"
    shape = "".join(f"[{size}]" for size in table.shape)
    text = f"static const {kind} {name}{shape} = {_initialiser(table.tolist())};"
    return textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False) + "\n"


def _initialiser(value: Any) -> str:
    if isinstance(value, list):
        return f"{{{', '.join(map(_initialiser, value))}}}"
    return repr(value) if math.isfinite(value) else f"{'-' * (value < 0)}INFINITY"
