"""From what the sensors gave to all of the states: their noise, and rates from positions."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import sympy
from scipy import ndimage, signal
from scipy.interpolate import CubicSpline

from kpi.logs import unlogged
from kpi.logs.learning.runs import Runs
from kpi.logs.learning.terms import Terms
from kpi.logs.reading import Logs
from kpi.numerics.arrays import Array
from kpi.problem.language.symbols import STATES, variables
from kpi.problem.model import Model

_SAMPLE = 100_000  # rows from which the noise is estimated
_STUCK = 2  # rows in succession within its noise of zero, in which a rate counts as stuck
_SMOOTHING = 7, 11, 15, 21, 31, 45, 65, 91, 129, 181, 257  # rows in a local quartic


@dataclass(frozen=True)
class Noise:
    """Variances, for each state."""

    sensor: Array  # of a measured value
    states: Array  # of a value in `Runs.states`
    # What white noise in every row would give the same error of a window's change: on the state
    # itself, and on its integral.
    white: Array  # (2, n)


def complete(problem: Model, logs: Logs, terms: Terms) -> tuple[Runs, Noise, list[str]]:
    """The runs, with inputs that are not yet timed; the noise; and notes."""
    names, logged = problem.states, logs.has_column
    states = logs.states.copy()
    for name, turn in logs.turns.items():  # each trajectory is put at the equilibrium's turn
        k, sizes = names.index(name), np.diff(logs.bounds)
        away = np.add.reduceat(states[:, k], logs.bounds[:-1]) / sizes - problem.frame.rest[k]
        states[:, k] -= turn * np.repeat(np.round(away / turn), sizes)
    rates = {k: rate for k, rate in unlogged.rates_of_positions(problem).items() if not logged[k]}
    lags = {k: lag for k, lag in unlogged.lags(problem).items() if not (logged[k] or k in rates)}
    spread, sensor = np.transpose([_variances(logs, k) for k in range(len(names))])
    for rate in rates.values():  # no force acts on a position
        spread[rate.position] = sensor[rate.position]
    white = np.array([spread / np.maximum(logs.measured.mean(axis=0), 1e-9), 0 * sensor])
    sharp, learned = states.copy() if rates else states, logged.copy()
    notes = [f"'{names[k]}' has no column, and follows from its equation alone." for k in lags]
    for k, rate in rates.items():
        position = states[:, rate.position]
        sharp[:, k] = _slopes(logs, position) / rate.factor
        length = _smoothing(logs, position, white[0, rate.position])
        states[:, k] = _smoothed(logs, sharp[:, k], length)
        spread[k] = _smoothed_variance(logs, length) * white[0, rate.position] / rate.factor**2
        white[1, k] = white[0, rate.position] / rate.factor**2
        learned[k], learned[rate.position] = True, False
        notes.append(f"'{names[k]}' has no column, and was taken from '{names[rate.position]}'.")
    moving = np.ones(len(states), dtype=bool)
    formulas = terms.factors + problem.known_plant.rates
    for k, symbol in enumerate(variables(STATES, len(names))):
        if any(formula.has(sympy.sign(symbol)) for formula in formulas):
            band = 3 * np.sqrt(max(spread[k], sensor[k])) + 1e-3 * states[:, k].std()
            moving &= ~ndimage.binary_opening(np.abs(states[:, k]) <= band, np.ones(_STUCK))
    if not moving.all():
        notes.append(
            f"Friction holds the plant in {1 - moving.mean():.0%} of the rows, which were left out."
        )
    inputs = logs.inputs
    runs = Runs(
        logs.time,
        states,
        sharp,
        inputs,
        logs.bounds,
        learned,
        bool(rates),
        lags,
        moving,
        inputs,
        inputs,
    )
    return runs, Noise(sensor, spread, white), notes


def _variances(logs: Logs, state: int) -> Array:
    """A low and a high estimate for the white noise on a state, or for its rounding to counts.

    Second differences of that noise have the variance 6 and the covariance -4 at one step. Those
    of a state under white forcing have 2 and -1, so this blend of the two sees the noise alone.
    Smooth motion lowers it. Fourth differences, with the variance 70, see any forcing as noise.
    """
    rows = np.flatnonzero(logs.measured[:, state])
    starts = np.arange(0, max(len(rows) - 4, 0), 1 + len(rows) // _SAMPLE)
    runs = rows[starts + np.arange(5)[:, None]]
    first, last = np.searchsorted(logs.bounds, runs[[0, -1]], side="right")
    values = logs.states[runs[:, first == last], state]
    if not values.size:
        return np.zeros(2)
    one, two, three = np.diff(values, 2, axis=0)
    low = -np.mean(one * two + (one**2 + two**2) / 4)
    high = np.mean((one - 2 * two + three) ** 2) / 70
    changes = np.abs(values[1] - values[0])
    changes = changes[changes > 1e-9 * np.ptp(values)]
    count = changes.min(initial=np.inf)
    few = changes[changes < 10.5 * count] / count
    counted = len(few) > 20 and few.max() > 1.5 and np.abs(few - np.round(few)).max() < 0.1
    return np.maximum([low, high], count**2 / 12 if counted else 0)


def _slopes(logs: Logs, position: Array) -> Array:
    """Exact to fourth order at any steps. The windows cancel the noise that this brings."""
    slopes = np.zeros(len(position))
    for first, end in pairwise(logs.bounds):
        time = logs.time[first:end] - logs.time[first]
        slopes[first:end] = CubicSpline(time, position[first:end])(time, 1)
    return slopes


def _smoothing(logs: Logs, position: Array, variance: float) -> int:
    """The longest local quartic that takes little but noise out of a position."""
    chosen, rows = 0, np.arange(min(len(position), _SAMPLE))
    trajectory = np.searchsorted(logs.bounds, rows, side="right")
    room = np.minimum(rows - logs.bounds[trajectory - 1], logs.bounds[trajectory] - 1 - rows)
    for length in _SMOOTHING:
        kernel, inside = signal.savgol_coeffs(length, 4), room >= length // 2
        if inside.mean() < 0.5:
            break
        removed = (position[rows] - ndimage.convolve1d(position[rows], kernel))[inside]
        if np.mean(removed**2) > 1.2 * variance:
            break
        chosen = length
    return chosen


def _smoothed(logs: Logs, rate: Array, length: int) -> Array:
    """For the terms alone, where noise in a rate would bias those that are not linear in it."""
    smooth = rate.copy()
    for first, end in pairwise(logs.bounds if length else ()):
        if end - first >= length:
            smooth[first:end] = signal.savgol_filter(rate[first:end], length, 4)
    return smooth


def _smoothed_variance(logs: Logs, length: int) -> float:
    """Of a smoothed slope, for each unit of variance in the positions."""
    kernel = np.convolve(signal.savgol_coeffs(length, 4) if length else [1.0], [0.5, 0, -0.5])
    return float(np.sum(kernel**2) / np.median(np.diff(logs.time)) ** 2)
