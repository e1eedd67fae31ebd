"""The closed loop's L2 gain, from the disturbance to the output whose square is q + u'Ru."""

from dataclasses import dataclass, replace

import numpy as np

from kpi.arrays import Array, RowFunction
from kpi.closed_loop import Loop, Pace
from kpi.evaluation.signals import Signal, gains_under
from kpi.evaluation.steady import steady_gain
from kpi.sampling import spread_with_corners

# Multiples of the amplitude that takes the linearised loop to the region's edge.
_AMPLITUDES = np.array([0.1, 0.4, -0.4, 0.8, -0.8, 1.5, -1.5, 4, -4])
_SPREADS = 0.3, 0.1  # by which the worst signals are varied, in each round of the search


@dataclass(frozen=True)
class Gain:
    measured: float
    signal: str  # the test that gave it
    state: Array  # where that test then was
    small_signal: float | None  # of the linearisation, if that is strictly stable


class _Linearised:
    def __init__(self, loop: Loop) -> None:
        game, K = loop.game, loop.control_gains
        self.A, self.H = loop.jacobian, game.linearisation.H
        self.output = game.linearisation.Q + K.T @ game.control_weight @ K

    def response(self, frequencies: Array) -> Array:
        """From the disturbance to the state, (frequencies, n, p)."""
        pencil = (1e-9 + 1j) * frequencies[:, None, None] * np.eye(len(self.A)) - self.A
        return np.linalg.solve(pencil, self.H[None])

    def gains(self, frequencies: Array) -> tuple[Array, Array]:
        """The largest gain at each frequency, and the disturbance that has it."""
        response = self.response(frequencies)
        squares, directions = np.linalg.eigh(response.conj().mT @ self.output @ response)
        return np.sqrt(np.maximum(squares[:, -1], 0)), directions[:, :, -1]

    def sized(self, frequency: float, direction: Array) -> Array:
        """The disturbance in that direction that takes the state to the region's edge."""
        reach = np.abs(self.response(np.array([frequency]))[0] @ direction).max()
        return direction / (reach or 1.0)

    def channels(self, pace: Pace) -> list[Array]:
        """Each disturbance alone, and last their strongest steady blend."""
        strongest = self.gains(np.array([1e-3 * pace.slow]))[1][0]
        return [*np.eye(len(strongest))[:6], *([strongest.real] if len(strongest) > 1 else [])]

    def peak(self, pace: Pace, resonances: Array) -> tuple[float, float]:
        grid = np.unique(np.r_[np.geomspace(1e-4 * pace.slow, 30 * pace.fast, 150), resonances])
        for _ in range(4):
            gains = self.gains(grid)[0]
            top = int(gains.argmax())
            best = float(grid[top])
            low, high = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
            grid = np.unique([best, *np.linspace(low, high, 16)])
        return float(gains[top]), best


def measure_gain(
    loop: Loop,
    value: RowFunction,
    pace: Pace,
    rng: np.random.Generator,
    *,
    strictly_stable: bool,
    search: bool,
) -> Gain:
    """Under a fixed set of signals, and with ``search`` under the worst that can be found."""
    linear = _Linearised(loop)
    roots = np.linalg.eigvals(linear.A)
    resonances = np.array(
        [root.imag for root in sorted(roots, key=lambda r: -r.real) if root.imag > 0]
    )
    small_signal, peak = linear.peak(pace, resonances)
    peak = max(peak, 0.1 * pace.slow)
    signals = _waves(linear, pace, peak, resonances[:3]) + _pulses(linear, pace, peak)
    if search:
        top = value(spread_with_corners(loop.game.frame.box, 200, rng)).max()
        signals += _pumps(linear, pace, peak, loop.game.gamma / (small_signal or np.inf), top)
    gains, states = gains_under(loop, value, pace, signals)
    for spread in _SPREADS * search:
        varied = _varied(signals, gains, spread, rng)
        more, where = gains_under(loop, value, pace, varied)
        signals, gains, states = signals + varied, np.r_[gains, more], np.vstack([states, where])
    worst = int(gains.argmax())
    found = float(gains[worst]), str(signals[worst]), states[worst]
    if search:
        held, state, w = steady_gain(loop, rng)
        if held > found[0]:
            found = held, f"a steady disturbance of {', '.join(f'{a:.4g}' for a in w)}", state
    return Gain(*found, small_signal if strictly_stable else None)


def _waves(linear: _Linearised, pace: Pace, peak: float, resonances: Array) -> list[Signal]:
    # A nonlinear resonance moves with the amplitude, so the neighbours of the peak are tried too.
    frequencies = np.unique([0.7 * peak, peak, 1.4 * peak, pace.slow, *resonances])
    return [
        Signal(amplitude * linear.sized(frequency, direction), frequency, duration)
        for frequency, direction in zip(frequencies, linear.gains(frequencies)[1], strict=True)
        for duration in [min(20 / pace.slow, 100 / frequency)]
        for amplitude in _AMPLITUDES
    ]


def _pulses(linear: _Linearised, pace: Pace, peak: float) -> list[Signal]:
    return [
        Signal(amplitude * linear.sized(2 / width, channel), 0, width, strength)
        for width in (1 / max(peak, pace.slow), 5 / pace.slow, 25 / pace.slow)
        for channel in linear.channels(pace)
        for amplitude in _AMPLITUDES
        for strength in (0, 1)
    ]


def _pumps(linear: _Linearised, pace: Pace, peak: float, margin: float, top: float) -> list[Signal]:
    """The worst case moves the plant from rest only if amplified by about the margin squared."""
    width = 1 / max(peak, pace.slow)
    kick = 0.2 * linear.sized(2 / width, linear.channels(pace)[-1])
    return [
        Signal(sign * kick, 0, width, strength, level)
        for sign in (1, -1)
        for strength in np.geomspace(1.5, 4 * max(margin, 1) ** 2, 4)
        for level in (top if top > 0 else 1) * np.geomspace(0.003, 1, 10)
    ]


def _varied(
    signals: list[Signal], gains: Array, spread: float, rng: np.random.Generator
) -> list[Signal]:
    """Random neighbours of the two worst signals of each kind."""
    kinds: dict[tuple[bool, bool], list[Signal]] = {}
    for signal in (signals[k] for k in np.argsort(-gains)):
        kinds.setdefault((signal.frequency > 0, signal.level < np.inf), []).append(signal)
    return [
        replace(
            s,
            direction=a * s.direction,
            frequency=b * s.frequency,
            duration=c * s.duration,
            strength=d * s.strength,
            level=e * s.level,
        )
        for ranked in kinds.values()
        for s in ranked[:2]
        for a, b, c, d, e in rng.lognormal(0, spread, (16, 5))
    ]
