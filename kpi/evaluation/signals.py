"""Test disturbances, and the gain that the closed loop shows under each.

A gain of gamma means that from rest, at every time, the output's energy so far is at most gamma^2
times the disturbance's. So any stretch of any test gives a lower bound on the gain. The claim is
local, and a test counts only until its state leaves the region.
"""

from dataclasses import dataclass

import numpy as np

from kpi.arrays import Array, RowFunction, dots
from kpi.closed_loop import Loop, Pace
from kpi.problem.plant import push
from kpi.simulation import Rate, Rows, integrate


@dataclass(frozen=True)
class Signal:
    """A sinusoid or a pulse, and after it a multiple of the computed worst case.

    That multiple fades as V rises past ``level``. So a ``strength`` well over one keeps the plant
    swinging near that level, at whatever frequency it has there.
    """

    direction: Array  # with its amplitude and phase
    frequency: float  # zero for a pulse
    duration: float
    strength: float = 0
    level: float = np.inf

    def __str__(self) -> str:
        if self.frequency:
            return f"a sinusoid of {self.frequency:.3g} rad per unit of time"
        if self.level < np.inf:
            return "a disturbance that keeps the plant moving"
        if self.strength:
            return "a pulse and then the computed worst case"
        return f"a pulse of length {self.duration:.3g}"


def gains_under(
    loop: Loop, value: RowFunction, pace: Pace, signals: list[Signal]
) -> tuple[Array, Array]:
    """For each signal, the largest gain seen and the state at that time."""
    game, n = loop.game, loop.game.n
    direction = np.array([signal.direction for signal in signals])
    frequency, duration, strength, level = np.array(
        [(s.frequency, s.duration, s.strength, s.level) for s in signals]
    ).T
    fading = np.isfinite(level)

    def rate(forced: bool, chosen: Rows) -> Rate:
        """Of the state, the output's energy, the disturbance's energy, and time."""

        def rates(y: Array, rows: Rows) -> Array:
            z, time, test = y[:, :n], y[:, -1], chosen[rows]
            drift, gain = game.fields(z)
            inputs = game.best_inputs(gain, loop.slope(z))
            u, w = inputs[:, : game.m], inputs[:, game.m :]
            if forced:
                pulse = np.sin(np.pi * time / duration[test]) ** 2
                wave = np.where(
                    frequency[test] > 0, -1j * np.exp(1j * frequency[test] * time), pulse
                )
                w[:] = (direction[test] * wave[:, None]).real
            else:
                height = value(z) / level[test] if fading.any() else 0
                w *= (strength[test] / (1 + height**4))[:, None]
            output = game.state_cost(z) + dots(u @ game.control_weight, u)
            return np.column_stack(
                [drift + push(gain, inputs), output, dots(w, w), np.ones(len(z))]
            )

        return rates

    def outside(y: Array, rows: Rows | None = None) -> Array:
        low, high = game.frame.box.T
        return np.asarray(((y[:, :n] < low) | (y[:, :n] > high)).any(axis=1))

    best, states = np.zeros(len(signals)), np.zeros((len(signals), n))
    values, chosen = np.zeros((len(signals), n + 3)), np.arange(len(signals))
    for forced in True, False:
        after = np.where(fading, 100, 8) / pace.slow
        flow = integrate(
            rate(forced, chosen),
            values,
            (duration if forced else after)[chosen],
            states=n,
            tolerance=1e-5,
            max_rounds=1200,
            stop=outside,
            # From rest, one long step could miss a pulse.
            longest_step=duration / 20 if forced else np.inf,
            floor=1e-3,
            stiff=pace.stiff,
            clock=True,
            record=True,
        )
        assert flow.paths is not None
        y, test = flow.paths.values, chosen[flow.paths.start]
        counted = ~outside(y) & (y[:, n + 1] > 0)
        squares = np.divide(y[:, n], y[:, n + 1], out=np.zeros(len(y)), where=counted)
        np.maximum.at(best, test, squares)
        top = squares == best[test]
        states[test[top]] = y[top, :n]
        inside = ~outside(flow.values)
        values, chosen = flow.values[inside], chosen[inside]
        if not len(chosen):
            break
    return np.sqrt(best), states
