"""The highest level of a given W that boxes can prove with the work allowed.

Boxes where W is lowest go first, so whenever the work ends, all below some level is proved.
"""

from functools import partial

import numpy as np

from kpi.numerics.arrays import Array
from kpi.proof.checker.bounds import Polynomial, highest
from kpi.proof.checker.file import MOST_BOXES, MOST_SHELLS
from kpi.proof.checker.levels import (
    LEAF,
    Exempt,
    Funnel,
    LevelSet,
    Lyapunov,
    RejectedError,
    halves,
    in_core,
    in_set,
)
from kpi.proof.checker.taylor import Taylor
from kpi.proof.search.budget import Budget

_FINEST = 2.0**-9  # of a box that fails, against its distance from the equilibrium
_SPARE = 1 - 1e-6  # the level is lowered by this, for a checker whose rounding differs


def around_rest(function: Lyapunov, largest: float) -> tuple[float, int] | None:
    """The largest core, and the most shells within it, that pass."""
    passed = function.falls_on_shells(largest, MOST_SHELLS)
    for first in np.flatnonzero(passed & ~np.r_[False, passed[:-1]]):
        core, shells = largest * 0.5 ** int(first), int(np.argmin(np.r_[passed[first:], False]))
        shells = max(shells - 1, 1)  # the last may pass only by the luck of rounding
        try:
            function.core(core, shells)
        except RejectedError:
            continue
        return core, shells
    return None


def bisect(function: Lyapunov, level: float, budget: Budget, allowed: float) -> LevelSet | None:
    """The set, up to ``level``, that is proved within ``allowed`` of the budget."""
    core = around_rest(function, 0.5)
    if core is None:
        return None
    level, tree, _ = _grow(function, level, partial(in_core, core=core[0]), budget, allowed)
    found = LevelSet(function, level, *core, tree)
    return found if level > found.centre.top else None


def widen(
    inner: LevelSet, function: Lyapunov, level: float, budget: Budget, allowed: float
) -> tuple[Funnel, Array]:
    """The same for a funnel, and the rows y where it failed below the level asked for."""
    level, tree, failed = _grow(function, level, partial(in_set, function, inner), budget, allowed)
    return Funnel(function, level, tree, inner), failed


def _grow(
    function: Lyapunov, level: float, exempt: Exempt, budget: Budget, allowed: float
) -> tuple[float, str, Array]:
    n, end = function.system.n, budget.spent + allowed
    failed = [np.empty((n, 0))]
    spline = not isinstance(function.form, Polynomial)
    # For each node: the axis that halves it, or -1, and where its children are.
    axis, child, nodes = np.full(MOST_BOXES, -1, np.int8), np.zeros(MOST_BOXES, np.int32), 1
    index, floor = np.zeros(1, int), np.full(1, -np.inf)
    centre, radius = np.zeros((n, 1)), np.ones((n, 1))
    each = 2e-10 * (function.order + 1) ** n * 4 + (4e-6 * 3**n if spline else 2e-6)
    while len(index) and budget.spent < end and nodes < MOST_BOXES - 20_000:
        now = np.zeros(len(index), bool)
        now[np.argsort(floor)[: np.clip(len(index) // 8, 256, 4096)]] = True
        c, r, low = centre[:, now], radius[:, now], floor[now]
        axes, done = np.argmax(r, axis=0), np.zeros(len(low), bool)
        distance = 0.05 if spline else (np.abs(c) + r).max(axis=0)
        fine = r.max(axis=0) < _FINEST * distance
        hopeless, tried = fine.copy(), function.may_hold(c, r, low)
        if tried.any():
            rates = function.rates(c[:, tried], r[:, tried])
            done[tried] = (highest(rates) < 0).all(axis=0)
            hopeless[tried] |= (rates.terms[0] > rates.error).any(axis=0)
            hopeless &= fine | ~exempt(c, 0 * r)
            axes[tried] = _telling_axis(rates, r[:, tried])
        # Where W surely fails to fall, the level can be no higher than W is there.
        hopeless &= ~done
        if hopeless.any():
            there = function.value(c[:, hopeless], 0 * r[:, hopeless]).terms[0, 0]
            level = min(
                level,
                np.where(
                    fine[hopeless], low[hopeless], there - 0.02 * (1 if spline else there)
                ).min(),
            )
            failed.append(c[:, hopeless])
        split = ~done & (low < level)
        parents, count = index[now][split], 2 * split.sum()
        axis[parents], child[parents] = axes[split], nodes + np.arange(0, count, 2)
        c, r = halves(c[:, split], r[:, split], axes[split])
        low = np.where(exempt(c, r), np.inf, function.floor(c, r)) if count else np.empty(0)
        index, floor = np.r_[index[~now], nodes + np.arange(count)], np.r_[floor[~now], low]
        centre, radius = np.c_[centre[:, ~now], c], np.c_[radius[:, ~now], r]
        kept = floor < level
        index, floor, centre, radius = index[kept], floor[kept], centre[:, kept], radius[:, kept]
        nodes += count
        budget.spend(each * (count + 2 * tried.sum()) + 2e-3)
    budget.reached |= len(index) > 0
    level = float(min(level, floor.min(initial=np.inf)) * _SPARE)
    return level, _written(axis, child), np.hstack(failed).T


def _telling_axis(rates: Taylor, radius: Array) -> Array:
    """The axis with the most in the terms that bend, unless the box is very thin along it."""
    space = rates.space
    weights = space.exponents.T * np.maximum(space.degrees - 1, 0) ** 3
    score = weights[:, : len(rates.terms)] @ np.abs(rates.terms).sum(axis=1)
    trusted = (rates.error.sum(axis=0) < score.sum(axis=0)) & np.isfinite(score).all(axis=0)
    score = np.where(trusted, score, radius)
    return np.argmax(np.where(radius * 16 > radius.max(axis=0), score, -1), axis=0)


def _written(axis: Array, child: Array) -> str:
    marks, nodes = [], np.zeros(1, int)
    while len(nodes):
        marks.append(np.where(axis[nodes] < 0, ord(LEAF), ord("0") + axis[nodes]))
        nodes = (child[nodes[axis[nodes] >= 0]][:, None] + [0, 1]).ravel()
    return np.concatenate(marks).astype(np.uint8).tobytes().decode()
