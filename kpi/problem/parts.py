"""From a problem's keys to its parts: boxes, the set point, the plant, and checks of the game."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import sympy

from kpi.errors import InputError, at
from kpi.numerics.arrays import Array
from kpi.numerics.frame import Frame
from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.graph import Node, constant, join, total
from kpi.problem.dynamics.equations import Probes, solved_rates
from kpi.problem.dynamics.plant import Plant
from kpi.problem.language.expressions import Scope, array, graph, parse
from kpi.problem.language.formulas import on_rows
from kpi.problem.language.shapes import fitted
from kpi.problem.language.symbols import INPUTS, STATES, leaf
from kpi.problem.names import point_text, positions
from kpi.problem.python.functions import as_graph
from kpi.problem.schema import Declared, ProblemKeys


def _by_name(given: Mapping[str, Any], *groups: Declared) -> list[tuple[str, list[int], Any]]:
    """Whole vectors come first, so that an entry that is named too overrides its vector."""
    named = [(name, positions(name, *groups), value) for name, value in given.items()]
    return sorted(named, key=lambda item: -len(item[1]))


def read_box(given: Any, groups: list[Declared], scope: Scope, infinite: bool) -> Array:
    """For the groups in a row. A bare pair is for the first group."""
    names = [name for group in groups for name in group]
    box = np.tile([-np.inf, np.inf], (len(names), 1))
    bare = [(None, [*range(len(groups[0]))], given)]
    for name, own, pair in _by_name(given, *groups) if isinstance(given, dict) else bare:
        with at(name):
            box[own] = np.transpose([fitted(array(e, scope, infinite), len(own)) for e in pair])
            for low, high in box[own]:
                if not low < high:
                    raise InputError(f"[{low:g}, {high:g}] is empty. Put the lower end first.")
    if not infinite and not np.isfinite(box).all():
        missing = names[int(np.argmin(np.isfinite(box[:, 0])))]
        raise InputError(f"the state '{missing}' has no range. Give it [low, high].")
    return box


def read_set_point(keys: ProblemKeys, scope: Scope) -> Array:
    """The states and then the controls at rest, with NaN for each that is left out."""
    point = np.full(len(keys.states + keys.controls), np.nan)
    with at("equilibrium"):
        named = _by_name(keys.equilibrium, keys.states, keys.controls)
    for name, own, value in named:
        with at(f"equilibrium.{name}"):
            point[own] = fitted(array(value, scope), len(own))
    return point


def read_angles(keys: ProblemKeys) -> tuple[int, ...]:
    with at("angles"):
        return tuple(sorted({k for name in keys.angles for k in positions(name, keys.states)}))


def check_state_limits(keys: ProblemKeys, frame: Frame, limits: Array) -> None:
    for index, (low, high) in enumerate(limits):
        name, x = keys.states[index], frame.rest[index]
        if index in frame.angles and np.isfinite([low, high]).any():
            raise InputError(
                f"limits: {name} cannot both wrap and have limits. Take it out of 'angles'."
            )
        if not low <= x <= high:
            raise InputError(
                f"limits: {name} is {x:g} at the equilibrium, which is outside [{low:g}, "
                f"{high:g}]. Widen the limits, or move the equilibrium."
            )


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


def read_plant(
    keys: ProblemKeys,
    scope: Scope,
    probes: tuple[Array, Array],
    function: Callable[..., Any] | None,
    learned: dict[str, Any] | None,
) -> Plant:
    """The plant as far as it is known, which for logs not yet learned is a part of it."""
    n, m = len(keys.states), len(keys.controls)
    if function is not None:
        parts = 1 + bool(keys.disturbances)
        with at("dynamics"):
            return Plant(as_graph(lambda x, a: function(x, *(a[:m], a[m:])[:parts]), n, *probes))
    variables = leaf(STATES, n), leaf(INPUTS, m + len(keys.disturbances))
    if isinstance(keys.dynamics, list):
        where = Probes(variables, *probes, keys.states)
        rates = solved_rates(keys.dynamics, scope, keys.states.vectors, where, bool(keys.data))
    else:
        rates = dict(_named_rates(keys.dynamics, keys.states, scope))
    missing = sorted({*range(n)}.difference(*rates))
    if missing and keys.data is None:
        raise InputError(
            f"dynamics: the state '{keys.states[missing[0]]}' has no equation. Add one, or learn "
            "the plant from 'data'."
        )
    sets = [rates, dict(_named_rates(learned["dynamics"] if learned else {}, keys.states, scope))]
    return Plant(Function(variables, total([_in_a_row(rates, n) for rates in sets])))


def _named_rates(
    given: Mapping[str, Any], states: Declared, scope: Scope
) -> Iterator[tuple[tuple[int, ...], Node]]:
    with at("dynamics"):
        named = _by_name(given, states)
    done: set[int] = set()
    for name, own, text in named:
        with at(f"dynamics.{name}"):
            if done.intersection(own):
                raise InputError("this state has a rate already. Give each state one.")
            done.update(own)
            rate = graph(text, scope, len(own))
        yield tuple(own), rate


def _in_a_row(rates: Mapping[tuple[int, ...], Node], count: int) -> Node:
    zeros = {(index,): constant(0) for index in {*range(count)}.difference(*rates)}
    return join(rate for _, rate in sorted({**rates, **zeros}.items(), key=lambda item: item[0]))


def check_game(keys: ProblemKeys, game: Game) -> None:
    for name, u, low, high in zip(keys.controls, game.trim, game.low, game.high, strict=True):
        if not low <= 0 <= high:
            raise InputError(
                f"limits: {name} must be {u:g} to hold the equilibrium, which is outside "
                f"[{u + low:g}, {u + high:g}]. Widen the limits, or move the equilibrium."
            )
    smooth = np.isfinite(game.linearisation.A).all(axis=1)
    if not smooth.all():
        raise InputError(
            f"dynamics.{keys.states[smooth.argmin()]}: has no finite slope at the equilibrium. "
            "Smooth it there, or move the equilibrium."
        )
