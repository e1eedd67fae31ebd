"""Where the model takes a state under held inputs, as a graph of fixed size."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.graph import Node, clip, join, total
from kpi.numerics.riccati import linear_design
from kpi.rig.design import hold

_ERROR = 1e-3  # of a prediction, as a share of the motion; no model of a rig is better
_MOST_STEPS = 16
_STRETCHES = 8  # a longer delay is crossed in this many, each under the mean of its inputs


class Predictor:
    """Of scaled states, and of controls as deviations from trim. It is exact near rest."""

    def __init__(self, game: Game) -> None:
        self.game = game
        self._flows: dict[float, Function] = {}

    def after(self, time: float, z: Node, u: Node) -> Node:
        if not time:
            return z
        if time not in self._flows:
            self._flows[time] = self._accurate(time)
        return self._flows[time](z, u)

    def through(self, sample_time: float, z: Node, inputs: Sequence[Node]) -> Node:
        """After one sample under each of the inputs in turn."""
        A, B = self.game.linearisation[:2]
        moved, pushed = hold(A, B, sample_time)
        for group in np.array_split(range(len(inputs)), _STRETCHES):
            if len(group):
                held = [inputs[index] for index in group]
                z = self.after(len(held) * sample_time, z, total(held) / len(held))
                # What the mean leaves out, to first order.
                effects = [np.linalg.matrix_power(moved, k) @ pushed for k in range(len(held))]
                z = z + np.hstack(effects[::-1] - np.mean(effects, axis=0)) @ join(held)
        return z

    def _accurate(self, time: float) -> Function:
        """In as few steps as serve nine in ten states of the region."""
        game = self.game
        if game.plant.linear and game.affine:
            moved, pushed = hold(*game.linearisation[:2], time)
            return Function.of(lambda z, u: moved @ z + pushed @ u, game.n, game.m)
        z, u = self._trials
        steps, flow = 1, self._stepped(time, 1)
        with np.errstate(all="ignore"):
            while steps < _MOST_STEPS:
                finer = self._stepped(time, 2 * steps)
                better = finer(z, u)
                error, motion = (np.abs(better - other).max(axis=1) for other in (flow(z, u), z))
                if np.mean(error <= _ERROR * motion) >= 0.9:
                    break
                steps, flow = 2 * steps, finer
        return flow

    @cached_property
    def _trials(self) -> tuple[np.ndarray, np.ndarray]:
        game = self.game
        z = np.random.default_rng(0).uniform(
            game.frame.box[:, 0], game.frame.box[:, 1], (40, game.n)
        )
        return z, clip(z @ linear_design(game).K[: game.m].T, game.low, game.high)

    def _stepped(self, time: float, steps: int) -> Function:
        """Cox and Matthews's exponential method of order 4, which stiffness does not upset."""
        game, A, h = self.game, self.game.linearisation.A, time / steps
        n = game.n
        chain = np.eye(4 * n, k=n)
        chain[:n, :n] = h * A
        whole, phi1, phi2, phi3 = np.split(scipy.linalg.expm(chain)[:n], 4, axis=1)
        half, halfway = hold(A, np.eye(n), h / 2)
        weights = h * np.hstack([phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2])

        def flow(z: Node, u: Node) -> Node:
            def remainder(z: Node) -> Node:
                return game.velocity(z, join([u, np.zeros(game.p)])) - A @ z

            for _ in range(steps):
                first = remainder(z)
                a = half @ z + halfway @ first
                second = remainder(a)
                third = remainder(half @ z + halfway @ second)
                last = remainder(half @ a + halfway @ (2 * third - first))
                z = whole @ z + weights @ join([first, second + third, last])
            return z

        return Function.of(flow, n, game.m)
