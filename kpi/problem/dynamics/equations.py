"""Equations that are linear in the primed states, M(x)x' = b(x, u), solved inside the graph."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from kpi.errors import InputError, at
from kpi.numerics.arrays import Array
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, constant, in_order, join, total, variable
from kpi.numerics.structure import degrees
from kpi.problem import caps
from kpi.problem.language.expressions import Scope, graph
from kpi.problem.language.symbols import held
from kpi.problem.language.syntax import brief, names_in, spelling
from kpi.problem.names import point_text
from kpi.problem.probes import and_beyond

_SINGULAR = 1e-12  # least over largest singular value, with rows and columns scaled alike
_SAFE_PIVOT = 0.1  # of the largest entry in its column, at every probe


@dataclass(frozen=True)
class Probes:
    """Where a mass matrix is looked at: rows of the variables, the first being the equilibrium."""

    variables: tuple[Node, Node]
    states: Array
    inputs: Array
    names: Sequence[str]

    def values(self, node: Node, beyond: bool = False) -> Array:
        x = and_beyond(self.states) if beyond else self.states
        return Function(self.variables, node)(
            x, np.tile(self.inputs, (len(x) // len(self.states), 1))
        )


@dataclass(frozen=True)
class _Equation:
    place: str
    columns: dict[Node, Node]  # for each unknown in it, its block of M, row after row
    right: Node


def solved_rates(
    texts: Sequence[str],
    scope: Scope,
    vectors: Mapping[str, Sequence[int]],
    probes: Probes,
    partial: bool,
) -> dict[tuple[int, ...], Node]:
    """The rate of each state or vector, by its indices. If ``partial``, some may have none."""
    places = [f"equation {number}" for number in range(1, len(texts) + 1)]
    primed = set()
    for place, text in zip(places, texts, strict=True):
        with at(f"dynamics: {place}"):
            if text.count("=") != 1:
                raise InputError(f"'{brief(text)}' needs one = sign, as in m*v' = F.")
            primed |= {name for side in text.split("=") for name in names_in(side)}
    states, scope = probes.names, dict(scope)
    whole = {name: tuple(own) for name, own in vectors.items() if f"{spelling(name)}'" in primed}
    inside = {index for own in whole.values() for index in own}
    groups = whole | {name: (k,) for k, name in enumerate(states) if k not in inside}
    unknowns = {variable(len(own)): own for own in sorted(groups.values())}
    for name, unknown in zip(sorted(groups, key=groups.__getitem__), unknowns, strict=True):
        scope[f"{name}'"] = unknown if unknown.size > 1 else held(unknown)
        entries = zip(groups[name], unknown, strict=True)
        scope |= {f"{states[k]}'": held(entry) for k, entry in entries if name in whole}
    for name in [name for name in scope if f"{spelling(name)}'" in primed]:
        defined = isinstance(scope[name], Node | sympy.Expr) and not name.endswith("'")
        if defined and f"{name}'" not in scope:
            scope |= _chain_rule(name, scope, unknowns, probes)

    equations = []
    for place, text in zip(places, texts, strict=True):
        with at(f"dynamics: {place}"):
            equations.append(_split(place, _residual(text, scope), [*unknowns]))
    rates = {}
    for rows, columns in _coupled(equations, [*unknowns]):
        if rows or not partial:
            names = [f"{states[k]}'" for column in columns for k in unknowns[column]]
            with at("dynamics"):
                solved = _solve(rows, columns, names, probes)
            ends = np.cumsum([column.size for column in columns])
            for column, end in zip(columns, ends, strict=True):
                rates[unknowns[column]] = solved[end - column.size : end]
    return rates


def _residual(equation: str, scope: Scope) -> Node:
    difference = "({}) - ({})".format(*equation.split("="))
    try:
        return graph(difference, scope, None)
    except InputError as error:  # which should quote what was typed
        raise InputError(str(error).replace(brief(difference), brief(equation))) from None


def _chain_rule(
    name: str, scope: Scope, unknowns: Mapping[Node, tuple[int, ...]], probes: Probes
) -> dict[str, Any]:
    """The rate of a definition, if that is a function of the states."""
    (x, inputs), value = probes.variables, graph(name, scope, None)
    if degrees(value, {inputs: 1}).any():
        return {}
    rates = join(
        unknown if degrees(value, {x: np.isin(range(x.size), own)}).any() else np.zeros(len(own))
        for unknown, own in unknowns.items()
    )
    weight = variable(value.size)
    rate = gradient(gradient(value, x, weight), weight, rates)
    return {f"{name}'": rate if rate.size > 1 else held(rate)}


def _split(place: str, residual: Node, unknowns: Sequence[Node]) -> _Equation:
    nodes = set(in_order([residual]))
    own = [unknown for unknown in unknowns if unknown in nodes]
    if not own:
        raise InputError(
            "holds no primed state, such as x'. Solve a constraint for one of its variables, and "
            "put that under 'definitions'."
        )
    if degrees(residual, dict.fromkeys(own, 1)).max() > 1:
        raise InputError(
            "is not linear in the primed states. Each may only be multiplied by a function of "
            "the states and inputs, so for x'^2 write the square of the state that equals x'."
        )
    parts = (residual, *(jacobian(residual, unknown) for unknown in own))
    zeros = (constant(np.zeros(unknown.size)) for unknown in own)
    left, *blocks = Function(own, parts)(*zeros)
    return _Equation(place, dict(zip(own, blocks, strict=True)), -left)


def _coupled(
    equations: Sequence[_Equation], unknowns: Sequence[Node]
) -> list[tuple[list[_Equation], list[Node]]]:
    """The sets of equations and unknowns that must be solved together."""
    holds = np.array([[u in equation.columns for u in unknowns] for equation in equations], float)
    count, labels = connected_components(holds.T @ holds)
    return [
        (
            [e for e, row in zip(equations, holds, strict=True) if labels[row.argmax()] == label],
            [u for u, own in zip(unknowns, labels, strict=True) if own == label],
        )
        for label in range(count)
    ]


def _solve(rows: list[_Equation], columns: list[Node], names: list[str], probes: Probes) -> Node:
    places = [row.place for row in rows for _ in range(row.right.size)]
    size, right = len(names), join(row.right for row in rows)
    if not rows:
        raise InputError(
            f"the state '{names[0][:-1]}' has no equation, since none holds {names[0]}. Add one."
        )
    if len(places) != size:
        raise InputError(
            f"there are {len(places)} equation(s) for the {size} rate(s) {_listed(names)}, in "
            f"{_listed(places)}. {'Add the missing' if len(places) < size else 'Drop the surplus'} "
            "equation."
        )

    def assembled(entries: Callable[[Node], Any]) -> Array:
        def block(row: _Equation, column: Node) -> Array:
            node = row.columns.get(column, constant(np.zeros(row.right.size * column.size)))
            return np.reshape(entries(node), (row.right.size, column.size))

        return np.block([[block(row, column) for column in columns] for row in rows])

    if all(block.op == "constant" for row in rows for block in row.columns.values()):
        matrix = assembled(lambda node: node.data)
        _refuse_singular(matrix[None], places, None)
        return np.linalg.inv(matrix) @ right
    varying = "the number of coupled rates whose mass matrix varies"
    caps.refuse_past(caps.COUPLED_RATES, size, varying, "Write each rate out, as x' = ....")
    matrix = assembled(lambda node: np.fromiter(node, object))
    values = probes.values(join(matrix.ravel())).reshape(-1, size, size)
    units = _refuse_singular(values, places, probes)
    return _eliminate(np.column_stack([matrix, np.fromiter(right, object)]), units, probes)


def _listed(words: Sequence[str]) -> str:
    words = [*dict.fromkeys(words)]
    return ", ".join(words if len(words) <= 12 else [*words[:3], "...", words[-1]])


def _refuse_singular(values: Array, places: Sequence[str], probes: Probes | None) -> Array:
    """Returns the size of each equation. Rates that are not finite are reported later."""
    values = np.where(np.isfinite(values).all(axis=(1, 2), keepdims=True), values, values[0])
    if not np.isfinite(values).all():
        return np.ones(len(places))
    units = np.abs(values).max(axis=(0, 2)) + 1e-300
    scaled = values / units[:, None]
    scaled = scaled / (np.abs(scaled).max(axis=(0, 1)) + 1e-300)
    least = np.linalg.svd(scaled, compute_uv=False)[:, -1]
    if least.min() > _SINGULAR and np.ptp(np.linalg.slogdet(scaled)[0]) == 0:
        return units
    worst = least.argmin()
    share = np.abs(np.linalg.svd(scaled[worst])[0][:, -1])
    involved = [place for place, part in zip(places, share, strict=True) if part > 1e-3]
    where, mend = "everywhere", "Mend that"
    if probes is not None and least.max() > _SINGULAR:
        where = f"in the region, near {point_text(probes.names, probes.states[worst])}"
        mend += ", or shrink the region"
    raise InputError(
        f"the mass matrix is singular {where}, so the rates do not follow from "
        f"{_listed(involved)}. {mend}."
    )


def _eliminate(system: Array, units: Array, probes: Probes) -> Node:
    """Gaussian elimination on the nodes [M b], in an order that is fixed for all states.

    Where no entry of a column keeps clear of zero, as in a rotation, the pivot row is the sum of
    the rows weighted by that column. Its pivot is a sum of squares, which only a singular M zeroes.
    """
    size = len(system)
    rows, weights = [[*row] for row in system], [*(1 / units)]
    pivots, waiting = [], [*range(size)]
    while waiting:
        values = probes.values(join(row[k] for row in rows for k in waiting), beyond=True)
        values = values.reshape(-1, len(rows), len(waiting)) * np.array(weights)[:, None]
        shares = values / np.abs(values).max(axis=1, keepdims=True)
        shares = shares[np.isfinite(shares).all(axis=(1, 2))]
        safety = np.maximum(shares.min(axis=0, initial=1), -shares.max(axis=0, initial=-1))
        best, column = max(product(*map(range, safety.shape)), key=safety.__getitem__)
        k = waiting.pop(column)
        if len(rows) == 1 or safety[best, column] >= _SAFE_PIVOT:
            pivot, _ = rows.pop(best), weights.pop(best)
        else:
            factors = [row[k] * weight**2 for row, weight in zip(rows, weights, strict=True)]
            pivot = [
                total([factor * row[j] for factor, row in zip(factors, rows, strict=True)])
                for j in range(size + 1)
            ]
        for row in rows:
            if not row[k].equals(0):
                factor = row[k] / pivot[k]
                for j in (*waiting, size):
                    row[j] = row[j] - factor * pivot[j]
        pivots.append((k, pivot))
    rates: dict[int, Node] = {}
    for k, pivot in reversed(pivots):
        known = total([constant(0), *(pivot[j] * rate for j, rate in rates.items())])
        rates[k] = (pivot[size] - known) / pivot[k]
    return join(rates[k] for k in range(size))
