"""Changes of a logged state that no smooth motion would make: glitches, resets and wraps."""

import math

import numpy as np
from scipy import ndimage

from kpi.logs.reading.table import Mask
from kpi.numerics.arrays import Array

TURNS = {2 * math.pi: "2*pi", 360.0: "360"}
_JUMP = 8.0  # a change this many times as large as those around it
_RARE = 0.02  # the share of a sensor's changes that may be jumps; more are its ordinary ticks


def find_jumps(states: Array, inputs: Array, joined: Mask) -> Mask:
    """For each step and state, whether it jumps."""
    jumps = np.column_stack([abrupt(column, joined) for column in states.T])
    if jumps.any():
        for column in inputs.T:  # a pulse of one row rightly kicks the state
            edges = abrupt(column, joined, 0.0)
            jumps[1:][edges[:-1] & edges[1:]] = False
    return jumps


def abrupt(column: Array, joined: Mask, rare: float = _RARE) -> Mask:
    """For each step, whether it is one of those ``joined`` and changes out of all proportion."""
    found = np.zeros_like(joined)
    if joined.sum() < 20:
        return found
    change, values = np.abs(np.diff(column)[joined]), column[1:][joined]
    low, lower, upper, high = np.percentile(values, [2, 10, 90, 98])
    # A coarse or slow sensor sits still and then ticks over, so only its ticks are compared.
    # A rate differenced from it sits still but for round-off.
    moved = change > 1e-6 * (upper - lower)
    if moved.sum() <= 11:
        return found
    # An angle that rests where it wraps does so again and again.
    wraps = change > max(0.8 * np.ptp(values), _JUMP * np.median(change[moved]))
    large = change > 0.1 * (high - low)
    if rare and large.any():
        large &= change > 2 * np.quantile(change, 1 - max(rare, 6 / len(change)))
    if large.any():
        # The third largest, since a glitch makes two large changes.
        usual = ndimage.rank_filter(change[moved], -3, 11, mode="mirror")
        large[moved] &= change[moved] > _JUMP * usual
    found[joined] = wraps | (large & moved)
    return found


def stuck(states: Array, jumps: Mask, joined: Mask) -> Mask:
    """The steps on which a state stays at a value that it jumped to, such as -9999."""
    found = np.zeros_like(joined)
    for column in np.flatnonzero(jumps.any(axis=0)):
        still = joined & (np.diff(states[:, column]) == 0)
        runs = ndimage.label(still)[0]
        entered = runs[1:][jumps[:-1, column]]
        left = runs[:-1][jumps[1:, column]]
        found |= still & np.isin(runs, np.r_[entered, left])
    return found


def turn_of(column: Array, joined: Mask) -> float | None:
    """The full turn by which a column wraps, if its largest changes are just that."""
    change, span = np.abs(np.diff(column)[joined]), np.ptp(column)
    for turn in TURNS:
        wraps = change > turn / 2
        if wraps.any() and not wraps.all() and span < 1.05 * turn:
            rest = change[~wraps]
            smooth = np.quantile(rest, 0.9) < turn / 12
            if smooth and np.abs(change[wraps] - turn).max() <= 3 * rest.max():
                return turn
    return None


def unwrapped(column: Array, joined: Mask, turn: float) -> Array:
    """Each trajectory keeps its first value."""
    turns = np.r_[0, np.cumsum(np.round(np.diff(column) / turn) * joined)]
    first = np.maximum.accumulate(np.where(np.r_[True, ~joined], np.arange(len(column)), 0))
    return column - turn * (turns - turns[first])
