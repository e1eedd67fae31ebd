"""Integration of many starts as one array, each with its own step size and error control."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.arrays import Array

Rows = NDArray[np.intp]
# Both take the current values and the index of the start that each row came from.
Rate = Callable[[Array, Rows], Array]
Stop = Callable[[Array, Rows], NDArray[np.bool_]]

# Dormand and Prince's pair of orders 5 and 4.
_STAGES = [
    np.array(row)
    for row in (
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


@dataclass(frozen=True)
class Paths:
    """Every accepted point, in the order of the rounds in which they were taken."""

    start: Rows  # the start that each point belongs to
    time: Array
    values: Array
    rounds: Rows  # where each round begins; a start has at most one point in a round


@dataclass(frozen=True)
class Flow:
    time: Array  # at which each start ended
    values: Array  # there
    paths: Paths | None
    rounds: int


def integrate(
    rate: Rate,
    initial: Array,
    horizon: float | Array,
    *,
    states: int,
    tolerance: float,
    max_rounds: int,
    stop: Stop | None = None,
    longest_step: float | Array = np.inf,
    floor: float = 1e-12,
    stiff: bool = False,
    clock: bool = False,
    record: bool = False,
) -> Flow:
    """Follow each row of ``initial`` until it stops, reaches its horizon or runs out of rounds.

    The first ``states`` columns are under error control, relative to their own size or to
    ``floor``. The others are integrals carried along, and the rate depends on none of them but
    the last, and on that only if it is a ``clock``.
    """
    count = len(initial)
    # Inside, a start is a column, so that every operation runs along contiguous memory.
    y, t, rows = np.array(initial.T, order="C"), np.zeros(count), np.arange(count)
    end, longest = np.broadcast_to(horizon, count), np.broadcast_to(longest_step, count)
    final_time, final = t.copy(), y.copy()
    points = [(rows, t, y)]
    driving = [*range(states), *([len(y) - 1] if clock else [])]
    implicit = partial(_implicit_step, driving=driving, floor=floor)
    advance, power = (implicit, -1 / 3) if stiff else (_explicit_step, -1 / 5)
    rounds = 0
    tolerance *= 10 if stiff else 1  # the implicit method's estimate overstates its error

    def slope(values: Array) -> Array:
        copies = values.shape[1] // len(rows)
        return rate(values.T, rows if copies == 1 else np.tile(rows, copies)).T

    with np.errstate(all="ignore"):
        k = slope(y)
        size = np.abs(y[:states]).max(axis=0) + floor
        h = np.fmin(0.02 * size / np.abs(k[:states]).max(axis=0), 0.05 * end)
        while len(rows) and rounds < max_rounds:
            rounds += 1
            h = np.minimum(np.minimum(h, longest), end - t)
            new_y, new_k, error = advance(slope, y, k, h)
            size = np.maximum(np.abs(y[:states]), np.abs(new_y[:states]))
            size += 0.1 * size.max(axis=0) + floor
            ratio = (np.abs(error[:states]) / size).max(axis=0) / tolerance
            good = (ratio <= 1) & np.isfinite(new_k).all(axis=0)
            y, k, t = np.where(good, new_y, y), np.where(good, new_k, k), t + h * good
            h = h * np.minimum(np.fmax(0.85 * ratio**power, 0.2), np.where(good, 5, 0.7))
            if record:
                points.append((rows[good], t[good], y[:, good]))
            over = (t >= end * (1 - 1e-14)) | ~(h > 1e-12 * t) | ((t == 0) & (rounds > 40))
            if stop is not None:
                over |= stop(y.T, rows)
            if over.any():
                final_time[rows[over]], final[:, rows[over]] = t[over], y[:, over]
                rows, t, h, end, longest = (part[~over] for part in (rows, t, h, end, longest))
                y, k = y.compress(~over, axis=1), k.compress(~over, axis=1)
    final_time[rows], final[:, rows] = t, y
    paths = None
    if record:
        starts, times, values = zip(*points, strict=True)
        bounds = np.cumsum([0, *map(len, starts)])
        paths = Paths(np.concatenate(starts), np.concatenate(times), np.hstack(values).T, bounds)
    return Flow(final_time, final.T, paths, rounds)


def _explicit_step(
    slope: Callable[[Array], Array], y: Array, k: Array, h: Array
) -> tuple[Array, Array, Array]:
    stages = np.empty((7, *y.shape))
    flat = stages.reshape(7, -1)
    stages[0] = k
    for index, weights in enumerate(_STAGES, start=1):
        point = (weights @ flat[:index]).reshape(y.shape)
        point *= h
        point += y
        stages[index] = slope(point)
    return point, stages[6], h * (_ERROR @ flat).reshape(y.shape)


def _implicit_step(
    slope: Callable[[Array], Array], y: Array, k: Array, h: Array, driving: list[int], floor: float
) -> tuple[Array, Array, Array]:
    """Rodas3 (Sandu and others, 1997): L-stable and of order 3, with an estimate of order 2."""
    width, count = y.shape
    size = np.abs(y[driving])
    nudge = 1e-7 * (size + size.min(axis=0) + 1e-3 * np.abs(k[driving] * h) + floor)
    nudged = y[:, None, :] + np.eye(width)[:, driving, None] * nudge
    moved = slope(nudged.reshape(width, -1)).reshape(width, len(driving), count)
    jacobian = np.nan_to_num((moved - k[:, None, :]) / nudge)
    square = np.eye(len(driving)) * (2 / h)[:, None, None] - jacobian[driving].transpose(2, 0, 1)
    try:
        inverse = np.ascontiguousarray(np.linalg.inv(square).transpose(1, 2, 0))
    except np.linalg.LinAlgError:
        return y, k, np.full_like(y, np.nan)

    def solve(right: Array) -> Array:
        driven = np.einsum("ijr,jr->ir", inverse, right[driving])
        whole = h / 2 * (right + np.einsum("ijr,jr->ir", jacobian, driven))
        whole[driving] = driven
        return whole

    k1 = solve(k)
    k2 = solve(k + 4 * k1 / h)
    k3 = solve(slope(y + 2 * k1) + (k1 - k2) / h)
    k4 = solve(slope(y + 2 * k1 + k3) + (k1 - k2 - 8 / 3 * k3) / h)
    new_y = y + 2 * k1 + k3 + k4
    return new_y, slope(new_y), k4
