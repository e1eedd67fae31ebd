"""The running cost: q and R, or one expression in the states and controls; and the exact V."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from kpi.errors import InputError, at
from kpi.numerics.arrays import Array, RowFunction
from kpi.numerics.derivatives import gradient
from kpi.numerics.function import Function
from kpi.numerics.game import StateCost
from kpi.numerics.graph import Node, constant, in_order, join
from kpi.numerics.slopes import Slopes
from kpi.numerics.structure import degrees, digest
from kpi.problem.language.expressions import Scope, array, graph, parse
from kpi.problem.language.formulas import on_rows
from kpi.problem.language.shapes import flat
from kpi.problem.language.symbols import INPUTS, STATES, leaf
from kpi.problem.language.syntax import names_in, spelling
from kpi.problem.names import point_text
from kpi.problem.python.functions import as_graph
from kpi.problem.schema import CostKeys, ProblemKeys

_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Cost:
    """Near rest it is x'Qx + 2x'Nu + u'Ru, in the deviations x and u."""

    running: Function  # of the states and the controls, in the user's coordinates
    state: StateCost  # under the trim
    control_weight: Array  # R
    cross_weight: Array  # N
    separable: bool  # whether it is that state cost plus u'Ru everywhere, with R definite


def read_cost(keys: ProblemKeys, scope: Scope, probes: Array, controls: Array) -> Cost:
    """The first probe is the equilibrium, and the first row of ``controls`` the trim."""
    n, m = len(keys.states), len(keys.controls)
    if not isinstance(keys.cost, CostKeys):
        with at("cost"):
            return _joint_cost(keys.cost, keys, scope, probes, controls)
    with at("cost.state"):
        state = _state_cost(keys, scope, probes)
    with at("cost.control"):
        if callable(keys.cost.control):
            raise InputError("expected a number, a diagonal or a matrix, not a function.")
        weight = _definite(_matrix(keys.cost.control, scope, m, "control"))
        if weight is None:
            raise InputError("R is not positive definite. Give every control a positive weight.")
    running = Function.of(
        lambda x, u: state.function(x) + (u - controls[0]) @ weight @ (u - controls[0]), n, m
    )
    return Cost(running, state, weight, np.zeros((n, m)), True)


def read_exact_value(keys: ProblemKeys, scope: Scope, probes: Array) -> sympy.Expr | None:
    if keys.exact_value is None:
        return None
    with at("exact_value"):
        value = parse(keys.exact_value, scope)
        finite = np.isfinite(on_rows((value,), len(keys.states))(probes)[:, 0])
        if not finite.all():
            where = point_text(keys.states, probes[finite.argmin()])
            raise InputError(f"not finite at {where}. Mend it, or leave it out.")
    return value


def _state_cost(keys: ProblemKeys, scope: Scope, probes: Array) -> StateCost:
    given, rest, n = keys.cost.state, probes[0], len(keys.states)
    varying = {spelling(k) for k, v in scope.items() if not isinstance(v, float | np.ndarray)}
    if callable(given):
        q = as_graph(given, 1, probes)
    elif isinstance(given, str) and varying.intersection(names_in(given)):
        q = Function([leaf(STATES, n)], graph(given, scope))
        if leaf(INPUTS, len(keys.controls + keys.disturbances)) in q.nodes:
            raise InputError(
                "holds an input. Give 'cost' as one expression in the states and controls."
            )
    else:
        weight = _symmetric(_matrix(given, scope, n, "state"), _reach(probes))
        q = Function.of(lambda x: (x - rest) @ weight @ (x - rest), n)
        _check(q, weight, keys.states, probes)
        return StateCost(q, weight, True, weight.tolist())
    weight = _half_hessian(q, probes)
    _check(q, weight, keys.states, probes)
    return _with_weight(q, weight)


def _with_weight(q: Function, weight: Array) -> StateCost:
    quadratic = degrees(q.outputs[0], {q.inputs[0]: 1})[0] <= 2
    return StateCost(q, weight, bool(quadratic), digest(q))


def _joint_cost(
    given: Any, keys: ProblemKeys, scope: Scope, probes: Array, controls: Array
) -> Cost:
    n, m, p = len(keys.states), len(keys.controls), len(keys.disturbances)
    if callable(given):
        running = as_graph(given, 1, probes, controls)
    else:
        whole = Function([leaf(STATES, n), leaf(INPUTS, m + p)], graph(given, scope))
        if degrees(whole.outputs[0], {whole.inputs[1]: np.arange(m + p) >= m}).any():
            raise InputError("holds a disturbance, whose price is gamma alone. Take it out.")
        running = Function.of(lambda x, u: whole(x, join([u, np.zeros(p)])), n, m)
    (x, u), (cost,) = running.inputs, running.outputs
    if u not in in_order([cost]):
        raise InputError("holds no control. Add a term for each, or give {state: q, control: R}.")
    joined = Function.of(lambda y: running(y[:n], y[n:]), n + m)
    points = np.vstack(
        [np.c_[probes, np.tile(controls[0], (len(probes), 1))], np.c_[probes, controls]]
    )
    # Without limits, a cost may be undefined for a control that is never applied.
    points = points[(np.arange(len(points)) < len(probes)) | np.isfinite(joined(points)[:, 0])]
    weight = _half_hessian(joined, points)
    _check(joined, weight, keys.states + keys.controls, points, len(probes), bool(keys.data))
    state = _with_weight(Function([x], running(x, constant(controls[0]))), weight[:n, :n])
    R = weight[n:, n:]
    return Cost(running, state, R, weight[:n, n:], _splits(cost, x, u) and _definite(R) is not None)


def _splits(cost: Node, x: Node, u: Node) -> bool:
    return degrees(cost, {u: 1})[0] <= 2 and not degrees(gradient(cost, u), {x: 1}).any()


def _reach(probes: Array) -> Array:
    return np.abs(probes - probes[0]).max(axis=0)


def _half_hessian(q: Function, probes: Array) -> Array:
    if not q.foreign:
        hessian = Slopes(Function(q.inputs, gradient(*q.outputs, *q.inputs))).at(probes[0])
    if q.foreign or not np.isfinite(hessian).all():
        hessian = np.nan_to_num(
            _difference_hessian(lambda x: q(x)[:, 0], probes[0], _reach(probes))
        )
    return (hessian + hessian.T) / 4


def _difference_jacobian(function: RowFunction, x: Array, scale: Array, step: float) -> Array:
    """Fourth-order central differences, with steps of ``step`` times each state's scale."""
    moves = np.diag(step * scale)

    def spread(times: int) -> Array:
        return function(x + times * moves) - function(x - times * moves)

    return (8 * spread(1) - spread(2)).T / (12 * step * scale)


def _difference_hessian(function: RowFunction, x: Array, scale: Array) -> Array:
    def gradients(points: Array) -> Array:
        return np.array([_difference_jacobian(function, point, scale, 1e-4) for point in points])

    hessian = _difference_jacobian(gradients, x, scale, 1e-4)
    return (hessian + hessian.T) / 2


def _check(
    cost: Function,
    weight: Array,
    names: Sequence[str],
    probes: Array,
    usual: int | None = None,
    untrimmed: bool = False,
) -> None:
    """The first ``usual`` probes set the size against which round-off is judged."""
    q = cost(probes)[:, 0]
    if not np.isfinite(q).all():
        where = point_text(names, probes[np.argmin(np.isfinite(q))])
        raise InputError(f"not finite at {where}. Mend the cost, or shrink the region.")
    size = np.abs(q[:usual]).max() or np.abs(q).max()
    if q.min() < -_ROUND_OFF * size:
        raise InputError(
            f"the cost is negative ({q.min():.3g}) at {point_text(names, probes[q.argmin()])}. "
            "A cost must be zero or more everywhere."
        )
    if q[0] > _ROUND_OFF * size:
        raise InputError(
            f"the cost is {q[0]:.3g} at the equilibrium, where it must be zero. Write it in the "
            f"deviations from {point_text(names, probes[0])}, or give weights."
            + " With 'data', give under 'equilibrium' each control that is not 0."
            * untrimmed
        )
    # A Hessian by differences carries more round-off than an exact one.
    slack = 1e-6 if cost.foreign else _ROUND_OFF
    spectrum = np.linalg.eigvalsh(weight * np.outer(_reach(probes), _reach(probes)))
    if spectrum[0] < -slack * size - 1e-13 * spectrum[-1]:
        raise InputError(
            "the cost is negative close to the equilibrium, because its quadratic part has a "
            "negative eigenvalue. Make it positive semidefinite."
        )


def _definite(weight: Array) -> Array | None:
    if (np.diag(weight) > 0).all():
        scale = np.diag(weight) ** -0.5
        weight = _symmetric(weight, scale)
        if np.linalg.eigvalsh(weight * np.outer(scale, scale))[0] > 1e-12:
            return weight
    return None


def _matrix(given: Any, scope: Scope, size: int, noun: str) -> Array:
    value = array(given, scope)
    if np.shape(value) == (size, size):
        return np.asarray(value)
    if np.shape(value) == () or (np.size(value) == size and np.ndim(flat(value)) <= 1):
        return np.eye(size) * flat(value)
    raise InputError(
        f"weights of the shape {np.shape(value)} do not fit {size} {noun}(s). Give one number, "
        f"the shape ({size},) or the shape ({size}, {size})."
    )


def _symmetric(weight: Array, scale: Array) -> Array:
    scaled = weight * np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > 1e-6 * np.abs(scaled).max():
        raise InputError("the matrix is not symmetric. Make entry (i, j) equal entry (j, i).")
    return (weight + weight.T) / 2
