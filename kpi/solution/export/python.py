"""A law as a Python module that needs only NumPy."""

import textwrap

import sympy

from kpi.problem.formulas import CodePrinter
from kpi.solution.export.law import Law

_POLYNOMIAL = """\
    z = (x - REST[:, None]) / SCALE[:, None]
    monomial = numpy.ones((len(PARENT), x.shape[1]))
    for k in range(1, len(PARENT)):
        monomial[k] = monomial[PARENT[k]] * z[FACTOR[k]]
    s = SLOPE.T @ monomial
"""
_RADIAL = """\
    y = TRANSFORM @ z
    square = WIDTH[:, None] ** 2 + sum((y[i] - CENTRE[:, i, None]) ** 2 for i in range(len(y)))
    here, at_rest = STRENGTH[:, None] / numpy.sqrt(square), (STRENGTH / AT_REST)[:, None]
    s += TRANSFORM.T @ (here.sum(axis=0) * y + CENTRE.T @ (at_rest - here))
"""
_UNSCALE = "    return s / SCALE[:, None]\n"
_NEAREST = '''\
def _nearest_allowed(target):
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
    return u


'''
_HEAD = '''\
def control(state):
    """The input to apply. A state of shape (n,) gives (m,), and (rows, n) gives (rows, m)."""
    state = numpy.asarray(state, dtype=float)
    if state.ndim not in (1, 2) or state.shape[-1] != N:
        raise ValueError(f"expected the shape ({N},) or (rows, {N}), not {state.shape}")
    x = numpy.atleast_2d(state).T
    s = _gradient(x)
    pull = numpy.empty((len(TRIM), x.shape[1]))
'''


class _Printer(CodePrinter):
    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return f"{symbol.name[0]}[{symbol.name[1:]}]"


def python_source(law: Law) -> str:
    code, tables = _Printer().doprint, law.tables
    if law.slope is None:
        gradient = _POLYNOMIAL + _RADIAL * ("WIDTH" in tables) + _UNSCALE
    else:
        rows = "".join(f"    s[{i}] = {code(e)}\n" for i, e in enumerate(law.slope))
        gradient = f"    s = numpy.empty(x.shape)\n{rows}    return s\n"
    literals = {
        name: repr(table.tolist()).replace("inf", "numpy.inf") for name, table in tables.items()
    }
    return "".join(
        [
            '"""{}\n"""\n\nimport numpy\n\n'.format("\n".join(law.about)),
            f"N = {law.n}\n",
            *(
                textwrap.fill(
                    f"{name} = numpy.array({text})",
                    100,
                    subsequent_indent="    ",
                    break_on_hyphens=False,
                )
                + "\n"
                for name, text in literals.items()
            ),
            '\n\ndef _gradient(x):\n    """Of the value function. A state is a column."""\n',
            f"{gradient}\n\n",
            _NEAREST * ("WEIGHT" in tables),
            _HEAD,
            *(f"    pull[{j}] = {code(e)}\n" for j, e in enumerate(law.pull)),
            "    u = TRIM + (REPLY @ pull).T\n",
            "    for row in u:\n        row[:] = _nearest_allowed(row)\n" * ("WEIGHT" in tables),
            "    u = numpy.clip(u, LOW, HIGH)\n" * ("LOW" in tables),
            "    return u if state.ndim == 2 else u[0]\n",
        ]
    )
