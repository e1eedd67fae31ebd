"""The closed loop near rest: its gain, and the frequencies at which to look for a larger one."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.loop import Loop, Pace


class Swing(NamedTuple):
    """The worst sinusoid and the response to it, as phasors, sized to reach the region's edge."""

    frequency: float
    z: Array
    w: Array


@dataclass(frozen=True)
class Linearised:
    A: Array
    H: Array
    output: Array  # the weight of the state in the output's square

    @classmethod
    def of(cls, loop: Loop) -> Self:
        game, K = loop.game, loop.control_gains - loop.game.cross_gain
        output = game.regulator.Q + K.T @ game.control_weight @ K
        return cls(loop.jacobian, game.linearisation.H, output)

    def swing(self, frequency: float) -> Swing:
        direction = self.gains(np.array([frequency]))[1][0]
        response = self.response(np.array([frequency]))[0] @ direction
        reach = np.abs(response).max() or 1.0
        return Swing(frequency, response / reach, direction / reach)

    def response(self, frequencies: Array) -> Array:
        """From the disturbance to the state, (frequencies, n, p)."""
        pencil = (1e-9 + 1j) * frequencies[:, None, None] * np.eye(len(self.A)) - self.A
        return np.linalg.solve(pencil, self.H[None])

    def gains(self, frequencies: Array) -> tuple[Array, Array]:
        """The largest gain at each frequency, and the disturbance that has it."""
        response = self.response(frequencies)
        squares, directions = np.linalg.eigh(response.conj().mT @ self.output @ response)
        return np.sqrt(np.maximum(squares[:, -1], 0)), directions[:, :, -1]

    def peak(self, pace: Pace, resonances: Array) -> tuple[float, float]:
        grid = np.unique(np.r_[np.geomspace(1e-4 * pace.slow, 30 * pace.fast, 150), resonances])
        for _ in range(4):
            gains = self.gains(grid)[0]
            top = int(gains.argmax())
            best = float(grid[top])
            low, high = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
            grid = np.unique([best, *np.linspace(low, high, 16)])
        return float(gains[top]), best


def ringing(A: Array) -> Array:
    """The poles that oscillate, the slowest to die first."""
    roots = np.linalg.eigvals(A)
    return np.array([root for root in sorted(roots, key=lambda r: -r.real) if root.imag > 0])


def unaided_swings(loop: Loop) -> list[Swing]:
    """The resonances that return where the controls saturate or fade: all of them, or one."""
    (A, B, H, _), K = loop.game.linearisation, loop.control_gains
    others = [loop.jacobian - np.outer(b, k) for b, k in zip(B.T, K, strict=True)]
    swings: list[Swing] = []
    for matrix in [A, *others]:
        for root in ringing(matrix)[:3]:
            if all(abs(np.log(root.imag / swing.frequency)) > 0.2 for swing in swings):
                damping = (max(root.real, 0) + 0.05 * root.imag) * np.eye(len(A))
                swings.append(Linearised(matrix - damping, H, np.eye(len(A))).swing(root.imag))
    return swings[:4]
