"""The integrator's loop. Each lane follows one start, and takes the next when it is done."""

import math
from typing import Any

import numpy as np

from kpi.numerics.compiled.jit import factor, inner, jump, kernel, solve

# Dormand and Prince's pair of orders 5 and 4: the stages, and last the estimate of the error.
_PAIR = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ]
)
# Rodas3 (Sandu and others, 1997), L-stable and of order 3. For each stage: what the earlier ones
# add to its right side, over h, and then where the rate is taken for the next.
_RIGHT = np.array([[0, 0, 0], [4, 0, 0], [1, -1, 0], [1, -1, -8 / 3]])
_POINT = np.array([[0.0, 0, 0, 0], [2, 0, 0, 0], [2, 0, 1, 0], [2, 0, 1, 1]])


@inner
def _rate(machine: Any, file: Any, outputs: Any, active: int, rate: Any) -> None:
    """At the point in the first registers."""
    jump(machine[0], machine[1], machine[2], file.ctypes.data, file.shape[1], active)
    for i in range(len(rate)):
        source = outputs[i]
        for lane in range(active):
            rate[i, lane] = file[source, lane]


@inner
def _explicit(
    machine: Any, file: Any, outputs: Any, active: int, y: Any, h: Any, k: Any, error: Any
) -> None:
    """Each step leaves the new point in the first registers, and its rate in k[6]."""
    for stage in range(7):
        for i in range(len(error)):
            for lane in range(active):
                error[i, lane] = 0.0
            for j in range(stage + 1):
                weight = _PAIR[stage, j]
                for lane in range(active):
                    error[i, lane] += weight * h[lane] * k[j, i, lane]
            for lane in range(active if stage < 6 else 0):
                file[i, lane] = y[i, lane] + error[i, lane]
        if stage < 6:
            _rate(machine, file, outputs, active, k[stage + 1])


@inner
def _implicit(
    machine: Any,
    file: Any,
    outputs: Any,
    active: int,
    y: Any,
    h: Any,
    k: Any,
    error: Any,
    floor: float,
    slopes: Any,
    pivots: Any,
) -> None:
    """``slopes`` is (lanes, columns that move, columns that the rate depends on)."""
    moving, driving = slopes.shape[1], slopes.shape[2]
    for lane in range(active):
        smallest = math.inf
        for i in range(driving):
            smallest = min(smallest, abs(y[i, lane]))
        for i in range(moving):
            file[i, lane] = y[i, lane]
            size = abs(y[i, lane]) + smallest + 1e-3 * abs(k[0, i, lane] * h[lane]) + floor
            error[i, lane] = 1e-7 * size
    for j in range(driving):
        for lane in range(active):
            file[j, lane] += error[j, lane]
        _rate(machine, file, outputs, active, k[6])
        for lane in range(active):
            file[j, lane] = y[j, lane]
            for i in range(moving):
                slope = (k[0, i, lane] - k[6, i, lane]) / error[j, lane]
                slopes[lane, i, j] = slope if math.isfinite(slope) else 0.0
            slopes[lane, j, j] += 2 / h[lane]
    for lane in range(active):
        factor(slopes[lane], pivots[lane])
    x = np.empty(moving)
    for stage in range(4):
        for lane in range(active):
            for i in range(moving):
                x[i] = k[6 if stage > 1 else 0, i, lane]
                for j in range(stage):
                    x[i] += _RIGHT[stage, j] * k[j + 1, i, lane] / h[lane]
            solve(slopes[lane], pivots[lane], x)
            for i in range(driving, moving):
                for j in range(driving):
                    x[i] -= slopes[lane, i, j] * x[j]
                x[i] *= h[lane] / 2
            for i in range(moving):
                k[stage + 1, i, lane] = error[i, lane] = x[i]
                file[i, lane] = y[i, lane]
                for j in range(stage + 1):
                    file[i, lane] += _POINT[stage, j] * k[j + 1, i, lane]
        if stage:
            _rate(machine, file, outputs, active, k[6])


@inner
def _staged(
    machine: Any,
    file: Any,
    outputs: Any,
    active: int,
    y: Any,
    h: Any,
    k: Any,
    error: Any,
    tableau: Any,
    width: int,
) -> None:
    """A W-method whose stages the program solves. After a row of ``width`` it takes the step and
    what is carried, and after the rates and the stop it gives the stage.
    """
    moving, stages = len(error), tableau.shape[2]
    for lane in range(active):
        file[width, lane] = h[lane]
    for stage in range(stages + 1):
        for i in range(moving):
            for lane in range(active):
                file[i, lane], error[i, lane] = y[i, lane], 0.0
            for j in range(stage):
                point, carried = tableau[0, stage, j], tableau[1, stage, j]
                for lane in range(active):
                    file[i, lane] += point * k[j + 1, i, lane]
                    error[i, lane] += carried * k[j + 1, i, lane]
            for lane in range(active):
                file[width + 1 + i, lane] = error[i, lane]
        if stage < stages:
            _rate(machine, file, outputs[moving + 1 :], active, k[stage + 1])
        else:
            _rate(machine, file, outputs, active, k[6])


@kernel(
    "f8[:, ::1](i8, i8[::1], f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], "
    "f8[::1], i8, f8[:, :, ::1], f8, f8, i8, b1)"
)
def march(
    address: int,
    code: Any,
    numbers: Any,
    file: Any,
    outputs: Any,
    values: Any,
    first_rates: Any,
    ledger: Any,
    periods: Any,
    driving: int,
    tableau: Any,
    tolerance: float,
    floor: float,
    max_rounds: int,
    record: bool,
) -> Any:
    """Take each row of ``values`` to its end, and return the points [row, time, values] passed.

    A row of the ledger holds the horizon and the longest step, and then receives the time, the
    rounds and the largest state. The method is implicit if ``driving`` is not zero, and a
    W-method if there is a ``tableau``.
    """
    machine = address, code.ctypes.data, numbers.ctypes.data
    lanes, states, width = file.shape[1], len(periods), values.shape[1]
    moving = first_rates.shape[1] - 1
    y, k = np.empty((moving, lanes)), np.empty((7, moving, lanes))
    error, h, rows = np.empty((moving, lanes)), np.empty(lanes), np.empty(lanes, np.int64)
    slopes, pivots = np.empty((lanes, moving, driving)), np.empty((lanes, driving), np.int64)
    points, count = np.empty((4 * lanes, moving + 2)), 0
    waiting = active = 0
    power = -1 / 3 if driving or len(tableau) else -1 / 5
    while active or waiting < len(values):
        while active < lanes and waiting < len(values):
            size = speed = 0.0
            for i in range(width):
                file[i, active] = values[waiting, i]
            for i in range(moving):
                y[i, active], k[0, i, active] = values[waiting, i], first_rates[waiting, i]
            for i in range(states):
                size, speed = max(size, abs(y[i, active])), max(speed, abs(k[0, i, active]))
            first = 0.02 * (size + floor) / speed
            h[active] = first if first < ledger[waiting, 0] else ledger[waiting, 0]
            ledger[waiting, 2], ledger[waiting, 3], ledger[waiting, 4] = 0.0, 0.0, size
            rows[active] = waiting
            active, waiting = active + 1, waiting + 1
        if count + lanes > len(points):
            longer = np.empty((2 * len(points), moving + 2))
            for index in range(count):
                for i in range(moving + 2):
                    longer[index, i] = points[index, i]
            points = longer
        for lane in range(active):
            row = rows[lane]
            h[lane] = min(h[lane], ledger[row, 1], ledger[row, 0] - ledger[row, 2])
        if len(tableau):
            _staged(machine, file, outputs, active, y, h, k, error, tableau, width)
        elif driving:
            _implicit(machine, file, outputs, active, y, h, k, error, floor, slopes, pivots)
        else:
            _explicit(machine, file, outputs, active, y, h, k, error)
        for lane in range(active - 1, -1, -1):
            row, largest, ratio, check = rows[lane], 0.0, 0.0, 0.0
            for i in range(states):
                largest = max(largest, abs(y[i, lane]), abs(file[i, lane]))
            for i in range(states):
                size = max(abs(y[i, lane]), abs(file[i, lane])) + 0.1 * largest + floor
                ratio = max(ratio, abs(error[i, lane]) / (size * tolerance))
            for i in range(moving):
                check += k[6, i, lane] + error[i, lane]
            ratio = ratio if math.isfinite(check) else math.inf
            good = ratio <= 1
            ledger[row, 3] += 1
            if good:
                ledger[row, 2] += h[lane]
                ledger[row, 4] = max(ledger[row, 4], largest)
                for i in range(moving):
                    y[i, lane], k[0, i, lane] = file[i, lane], k[6, i, lane]
                    if i < states and periods[i]:
                        y[i, lane] -= periods[i] * np.floor(y[i, lane] / periods[i] + 0.5)
                    points[count, i + 2] = y[i, lane]
                points[count, 0], points[count, 1] = row, ledger[row, 2]
                count += record
            h[lane] *= min(max(0.85 * math.pow(ratio, power), 0.2), 5.0 if good else 0.7)
            time, rounds = ledger[row, 2], ledger[row, 3]
            stuck = not h[lane] > 1e-12 * time or (time == 0 and rounds > 40)
            ended = time >= ledger[row, 0] * (1 - 1e-14) or rounds >= max_rounds
            if stuck or ended or (good and file[outputs[moving], lane] > 0):
                active -= 1
                for i in range(moving):
                    values[row, i] = y[i, lane]
                    y[i, lane], k[0, i, lane] = y[i, active], k[0, i, active]
                for i in range(moving, width):
                    file[i, lane] = file[i, active]
                h[lane], rows[lane] = h[active], rows[active]
    return points[:count]
