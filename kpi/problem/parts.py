"""From a problem's keys to its parts: constants, region, plant, and the game that joins them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from kpi.errors import InputError, at
from kpi.numerics.arrays import Array
from kpi.numerics.game import Frame, Game, Plant
from kpi.problem.angles import read_angles
from kpi.problem.expressions import Scope, constant, parse, variables
from kpi.problem.formulas import on_rows, point_text
from kpi.problem.functions import FunctionPlant
from kpi.problem.names import position
from kpi.problem.plant import EquationPlant
from kpi.problem.schema import ProblemKeys


def read_constants(keys: ProblemKeys) -> tuple[float, dict[str, sympy.Expr | float]]:
    """Gamma, and the scope in which expressions of the states are read."""
    scope: dict[str, sympy.Expr | float] = {}
    for name, text in keys.parameters.items():
        with at(f"parameters.{name}"):
            scope[name] = constant(text, scope)
    with at("gamma"):
        if keys.gamma is None and keys.disturbances:
            raise InputError("a plant with disturbances needs gamma. Give a number, or .inf.")
        gamma = math.inf if keys.gamma is None else constant(keys.gamma, scope, True)
        if not (1e-100 < gamma < 1e100 or gamma == math.inf):
            raise InputError(f"must be positive, not {gamma:g}. Use .inf for no adversary.")
        if math.isfinite(gamma) and not keys.disturbances:
            raise InputError("there is nothing to attenuate. Add 'disturbances', or drop gamma.")
    if keys.gamma is not None:
        declared = {*keys.states, *keys.controls, *keys.disturbances}
        scope = {name: gamma for name in ("gamma", "γ") if name not in declared} | scope
    return gamma, scope | dict(zip(keys.states, variables("x", len(keys.states)), strict=True))


def read_frame(keys: ProblemKeys, scope: Scope) -> tuple[Frame, Array]:
    """The region around the equilibrium, and the controls at rest, NaN where they are not given."""
    with at("region"):
        region = read_box(keys.region, keys.states, scope, infinite=False)
    rest = np.r_[np.zeros(len(keys.states)), np.full(len(keys.controls), np.nan)]
    for name, text in keys.equilibrium.items():
        with at("equilibrium"):
            index = position(name, keys.states + keys.controls)
        with at(f"equilibrium.{name}"):
            rest[index] = constant(text, scope)
    rest, trim = np.split(rest, [len(keys.states)])
    for name, x, (low, high) in zip(keys.states, rest, region, strict=True):
        if not low <= x <= high:
            raise InputError(
                f"region: {name} spans [{low:g}, {high:g}], which leaves out its equilibrium "
                f"{x:g}. Give {name} under 'equilibrium' (a state left out is 0), or widen the "
                "region. From rough values, kpi suggests a state at which the plant can rest."
            )
    with at("angles"):
        return Frame(rest, region, read_angles(keys.angles, keys.states)), trim


def read_box(given: Any, names: Sequence[str], scope: Scope, infinite: bool) -> Array:
    box = np.tile([-np.inf, np.inf], (len(names), 1))
    pairs = given if isinstance(given, dict) else dict.fromkeys(names, given)
    for name, pair in pairs.items():
        index = position(name, names)
        with at(name):
            low, high = box[index] = [constant(end, scope, infinite) for end in pair]
            if not low < high:
                raise InputError(f"[{low:g}, {high:g}] is empty. Put the lower end first.")
    if not infinite and not np.isfinite(box).all():
        missing = names[int(np.argmin(np.isfinite(box[:, 0])))]
        raise InputError(f"the state '{missing}' has no range. Give it [low, high].")
    return box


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
    probes: Array,
    function: Callable[..., Any] | None,
    learned: dict[str, Any] | None,
) -> Plant:
    """The plant as far as it is known, which for logs not yet learned is a part of it."""
    if function is not None:
        with at("dynamics"):
            return FunctionPlant(function, len(keys.controls), len(keys.disturbances), probes)
    inputs = keys.controls + keys.disturbances
    scope = {**scope, **dict(zip(inputs, variables("a", len(inputs)), strict=True))}
    rates: dict[int, sympy.Expr] = {}
    for equations in (keys.dynamics, learned["dynamics"] if learned else {}):
        for name, text in equations.items():
            with at("dynamics"):
                index = position(name, keys.states)
            with at(f"dynamics.{name}"):
                rates[index] = rates.get(index, 0) + parse(text, scope)
    for index, name in enumerate(keys.states):
        if index not in rates and keys.data is None:
            raise InputError(
                f"dynamics: the state '{name}' has no equation. Add one, or learn the plant from "
                "'data'."
            )
    ordered = [rates.get(index, sympy.S.Zero) for index in range(len(keys.states))]
    plant = EquationPlant(ordered, keys.states, inputs)
    plant.refuse_poles(probes)
    return plant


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
