"""The longest sample time and the longest delay at which a controller, as it is, still settles.

Each is first found for the loop near rest, and then shortened until the hardest starts settle too.
They depend on the solution alone, so a report and an exported file state the same figures.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.points import Stream
from kpi.problem.family import draw_starts
from kpi.rig.loop import RigLoop, Timing
from kpi.solution.answer import Answer
from kpi.verdict.yardstick import Yardstick

_DRAWN, _HARDEST = 96, 16  # starts
_NEAR = 0.02  # the share of the region within which the loop near rest is left to decide
_SHORT_OF = 0.97  # the bound near rest, at which a loop would ring for ever
_WIDEST = 20  # time constants of the slowest mode; the search ends there
_RISE = 1.5  # of the scan. A resonance makes a band of instability that is twice as wide at least
_SECONDS, _ROUNDS = 0.1, (150, 3000)  # of work for one simulation, and its bounds in rounds
# A continuous law with a delay is run as one sampled this often in the delay, the hold included.
_FINE, _COARSE = 100.5, 2.5


class Margins(NamedTuple):
    sample_time: float
    delay: float

    def text(self) -> str:
        if np.isnan(self.sample_time):
            return "This loop does not settle as it stands, so it has no margin of timing."
        return (
            f"The loop settles up to a sample time of {self.sample_time:.4g}, or up to a delay of "
            f"{self.delay:.4g}. Each was found in simulation with the other as designed, and "
            "leaves nothing to spare."
        )


def margins(answer: Answer) -> Margins:
    """Not numbers where the loop does not settle as it stands."""
    with np.errstate(all="ignore"):
        return _Search(answer).margins()


class _Search:
    def __init__(self, answer: Answer) -> None:
        ideal, problem = answer.loop(), answer.problem
        rng = np.random.default_rng([0, Stream.VERDICT])
        starts = draw_starts(problem, Stream.VERDICT, _DRAWN, rng)
        self.loop = RigLoop(answer.fitting.step, problem)
        self.yardstick = Yardstick(ideal, starts, _NEAR, ideal.pace(starts))
        self.rounds = int(np.clip(self.loop.rounds_in(_SECONDS, _HARDEST), *_ROUNDS))
        self.stable = ideal.growth(starts) <= 0
        # Half are the costliest, and half those at which the law is steepest along its own push.
        game, costs = problem.game, self.yardstick.ideal.cost
        gain = ideal.motion(starts).gain[:, :, : game.m]
        nudged = (starts[:, None] + 1e-7 * gain.mT / np.abs(gain).max()).reshape(-1, game.n)
        here, there = (ideal.motion(z).inputs[:, : game.m] for z in (starts, nudged))
        steep = np.abs(np.einsum("rjj->r", there.reshape(-1, game.m, game.m) - here[:, None]))
        ranks = np.minimum(*(np.argsort(np.argsort(-key, kind="stable")) for key in (costs, steep)))
        order = np.argsort(ranks, kind="stable")
        self.hardest = order[self.yardstick.ideal.settled[order]][:_HARDEST]
        pushed = np.linalg.eigvals(ideal.control_gains @ game.linearisation.B)
        rates = np.r_[np.abs(pushed), np.linalg.eigvals(ideal.jacobian).imag]
        self.shortest = 0.2 / max(rates.max(), self.yardstick.pace.slow)

    def margins(self) -> Margins:
        stated = self.loop.timing
        if stated.sample_time and len(self.hardest):
            self.stable = not self.yardstick.unstable(self.loop.growth(stated))
            self.hardest = np.setdiff1d(self.hardest, self._lost(self.hardest, stated))
        if not (self.stable and len(self.hardest)):
            return Margins(np.nan, np.nan)

        def slower(extra: float, _: float) -> Timing:
            return Timing(stated.sample_time + extra, stated.delay)

        def later(extra: float, samples: float) -> Timing:
            if stated.sample_time:
                return Timing(stated.sample_time, stated.delay + extra)
            return Timing(extra / samples, extra * (1 - 0.5 / samples))

        return Margins(*map(float, np.add(stated, [self._longest(slower), self._longest(later)])))

    def _longest(self, timing: Callable[[float, float], Timing]) -> float:
        """What can be added to the stated time."""

        def stable(extra: float) -> bool:
            return not self.yardstick.unstable(self.loop.growth(timing(extra, _FINE)))

        low, high, widest = 0.0, self.shortest, _WIDEST / self.yardstick.pace.slow
        while low < widest and stable(high):
            low, high = high, min(_RISE * high, widest)
        extra, hard = _SHORT_OF * _bisect(stable, low, high, 0.005), self.hardest

        def settles(extra: float) -> bool:
            """A start that has settled is taken to settle at any shorter time too."""
            nonlocal hard
            lost = self._lost(hard, timing(extra, _COARSE))
            hard = lost if len(lost) else hard
            return not len(lost)

        return extra if not extra or settles(extra) else _bisect(settles, 0, extra, 0.07)

    def _lost(self, chosen: Array, timing: Timing) -> Array:
        runs = self.yardstick.settle(self.loop, chosen, timing, self.rounds, tolerance=1e-4)
        return chosen[~runs.settled]


def _bisect(good: Callable[[float], bool], low: float, high: float, precision: float) -> float:
    """The largest that was found good. It is zero if none down to a millionth was."""
    least = 1e-6 * high
    while high - low > precision * high and high > least:
        middle = (low + high) / 2
        low, high = (middle, high) if good(middle) else (low, middle)
    return low
