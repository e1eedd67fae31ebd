"""The law for a held input, from any solver's continuous law.

The best held input is about what the continuous law would ask for part of the way through the
sample, on the path that this same input drives: u = k(z(lead; u)) + Cz. That equation is implicit,
so no gain of k makes it overshoot. The lead and the small matrix C are those that make it the
discrete Riccati law near rest.
"""

from functools import cached_property

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, constant, join
from kpi.numerics.loop import Loop
from kpi.numerics.riccati import linear_design
from kpi.rig.design import held_gain, hold
from kpi.rig.prediction import Predictor

_LEADS = 20  # tried, over one sample
_ROUNDS = 4  # of the secant method, whose first is exact near rest
_APPROACH = 0.5  # the share of the room left to a limit that one sample may use up
_TINY = 1e-300  # makes 0/0 one


class HeldLaw:
    """Its functions are from the scaled state to the controls' deviations from trim."""

    def __init__(self, loop: Loop, sample_time: float, clearance: Array) -> None:
        """``clearance`` is how far to stay from a limit on each state."""
        self.loop, self.game, self.sample_time = loop, loop.game, sample_time
        self.predictor = Predictor(loop.game)
        guard = loop.game.guard
        self.guard = guard.cautious(_APPROACH / sample_time, clearance) if guard else None
        self.gain = held_gain(loop.game, sample_time)

    def late_by(self, delay: float) -> Function:
        """For an input that acts after this delay, during which it is taken to act already."""
        game, (lead, correction) = self.game, self._lead
        A, B = game.linearisation[:2]
        slope = self.loop.control_gains @ hold(A, B, delay + lead)[1]
        stiffness = np.eye(game.m) - slope - correction @ hold(A, B, delay)[1]
        newton, R = np.linalg.pinv(stiffness), game.control_weight
        longest = max(float(np.abs(np.linalg.eigvals(stiffness)).max()), 1.0)

        def law(z: Node) -> Node:
            def step(u: Node) -> Node:
                start = self.predictor.after(delay, z, u)
                wanted = self.loop.at(self.predictor.after(lead, start, u)).free[: game.m]
                return newton @ (wanted + correction @ game.frame.wrap(start) - u)

            before = constant(np.zeros(game.m))
            last = step(before)
            u = game.players[0].nearest(last)
            for _ in range(0 if game.linear_quadratic and self._linear else _ROUNDS - 1):
                now, move = step(u), u - before
                size = move @ R @ move + _TINY
                length = size / join([move @ R @ (last - now) + _TINY, size / longest]).max()
                before, last, u = u, now, game.players[0].nearest(u + length * now)
            if self.guard:  # its demand must hold as the sample ends, and above all as it begins
                start = self.predictor.after(delay, z, u)
                u = self.guard.kept(start, u)
                u = self.guard.kept(self.predictor.after(self.sample_time, start, u), u)
                u = self.guard.kept(start, u)
            return u

        return Function.of(law, game.n)

    @cached_property
    def linear(self) -> Function | None:
        """The discrete Riccati law, held within the limits."""
        game, gain = self.game, self.gain
        if gain is None:
            return None
        return Function.of(lambda z: game.players[0].nearest(gain @ z), game.n)

    @property
    def _linear(self) -> bool:
        z = np.random.default_rng(0).uniform(-1, 1, (8, self.game.n))
        tangent = z @ self.loop.control_gains.T
        return bool(np.abs(self.loop.controls(z) - tangent).max() <= 1e-8 * np.abs(tangent).max())

    @cached_property
    def _lead(self) -> tuple[float, Array]:
        game, wanted = self.game, self.gain
        if wanted is None:
            return self.sample_time / 2, np.zeros((game.m, game.n))
        K, step = linear_design(game).K[: game.m], self.sample_time / _LEADS
        moved, pushed = hold(*game.linearisation[:2], step)
        ahead, stiffness, found = K, np.eye(game.m), []
        for count in range(_LEADS + 1):
            miss = np.linalg.pinv(stiffness) @ ahead - wanted
            size = np.trace(miss.T @ game.control_weight @ miss)
            found.append((size, count * step, stiffness @ wanted - ahead))
            ahead, stiffness = ahead @ moved, stiffness - ahead @ pushed
        return min(found, key=lambda trial: trial[0])[1:]
