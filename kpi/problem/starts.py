"""Typical starts, and the box that stands in for a region where only they are given."""

from typing import Any

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.problem.language.expressions import Scope, array
from kpi.problem.schema import Declared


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
