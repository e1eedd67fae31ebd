"""The running cost: the state cost q and the control weight R."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.game import StateCost
from kpi.numerics.graph import call
from kpi.problem.expressions import Scope, constant, parse, variables
from kpi.problem.formulas import degree_at_most, derivative, on_rows, point_text
from kpi.problem.functions import by_rows, difference_hessian

_ROUND_OFF = 1e-9


def state_cost(
    given: Any, scope: Scope, states: Sequence[str], rest: Array, probes: Array
) -> StateCost:
    """The cost from weights, an expression or a function. The first probe is the equilibrium."""
    scale = np.abs(probes - rest).max(axis=0)
    if callable(given):
        rows = by_rows(given, 1, probes)
        q = Function.of(lambda x: call(lambda s: rows(s * scale), x / scale, 1), len(rest))
        cost = _from_rows(q, None, rest, scale, False, given)
    elif isinstance(given, list) or not (expression := parse(given, scope)).free_symbols:
        weight = _symmetric(_matrix(given, scope, len(rest), "state"), scale)
        q = Function.of(lambda x: (x - rest) @ weight @ (x - rest), len(rest))
        cost = StateCost(q, weight, True, weight.tolist())
    else:
        x = variables("x", len(rest))
        second = tuple(derivative(derivative(expression, a), b) for a in x for b in x)
        hessian = on_rows(second, len(x))(rest[None]).reshape(len(x), len(x))
        quadratic = degree_at_most(expression, 2)
        cost = _from_rows(
            on_rows((expression,), len(x)), hessian, rest, scale, quadratic, expression
        )
    _check(cost, states, probes, scale)
    return cost


def _from_rows(
    q: Function, hessian: Array | None, rest: Array, scale: Array, quadratic: bool, form: Any
) -> StateCost:
    if hessian is None or not np.isfinite(hessian).all():
        hessian = np.nan_to_num(difference_hessian(lambda x: q(x)[:, 0], rest, scale))
    return StateCost(q, hessian / 2, quadratic, form)


def _check(cost: StateCost, states: Sequence[str], probes: Array, scale: Array) -> None:
    q = cost.values(probes)
    if not np.isfinite(q).all():
        where = point_text(states, probes[np.argmin(np.isfinite(q))])
        raise InputError(f"not finite at {where}. Mend the cost, or shrink the region.")
    size = np.abs(q).max()
    if q.min() < -_ROUND_OFF * size:
        raise InputError(
            f"the cost is negative ({q.min():.3g}) at {point_text(states, probes[q.argmin()])}. "
            "A cost must be zero or more everywhere."
        )
    if q[0] > _ROUND_OFF * size:
        raise InputError(
            f"the cost is {q[0]:.3g} at the equilibrium, where it must be zero. Write it in the "
            "deviation from the equilibrium, or give weights."
        )
    # A Hessian by differences carries more round-off than an exact one.
    slack = 1e-6 if callable(cost.form) else _ROUND_OFF
    if np.linalg.eigvalsh(cost.weight * np.outer(scale, scale))[0] < -slack * size:
        raise InputError(
            "the cost is negative close to the equilibrium, because its quadratic part has a "
            "negative eigenvalue. Make it positive semidefinite."
        )


def control_weight(given: Any, scope: Scope, count: int) -> Array:
    if callable(given):
        raise InputError("expected a number, a diagonal or a matrix, not a function.")
    weight = _matrix(given, scope, count, "control")
    if (np.diag(weight) > 0).all():
        scale = np.diag(weight) ** -0.5
        weight = _symmetric(weight, scale)
        if np.linalg.eigvalsh(weight * np.outer(scale, scale))[0] > 1e-12:
            return weight
    raise InputError("R is not positive definite. Give every control a positive weight.")


def _matrix(given: Any, scope: Scope, size: int, noun: str) -> Array:
    if not isinstance(given, list):
        return constant(given, scope) * np.eye(size)
    if len(given) == size:
        if not any(isinstance(row, list) for row in given):
            return np.diag([constant(entry, scope) for entry in given])
        if all(isinstance(row, list) and len(row) == size for row in given):
            return np.array([[constant(entry, scope) for entry in row] for row in given])
    raise InputError(
        f"the weights do not fit {size} {noun}(s). Give one number, a list of {size}, or "
        f"{size} rows of {size}."
    )


def _symmetric(weight: Array, scale: Array) -> Array:
    scaled = weight * np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > 1e-6 * np.abs(scaled).max():
        raise InputError("the matrix is not symmetric. Make entry (i, j) equal entry (j, i).")
    return (weight + weight.T) / 2
