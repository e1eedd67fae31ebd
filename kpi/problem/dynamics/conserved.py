"""Quantities that no input changes, which keep a plant from settling from other values of them."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
import sympy

from kpi.numerics.arrays import Array
from kpi.numerics.frame import Frame
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, apply, join, scatter
from kpi.numerics.slopes import columns
from kpi.numerics.structure import degrees
from kpi.problem.dynamics.plant import Plant
from kpi.problem.language.formulas import as_text
from kpi.problem.language.symbols import STATES, exact, variables, written_length
from kpi.problem.probes import probe_inputs

_DEPENDENT = 1e-9  # what a column of rates may keep of its length, beside those before it
_MOST_TERMS = 300
_ATOMS = "sin", "cos", "exp", "log", "sqrt"


def unit_spheres(plant: Plant, frame: Frame, limits: Array) -> list[list[int]]:
    """The sets of states whose squares add up to one for ever, as a quaternion's do."""
    if np.square(frame.rest).sum() < 0.99 or plant.linear:
        return []
    x, _, rates = _motion(plant, frame, limits, 50 + 2 * len(frame.rest))
    sets = [(np.flatnonzero(sum_), sum_) for sum_ in _vanishing_sums(x * rates)]
    return [
        own.tolist()
        for own, sum_ in sets
        if len(own) > 1
        and np.allclose(sum_[own], 1)
        and abs(np.square(frame.rest[own]).sum() - 1) < 1e-5
    ]


def drawn_to(spheres: Sequence[Sequence[int]], plant: Plant, frame: Frame, limits: Array) -> Plant:
    """The same plant on its spheres. Off them, where it has no meaning, it returns to them."""
    (x, a), (rate,) = plant.rate.inputs, plant.rate.outputs
    _, _, rates = _motion(plant, frame, limits, 200)
    for own in map(np.array, spheres):
        speed = np.sqrt(np.square(rates[:, own]).sum(axis=1).mean()) / frame.scale[own].max()
        excess = x[own] @ x[own] / np.square(frame.rest[own]).sum() - 1
        rate = rate - scatter(speed * excess * x[own], own, x.size)
    return Plant(Function([x, a], rate))


def sphere_note(own: Sequence[int], states: Sequence[str]) -> str:
    return (
        f"{' + '.join(f'{states[k]}^2' for k in own)} is conserved, so the problem is solved "
        "where that is 1, and every result holds only there. Other states were drawn to that "
        "sphere. Normalise a measurement before it goes to the controller."
    )


def conserved_quantity(
    plant: Plant, frame: Frame, limits: Array, states: Sequence[str]
) -> str | None:
    """Sentences that name one that has a slope at rest, and say how to be rid of it."""
    (x, a), n = plant.rate.inputs, len(states)
    terms = join(_terms(plant))
    points, inputs, rates = _motion(plant, frame, limits, 50 + 2 * terms.size)
    slopes = Function([x, a], columns(terms, x))
    changes = np.einsum("rik,ri->rk", slopes(points, inputs).reshape(len(points), n, -1), rates)
    at_rest = slopes(frame.rest[None], inputs[:1]).reshape(n, -1) * frame.scale[:, None]
    for sum_ in _vanishing_sums(changes):
        steep = np.abs(at_rest @ sum_) > 1e-6 * (np.abs(at_rest) @ np.abs(sum_)).max()
        if steep.any():
            own = np.flatnonzero(sum_)
            parts = zip(sum_[own], plant.written(terms[own]), strict=True)
            quantity = sympy.Add(*(exact(float(f"{c:.12g}")) * term for c, term in parts))
            level = Function([x], terms)(frame.rest[None])[0] @ sum_
            return _advice(quantity, exact(float(f"{level:.12g}")), np.flatnonzero(steep), states)
    return None


def _advice(quantity: sympy.Expr, level: sympy.Expr, steep: Array, states: Sequence[str]) -> str:
    x = variables(STATES, len(states))
    names = dict(zip(x, states, strict=True))
    linear = [k for k in steep if not quantity.diff(x[k]).has(x[k])]
    k = max(linear or steep, key=lambda k: (quantity.diff(x[k]).is_number, k))
    how = "solve that equation for it under 'definitions'"
    if linear:
        solved = (level - quantity.subs(x[k], 0)) / quantity.diff(x[k])
        how = f"put '{states[k]}: {as_text(solved, names, 12)}' under 'definitions'"
    return (
        f"{as_text(quantity, names, 6)} is conserved: no input changes it, so only starts at which "
        f"it is {float(level):.6g} can settle. To solve for those, take '{states[k]}' out of the "
        f"states, with its equation, weight, range and set point, and {how}."
    )


def _terms(plant: Plant) -> list[Node]:
    """The states and the plant's own functions of them, then their products; simplest first."""
    x, a = plant.rate.inputs
    atoms = [
        node
        for node in plant.rate.nodes
        if node.op in _ATOMS and written_length(node) < 20 and not degrees(node, {a: 1}).any()
    ]
    turned = [
        apply(op, *atom.args)
        for atom in atoms
        if atom.op in ("sin", "cos")
        for op in ("sin", "cos")
    ]
    for factors in [*x, *(e for atom in dict.fromkeys(atoms + turned) for e in atom)], [*x]:
        if len(factors) * (len(factors) + 3) / 2 <= _MOST_TERMS:
            return factors + [f * g for f, g in combinations_with_replacement(factors, 2)]
    return [x]


def _motion(plant: Plant, frame: Frame, limits: Array, count: int) -> tuple[Array, Array, Array]:
    """States, inputs and rates. The disturbances are zero, as they are while a plant settles."""
    low, high = frame.region.T
    x = np.random.default_rng(0).uniform(low, high, (count, len(frame.rest)))
    inputs = np.zeros((count, len(plant.affine)))
    inputs[:, : len(limits)] = probe_inputs(limits, count, 1)
    return x, inputs, plant.rate(x, inputs)


def _vanishing_sums(table: Array) -> Iterator[Array]:
    """For each column that those before it cancel, the weights of all columns that do so."""
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) <= table.shape[1]:
        return
    lengths = np.linalg.norm(table, axis=0)
    lengths[lengths == 0] = 1
    table, basis, kept = table / lengths, table[:, :0], list[int]()
    for k, column in enumerate(table.T):
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)
        if np.linalg.norm(left) > _DEPENDENT:
            basis = np.c_[basis, left / np.linalg.norm(left)]
            kept.append(k)
            continue
        weights = np.eye(len(lengths))[k]
        weights[kept] = -np.linalg.lstsq(table[:, kept], column)[0]
        weights = np.where(np.abs(weights) > 1e-7, weights / lengths, 0)
        yield weights / weights[np.flatnonzero(weights)[0]]
