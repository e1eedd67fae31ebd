"""A game's gain on the sampled loop, with its delay and its observer, and with no noise."""

from typing import NamedTuple

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, where
from kpi.numerics.loop import Loop, Pace
from kpi.rig.design import over_a_sample, parts_of
from kpi.rig.keys import in_samples
from kpi.rig.loop import RigLoop
from kpi.verdict.gain import Gain
from kpi.verdict.linearised import unaided_swings

_AMPLITUDES = (
    0.1,
    0.4,
    -0.8,
    0.8,
    1.5,
    -1.5,
    4,
)  # of one that takes the tangent to the region's edge
_SECONDS = 3  # of work
_SHAPES = "a sinusoid", "a square wave", "a pulse and then the computed worst case"


class Peak(NamedTuple):
    gain: float
    frequency: float
    w: Array  # the worst disturbance as a phasor, sized to reach the region's edge


class Response:
    """The loop near rest, with the disturbance constant over short parts of each sample."""

    def __init__(self, loop: RigLoop) -> None:
        game, (self.h, delay) = loop.game, loop.timing
        self.n, self.p, self.parts = game.n, game.p, parts_of(game, self.h)
        onward, old, new = loop.tangent(loop.timing)
        size, columns = len(onward), self.parts * game.p
        moved, self.cost = over_a_sample(game, self.h, in_samples(delay, self.h)[1], self.parts)
        self.A, self.H = onward[:, :size], np.zeros((size, columns))
        self.H[: game.n] = moved[:, -columns:]
        self.seen = np.vstack([np.eye(game.n, size), old[:, :size], new[:, :size]])
        self.roots = np.linalg.eigvals(self.A)

    def at(self, frequency: float) -> Peak:
        turn = np.exp((1e-9 + 1j) * frequency * self.h)
        state = np.linalg.solve(turn * np.eye(len(self.A)) - self.A, self.H)
        whole = np.vstack([self.seen @ state, np.eye(self.H.shape[1])])
        squares, directions = np.linalg.eigh(whole.conj().T @ self.cost @ whole)
        worst = directions[:, -1]
        reach = np.abs(state[: self.n] @ worst).max() or 1.0
        w = worst[: self.p] * np.exp(-1j * np.angle(worst[np.abs(worst[: self.p]).argmax()]))
        return Peak(float(np.sqrt(max(squares[-1], 0) * self.parts / self.h)), frequency, w / reach)

    def resonances(self) -> Array:
        """The slowest to die first."""
        roots = self.roots[self.roots.imag > 0]
        return np.angle(roots[np.argsort(-np.abs(roots))]) / self.h

    def peak(self, slow: float) -> Peak:
        highest = np.pi / self.h
        grid = np.geomspace(1e-4 * min(slow, highest), highest, 100)
        grid = np.unique(np.r_[grid, self.resonances()[:20]])
        for _ in range(5):
            peaks = [*map(self.at, grid)]
            top = int(np.argmax([peak.gain for peak in peaks]))
            low, high = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
            grid = np.unique([grid[top], *np.linspace(low, high, 8)])
        return peaks[top]


def sampled_gain(loop: RigLoop, ideal: Loop, pace: Pace) -> Gain:
    """The largest seen from rest while the state was in the region, and that near rest."""
    game, p, response = loop.game, loop.game.p, Response(loop)
    peak, decay = response.peak(pace.slow), -loop.growth(loop.timing)
    top = max(peak.frequency, 0.1 * pace.slow)
    frequencies = [
        0.7 * top,
        top,
        1.4 * top,
        0.1 * pace.slow,
        pace.slow,
        *response.resonances()[:3],
    ]
    waves = [response.at(frequency)[1:] for frequency in np.unique(frequencies)]
    waves += [(swing.frequency, swing.w) for swing in unaided_swings(ideal)]
    tests = np.array(
        [
            [*(amplitude * w).real, *(amplitude * w).imag, frequency, shape]
            for frequency, w in waves
            for shape in range(len(_SHAPES))
            for amplitude in _AMPLITUDES
        ]
    )

    def drive(z: Node, time: Node, test: Node) -> Node:
        phase, shape = test[-2] * time, test[-1]
        wave = test[:p] * np.sin(phase) + test[p : 2 * p] * np.cos(phase)
        square = test[:p] * np.tanh(8 * np.sin(phase)) + test[p : 2 * p] * np.tanh(
            8 * np.cos(phase)
        )
        worst = game.reply(z, ideal.slope(z))[0][game.m :]
        return where(shape - 1.5, where(phase - np.pi, worst, wave), where(shape, square, wave))

    driven = RigLoop(
        loop.step, loop.plant, game.frame.box, Function.of(drive, game.n, 1, 2 * p + 2)
    )
    runs = driven.run(
        np.zeros((len(tests), game.n)),
        40 / max(min(pace.slow, decay), pace.slow / 10),
        max(driven.rounds_in(_SECONDS, len(tests)), 1000),
        memory=loop.step.at_rest,
        constants=tests,
    )
    best = int(np.nan_to_num(runs.gain).argmax())
    frequency, shape = tests[best, -2:]
    signal = f"{_SHAPES[int(shape)]}, at {frequency:.3g} rad per unit of time"
    small = peak.gain if decay > 1e-7 * pace.fast else None
    return Gain(float(runs.gain[best]), signal, np.zeros(game.n), small)
