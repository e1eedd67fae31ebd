"""The adjoint equation e' = -(A'e + grad r) of a closed loop, step by step along its paths."""

from typing import NamedTuple

import numpy as np

from kpi.numerics.arrays import Array, dots
from kpi.numerics.integrator import Rows
from kpi.numerics.loop import Loop

_BLOCK = 2000  # states at a time
_FEW_STATES = 5  # past this, derivatives at the middle of a step cost more than they bring


class _Slopes(NamedTuple):
    """Derivatives by z_i, in axis 1, at each of some states."""

    rates: Array  # of the velocity, and in the last column of the residual r
    free: Array  # the controls before limits, and their derivatives
    free_slope: Array
    held: Array  # the same within limits
    held_slope: Array
    gain: Array


def adjoint_steps(
    loop: Loop, z: Array, velocity: Array, following: Rows, step: Array
) -> tuple[Array, Array]:
    """M and c such that e at each point is M e + c of the point that follows.

    They come from collocation by the Hermite-Simpson rule, which has order four and is stable at
    any step.
    """
    n = z.shape[1]
    ends = _slopes(loop, z)
    bend = step[:, None] / 8 * (velocity - velocity[following])
    # On a stiff stretch the velocities say nothing of the path between two points.
    bend[np.abs(bend).max(axis=1) > np.abs(z - z[following]).max(axis=1)] = 0
    solved = np.empty_like(ends.rates)
    for first in range(0, len(z), _BLOCK):
        rows = np.arange(first, min(first + _BLOCK, len(z)))
        a, b = (_Slopes(*(part[at] for part in ends)) for at in (rows, following[rows]))
        if n <= _FEW_STATES:
            m = _slopes(loop, (z[rows] + z[following[rows]]) / 2 + bend[rows])
        else:
            m = _Slopes(*((p + q) / 2 for p, q in zip(a, b, strict=True)))
        if loop.game.limited and loop.control is None:
            _share_limits(a, m, b)
        here, middle, there, h = a.rates, m.rates, b.rates, step[rows, None, None]
        inner = middle[:, :, :n].copy()
        left = np.eye(n) - h / 6 * (here[:, :, :n] + 2 * inner) + h**2 / 12 * inner @ here[:, :, :n]
        # What multiplies the unknown has gone to the left.
        here[:, :, :n], middle[:, :, :n] = 0, inner / 2
        right = h / 6 * (here + there + 4 * middle) + h**2 / 12 * inner @ (there - here)
        solved[rows] = np.linalg.solve(left, np.eye(n, n + 1) + right)
    return solved[:, :, :n], solved[:, :, n]


def _share_limits(a: _Slopes, m: _Slopes, b: _Slopes) -> None:
    """Count the feedback for the share of a step that it spends between its limits.

    A control can cross from one limit to the other within a step, unseen at the three points.
    """
    moved = np.abs(m.held - a.held) + np.abs(b.held - m.held)
    asked = np.abs(m.free - a.free) + np.abs(b.free - m.free)
    share = np.minimum(1, moved / (asked + 1e-300))[:, None, :]
    for point in (a, m, b):
        point.rates[:, :, :-1] += (share * point.free_slope - point.held_slope) @ point.gain.mT


def _slopes(loop: Loop, z: Array) -> _Slopes:
    """By forward differences, which work for any plant and any basis."""
    game, n = loop.game, z.shape[1]
    m = game.m if game.limited else 0
    moves = np.vstack([np.zeros(n), np.eye(n)])[:, None, :]
    parts = []
    for rows in np.array_split(z, 1 + len(z) * (n + 1) // _BLOCK):
        step = 1e-6 * np.abs(rows).max(axis=1, keepdims=True)
        motion = loop.motion(np.asfortranarray((rows + step * moves).reshape(-1, n)))
        residual = motion.running_cost + dots(motion.slope, motion.velocity)
        free = game.free_inputs(motion.gain, motion.slope) if m else motion.inputs
        values = np.column_stack([motion.velocity, residual, free[:, :m], motion.inputs[:, :m]])
        values = values.reshape(n + 1, len(rows), -1)
        slopes = np.nan_to_num((values[1:] - values[0]) / step, posinf=0, neginf=0)
        rates, free_slope, held_slope = np.split(slopes.transpose(1, 0, 2), [n + 1, n + 1 + m], 2)
        _, free, held = np.split(values[0], [n + 1, n + 1 + m], 1)
        gain = np.broadcast_to(motion.gain, (len(residual), *motion.gain.shape[-2:]))
        parts.append((rates, free, free_slope, held, held_slope, gain[: len(rows), :, :m]))
    return _Slopes(*map(np.concatenate, zip(*parts, strict=True)))
