"""The gain of a sampled loop near rest, from the disturbance to the root of the cost."""

from typing import NamedTuple

import numpy as np

from kpi.numerics.arrays import Array
from kpi.rig.design import over_a_sample, parts_of
from kpi.rig.keys import in_samples
from kpi.rig.loop import RigLoop


class Peak(NamedTuple):
    gain: float
    frequency: float
    w: Array  # the worst disturbance as a phasor, sized to reach the region's edge


class FrequencyResponse:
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

    def peak(self) -> Peak:
        highest, decay = np.pi / self.h, np.clip(1 - np.abs(self.roots).max(), 1e-9, 1) / self.h
        grid = np.geomspace(1e-3 * decay, highest, 100)
        grid = np.unique(np.r_[grid, self.resonances()[:20]])
        for _ in range(5):
            peaks = [*map(self.at, grid)]
            top = int(np.argmax([peak.gain for peak in peaks]))
            low, high = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
            grid = np.unique([grid[top], *np.linspace(low, high, 8)])
        return peaks[top]
