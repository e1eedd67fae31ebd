"""Where a problem is posed: its region, limits, starts, angles and set point."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kpi.errors import InputError, at
from kpi.numerics.arrays import Array
from kpi.numerics.frame import Frame
from kpi.problem.language.expressions import Scope, array
from kpi.problem.language.shapes import fitted
from kpi.problem.names import by_name, positions
from kpi.problem.schema import Declared, ProblemKeys


def read_box(given: Any, groups: list[Declared], scope: Scope, infinite: bool) -> Array:
    """For the groups in a row. A bare pair is for the first group."""
    names = [name for group in groups for name in group]
    box = np.tile([-np.inf, np.inf], (len(names), 1))
    bare = [(None, [*range(len(groups[0]))], given)]
    for name, own, pair in by_name(given, *groups) if isinstance(given, dict) else bare:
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
        named = by_name(keys.equilibrium, keys.states, keys.controls)
    for name, own, value in named:
        with at(f"equilibrium.{name}"):
            point[own] = fitted(array(value, scope), len(own))
    return point


def read_angles(keys: ProblemKeys) -> tuple[int, ...]:
    with at("angles"):
        return tuple(sorted({k for name in keys.angles for k in positions(name, keys.states)}))


def read_starts(given: Any, scope: Scope, count: int) -> Array:
    starts = np.asarray(array(given, scope))
    if count == 1 and (starts.ndim < 2 or len(starts) == 1):
        return starts.reshape(-1, 1)
    if starts.shape in ((count,), (count, 1)) and count > 1:
        return starts.reshape(1, count)
    if starts.shape[1:] != (count,):
        raise InputError(
            f"has the shape {starts.shape}, and must have the shape (rows, {count}): one start a "
            "row, and one state a column."
        )
    return starts


def box_around(starts: Array, rest: Array, states: Declared) -> Array:
    """The entries of a vector share their units, so they share one range about the equilibrium."""
    away = np.vstack([starts - rest, np.zeros(len(rest))])
    box = np.column_stack([away.min(axis=0), away.max(axis=0)])
    for own in states.vectors.values():
        box[own] = box[own, 0].min(), box[own, 1].max()
    if not box.any():
        raise InputError("starts: every start is the equilibrium. Give others, or a region.")
    box[~box.any(axis=1)] = np.abs(box).max() * np.array([-1, 1])  # a state that starts at rest
    return rest[:, None] + box


def check_in_region(states: Sequence[str], rest: Array, region: Array, logged: bool) -> None:
    """``rest`` is NaN for each state that is left out."""
    for name, x, (low, high) in zip(states, rest, region, strict=True):
        if logged and np.isnan(x) and not low <= 0 <= high:
            raise InputError(
                f"equilibrium: {name} is left out, and 0 is outside its region [{low:g}, "
                f"{high:g}]. With 'data' no state is solved for, so give its value at rest. If "
                "that is a guess, kpi will say where the fit rests."
            )
        if x < low or x > high:
            raise InputError(
                f"region: {name} spans [{low:g}, {high:g}], which leaves out its equilibrium "
                f"{x:g}. Widen the region, or move the equilibrium."
            )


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
