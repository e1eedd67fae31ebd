"""Whether starts settle on a sampled loop, in bounded work, measured against the ideal loop."""

from dataclasses import replace
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.loop import Loop, Pace
from kpi.rig.loop import RigLoop, Runs, Timing

_PATIENCE = 5  # times the ideal loop's longest time to settle
_TIME_CONSTANTS = 12  # of the sampled loop's slowest mode, on top of that


class Yardstick:
    """The continuous loop's paths from some starts, into a radius."""

    def __init__(self, loop: Loop, starts: Array, radius: float, pace: Pace) -> None:
        self.starts, self.radius, self.pace, self._n = starts, radius, pace, loop.game.n
        self.ideal = replace(loop, true=True).rollout(
            starts, pace, 1e-4, radius=radius, record=True
        )
        times = self.ideal.flow.time[self.ideal.settled]
        self._longest = float(times.max()) if len(times) else pace.horizon / _PATIENCE

    def unstable(self, growth: float) -> bool:
        """A rate that is round-off beside the loop's own leaves the matter to simulation."""
        return not growth <= 1e-7 * self.pace.fast

    def settle(
        self, loop: RigLoop, chosen: Array, timing: Timing, rounds: int, **options: Any
    ) -> Runs:
        """A start that runs out of rounds counts as settled if it has kept up with the ideal."""
        growth = loop.growth(timing)
        slow = max(-growth, self.pace.slow / 100)
        options = {"radius": self.radius, "dwell": 0.0} | options
        if loop.game.friction:  # a turning point is not to be taken for sticking
            options["dwell"] = max(options["dwell"], 1 / self.pace.slow)
        # A plant may pass through rest while an input that will move it is on its way.
        options["dwell"] += timing.delay + timing.sample_time
        horizon = _PATIENCE * self._longest + _TIME_CONSTANTS / slow + 3 * options["dwell"]
        starts = loop.game.frame.to_scaled(loop.step.problem.frame.to_user(self.starts[chosen]))
        if timing.delay and not loop.timing.sample_time:
            # Samples stand for a continuous law, so each is taken in the middle of its stretch.
            wait = timing.sample_time / 2
            starts = loop.run(starts, wait, rounds, timing=Timing(wait, wait), tolerance=1e-4).z
        runs = loop.run(starts, horizon, rounds, timing=timing, **options)
        settled = runs.settled.copy()
        for row in np.flatnonzero(runs.cut_short):
            half = runs.time[row] / 2
            size = self._size_after(chosen[row], half)
            if timing != loop.timing and growth < 0:  # near a margin, even a linear loop rings on
                size = max(size, np.abs(starts[row]).max() * np.exp(-slow * half))
            allowed = np.maximum(size, options["radius"])
            settled[row] = (np.abs(runs.z[row]) <= 2 * allowed).all()
        return replace(runs, settled=settled)

    def _size_after(self, start: int, time: float) -> float:
        paths = self.ideal.paths
        first, last = np.searchsorted(paths.start, [start, start + 1])
        first += max(np.searchsorted(paths.time[first:last], time, "right") - 1, 0)
        return float(np.abs(paths.values[first:last, : self._n]).max() * self.ideal.settled[start])
