"""One column of a log, which may hold fewer values than the log has rows."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from kpi.logs.reading import jumps
from kpi.logs.reading.table import Mask
from kpi.numerics.arrays import Array

_GAP = 3.5  # a step this many times as long as those around it
_SLOW = 0.3  # the share of a slower channel's values that an empty cell follows, at least


@dataclass(frozen=True)
class Channel:
    time: Array
    column: Array  # NaN where the cell is empty
    run: Array  # the same number in rows that follow from each other

    @property
    def fresh(self) -> Mask:
        return ~np.isnan(self.column)

    @property
    def joined(self) -> Mask:
        """Whether each value follows from the one before it."""
        return np.diff(self.run[self.fresh]) == 0

    def slow(self) -> bool:
        fresh = self.fresh
        return bool(np.sum(fresh[:-1] & ~fresh[1:]) >= max(_SLOW * fresh.sum(), 2))

    def stale(self) -> Mask:
        """The rows in which a slower sensor repeats its last value. A coarse one has none."""
        change = np.where(np.diff(self.run) == 0, np.abs(np.diff(self.column)), np.nan)
        ticks = np.flatnonzero(change[:-1] > 0)
        if len(ticks) > 20 and np.mean(change[ticks + 1] == 0) > 0.9:
            coarse = np.median(change[ticks]) < 3 * change[ticks].min()
            if not coarse:
                return np.r_[False, change == 0]
        return np.zeros(len(self.column), dtype=bool)

    def held(self, ramps: bool) -> Array:
        """An input in every row after its first value."""
        fresh, rows = self.fresh, np.arange(len(self.column))
        last = np.maximum.accumulate(np.where(fresh, rows, 0))
        values = np.where(self.run[last] == self.run, self.column[last], np.nan)
        if not ramps:
            return values
        following = np.minimum.accumulate(np.where(fresh, rows, rows[-1])[::-1])[::-1]
        share = (self.time - self.time[last]) / (self.time[following] - self.time[last])
        ramp = values + share * (self.column[following] - values)
        return np.where(fresh, values, np.where(self.run[following] == self.run, ramp, np.nan))

    def interpolated(self) -> Array:
        """A state in every row between two values, unless a gap or a jump parts them."""
        rows, joined, values = np.flatnonzero(self.fresh), self.joined, self.column.copy()
        joined &= ~gaps(self.time[rows], joined)
        joined &= ~jumps.abrupt(values[rows], joined)
        for knots in np.split(rows, np.flatnonzero(~joined) + 1):
            if len(knots) > 1:
                inside = slice(knots[0], knots[-1])
                values[inside] = CubicSpline(self.time[knots], values[knots])(self.time[inside])
        return values


def gaps(time: Array, joined: Mask) -> Mask:
    """The steps that are far longer than those around them."""
    step, found = np.diff(time)[joined], np.zeros_like(joined)
    if len(step) and step.max() > _GAP * step.min():
        # Not the median: channels that are polled in a burst make most steps short.
        found[joined] = step > _GAP * ndimage.rank_filter(step, 16, 21, mode="mirror")
    return found
