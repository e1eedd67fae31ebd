"""The logs as the fit needs them: every state in every row, and the inputs as they acted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.reading.table import Index, Mask
from kpi.numerics.arrays import Array

FORGOTTEN = 4  # time constants after which a lag no longer shows its unknown start


class Timing(NamedTuple):
    """How a logged input reaches the plant."""

    delay: float = 0.0
    lag: float = 0.0  # the time constant of a first-order lag after that
    ramps: bool = False


@dataclass(frozen=True, eq=False)
class Runs:
    time: Array
    states: Array  # (rows, n), at which terms are evaluated
    sharp: Array  # the same with no smoothing, from which changes are taken
    inputs: Array  # as logged
    bounds: Index  # the first row of each trajectory, then the number of rows
    learned: Mask  # the states whose equations the logs can tell anything about
    differenced: bool  # whether a rate was taken from positions
    lags: dict[int, float]  # the time constants of states that follow from their equations
    moving: Mask  # false in the rows where dry friction holds the plant, which no term describes
    # What `timed` sets: the inputs at both ends of the step that begins in each row, and for how
    # long into a trajectory these depend on what came before the log.
    before: Array
    after: Array
    unknown: tuple[float, float] = (0.0, 0.0)  # at its start, and at its end

    def usual_step(self) -> float:
        return float(np.median(np.delete(np.diff(self.time), self.bounds[1:-1] - 1)))

    def clock(self) -> Array:
        """A time that runs on from each trajectory into the next."""
        steps = np.diff(self.time)
        steps[self.bounds[1:-1] - 1] = steps[self.bounds[1:-1] - 2]
        return np.r_[0, np.cumsum(steps)]

    def spans(self) -> tuple[Index, Index]:
        """The first row and the number of steps of each stretch that can be used."""
        # The last rows of a spline give a poor slope.
        first, last = self.bounds[:-1] + 2 * self.differenced, self.bounds[1:] - 1
        last = last - 2 * self.differenced
        if any(self.unknown):
            clock, slack = self.clock(), 0.1 * self.usual_step()
            begin = clock[self.bounds[:-1]] + self.unknown[0] - slack
            end = clock[self.bounds[1:] - 1] - self.unknown[1] + slack
            first = np.maximum(first, np.searchsorted(clock, begin))
            last = np.minimum(last, np.searchsorted(clock, end) - 1)
        marks = np.zeros(len(self.time), dtype=np.int8)
        marks[first[last > first]], marks[last[last > first]] = 1, -1
        usable = (np.cumsum(marks) > 0) & self.moving & np.roll(self.moving, -1)
        first, last = np.flatnonzero(np.diff(usable, prepend=False)).reshape(-1, 2).T
        return first, last - first

    def timed(self, blank: Ansatz, timings: Sequence[Timing]) -> Self:
        clock = self.clock()
        ends = [self._acting(clock, u, t) for u, t in zip(self.inputs.T, timings, strict=True)]
        before, after = (np.column_stack(end) for end in zip(*ends, strict=True))
        states = self.states
        if self.lags:
            states = states.copy()
            states[:, [*self.lags]] = 0
            middle = (states + np.roll(states, -1, axis=0)) / 2
            drive = np.nan_to_num(blank.known(middle, (before + after) / 2))
            for state, constant in self.lags.items():
                states[:, state] = self.lagged(clock, drive[:, state] * constant, constant)
        start = max(max(t.delay, 0) + FORGOTTEN * t.lag for t in timings)
        start += FORGOTTEN * max(self.lags.values(), default=0)
        end = max(-min(t.delay for t in timings), 0)
        return replace(self, states=states, before=before, after=after, unknown=(start, end))

    def _acting(self, clock: Array, u: Array, timing: Timing) -> tuple[Array, Array]:
        steps = np.diff(clock, append=2 * clock[-1] - clock[-2])
        if timing.delay and timing.ramps:
            u = np.interp(clock - timing.delay, clock, u)
        elif timing.delay:  # its mean over each step, from its integral
            edges, level = np.r_[clock, clock[-1] + steps[-1]], u.mean()
            area = np.r_[0, np.cumsum((u - level) * steps)]
            u = level + np.diff(np.interp(edges - timing.delay, edges, area)) / steps
        ends = u, np.roll(u, -1) if timing.ramps else u
        if not timing.lag:
            return ends
        mean = (ends[0] + ends[1]) / 2
        output = self.lagged(clock, mean, timing.lag)
        rise = (mean - output) * -np.expm1(-steps / timing.lag)
        mean = mean - timing.lag * rise / steps
        return mean - rise / 2, mean + rise / 2

    def lagged(self, clock: Array, target: Array, constant: float) -> Array:
        """A first-order lag behind a target held over each step, from rest in each trajectory."""
        kept = np.exp(-np.diff(clock) / constant)
        pull = np.r_[0, (1 - kept) * target[:-1]]
        kept[self.bounds[1:-1] - 1], pull[self.bounds[:-1]] = 0, target[self.bounds[:-1]]
        bands = np.array([np.ones(len(clock)), np.r_[-kept, 0]])
        return scipy.linalg.solve_banded((1, 0), bands, pull, check_finite=False)

    def sample(self, rows: int) -> Self:
        """About this many rows, in a few long stretches from all over the logs."""
        if len(self.time) <= rows:
            return self
        starts = np.linspace(0, len(self.time) - rows // 4, 4, dtype=int)
        kept = (starts[:, None] + np.arange(rows // 4)).ravel()
        begins = np.isin(kept, np.r_[self.bounds, starts])
        alone = begins & np.r_[begins[1:], True]
        kept, begins = kept[~alone], begins[~alone]
        parts = ("time", "states", "sharp", "inputs", "moving", "before", "after")
        return replace(
            self,
            bounds=np.append(np.flatnonzero(begins), len(kept)),
            **{name: getattr(self, name)[kept] for name in parts},
        )
