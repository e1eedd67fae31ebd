"""The closed loop's L2 gain, from the disturbance to the output whose square is q + u'Ru.

A gain of gamma means that from rest, at every time, the output's energy so far is at most gamma^2
times the disturbance's. So any stretch of any test gives a lower bound on the gain. The claim is
local, and a test counts only until its state leaves the region.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, join, where
from kpi.numerics.integrator import integrate
from kpi.numerics.loop import Loop, Pace
from kpi.solution.answer import Answer
from kpi.verdict.linearised import Linearised, Swing, ringing, unaided_swings
from kpi.verdict.outcome import Outcome
from kpi.verdict.periodic import FEW, MOST, NODES, clocked, driven, periodic_gain
from kpi.verdict.steady import steady_gain
from kpi.verdict.trial import Trial

_SLACK = 1e-4  # for the integrator's error; near the least gamma the true margin is smaller
# Multiples of the amplitude that takes the linearised loop to the region's edge.
_AMPLITUDES = np.array([0.1, 0.4, -0.4, 0.8, -0.8, 1.5, -1.5, 4, -4])


@dataclass(frozen=True)
class Gain:
    measured: float
    signal: str  # the test that gave it
    state: Array  # where that test then was
    small_signal: float | None  # of the linearisation, if that is strictly stable

    @property
    def metrics(self) -> dict[str, float]:
        small = np.nan if self.small_signal is None else self.small_signal
        return {"measured_gain": self.measured, "small_signal_gain": small}


@dataclass(frozen=True)
class _Test:
    name: str
    direction: Array  # with its amplitude and phase
    frequency: float  # zero for a pulse
    duration: float
    worst_after: bool = False  # whether the computed adversary then takes over


def judge_gain(trial: Trial) -> Outcome:
    gain, gamma = (
        measure_gain(trial.answer, trial.loop, trial.starts, trial.pace, trial.rng),
        trial.game.gamma,
    )
    outcome = Outcome(metrics=gain.metrics)
    above = f"which is above gamma = {gamma:g}."
    mend = f"{trial.richer}. If they were left to it, raise gamma or shrink the region."
    if exceeds(gain.measured, gamma):
        text = f"The gain is {gain.measured:.5g} under {gain.signal}, {above} That is reached at"
        outcome.fail("gain", f"{text} {{}}. {mend}", gain.state[None])
    if exceeds(gain.small_signal, gamma):
        text = f"The gain for small disturbances around {{}} is {gain.small_signal:.5g}"
        outcome.fail("gain", f"{text}, {above} {mend}", 0 * gain.state[None])
    return outcome


def exceeds(gain: float | None, gamma: float) -> bool:
    return gain is not None and not gain <= gamma * (1 + _SLACK)


def measure_gain(
    answer: Answer, loop: Loop, starts: Array, pace: Pace, rng: np.random.Generator
) -> Gain:
    """Of this answer's law in a continuous loop: under fixed tests, and the worst to be found."""
    # Only a linear loop is spared the search. A small dissipation_violation is not enough, since
    # one state's cost can dwarf a breach in another.
    quadratic = answer.problem.game.linear_quadratic and answer.basis.record() == {"degree": 2}
    search = not (quadratic and loop.game.linear_quadratic)
    linear, resonances = Linearised.of(loop), ringing(loop.jacobian).imag
    small_signal, peak = linear.peak(pace, resonances)
    peak, unaided = max(peak, 0.1 * pace.slow), unaided_swings(loop) if search else []
    # A nonlinear resonance moves with the amplitude, so the neighbours of the peak are tried too.
    frequencies = np.unique([0.7 * peak, peak, 1.4 * peak, pace.slow, *resonances[:3]])
    tests = _waves([*map(linear.swing, frequencies), *unaided], pace) + _pulses(linear, pace, peak)
    measured, index, state = _run(loop, pace, tests)
    found = [(measured, tests[index].name, state)]
    if search:
        first, *rest = map(linear.swing, [max(peak, pace.slow), *resonances[:2]])
        found += _searches(loop, pace, [first, *unaided, *rest], rng)
    return Gain(*max(found, key=lambda f: f[0]), small_signal if loop.growth(starts) < 0 else None)


def _searches(
    loop: Loop, pace: Pace, guesses: list[Swing], rng: np.random.Generator
) -> Iterator[tuple[float, str, Array]]:
    """The worst steady state, and the worst orbit near each guess."""
    gain, state, w = steady_gain(loop, rng)
    yield gain, f"a steady disturbance of {', '.join(f'{a:.4g}' for a in w)}", state
    width = loop.game.n + loop.game.p
    if width > MOST:
        return
    wave = 0.9 * np.exp(2j * np.pi * np.arange(NODES) / NODES)[:, None]
    for guess in guesses[: None if width <= FEW else 3]:
        z, w, period = (wave * guess.z).real, (wave * guess.w).real, 2 * np.pi / guess.frequency
        gain, state, period = periodic_gain(loop, pace.stiff, z, w, period)
        yield gain, f"a disturbance of period {period:.3g}", state


def _waves(swings: list[Swing], pace: Pace) -> list[_Test]:
    tests = []
    for frequency, _, w in swings:
        duration = min(20 / pace.slow, 100 / frequency)
        name = f"a sinusoid of {frequency:.3g} rad per unit of time"
        tests += [_Test(name, amplitude * w, frequency, duration) for amplitude in _AMPLITUDES]
    return tests


def _pulses(linear: Linearised, pace: Pace, peak: float) -> list[_Test]:
    def sized(frequency: float, direction: Array) -> Array:
        reach = np.abs(linear.response(np.array([frequency]))[0] @ direction).max()
        return _AMPLITUDES[:, None] * direction / (reach or 1.0)

    tests = []
    strongest = linear.gains(np.array([1e-3 * pace.slow]))[1][0]
    channels = [*np.eye(len(strongest))[:6], *([strongest.real] if len(strongest) > 1 else [])]
    for width in (1 / max(peak, pace.slow), 5 / pace.slow, 25 / pace.slow):
        for channel in channels:
            for pulse in sized(2 / width, channel.astype(complex)):
                tests.append(_Test(f"a pulse of length {width:.3g}", pulse, 0, width))
                tests.append(
                    _Test("a pulse and then the computed worst case", pulse, 0, width, True)
                )
    return tests


def _run(loop: Loop, pace: Pace, tests: list[_Test]) -> tuple[float, int, Array]:
    """The largest gain seen, the test that gave it, and the state there."""
    n, p, (low, high) = loop.game.n, loop.game.p, loop.game.frame.box.T
    duration = np.array([test.duration for test in tests])
    constants = np.array(
        [
            [
                *test.direction.real,
                *test.direction.imag,
                test.frequency,
                test.duration,
                test.worst_after,
            ]
            for test in tests
        ]
    )

    def system(forced: bool, y: Node) -> Node:
        """Of rows [z, time, the output's energy, the disturbance's; the test's constants]."""
        z, time, real, imaginary = y[:n], y[n], y[n + 3 : n + 3 + p], y[n + 3 + p : -3]
        frequency, length, worst_after = y[-3:]
        if forced:
            wave = real * np.sin(frequency * time) + imaginary * np.cos(frequency * time)
            w = where(frequency, wave, real * np.sin(np.pi * time / length) ** 2)
        else:
            w = worst_after * replace(loop, adversary=True).at(z).inputs[-p:]
        return clocked(driven(loop, z, w), join([low - z, z - high]).max())

    def outside(y: Array) -> Array:
        return np.asarray(((y[:, :n] < low) | (y[:, :n] > high)).any(axis=1))

    best = 0.0, 0, np.zeros(n)
    values, chosen = np.zeros((len(tests), n + 3)), np.arange(len(tests))
    # While a test is forced its steps are bounded: from rest, one long step could miss a pulse.
    for forced, horizon, longest in (
        (True, duration, duration / 20),
        (False, 8 / pace.slow, np.inf),
    ):
        flow = integrate(
            Function.of(partial(system, forced), n + 6 + 2 * p),
            np.hstack([values, constants[chosen]]),
            horizon,
            states=n,
            tolerance=1e-5,
            max_rounds=1200,
            longest_step=longest,
            floor=1e-3,
            stiff=pace.stiff,
            clock=True,
            record=True,
        )
        assert flow.paths is not None
        y = flow.paths.values
        counted = ~outside(y) & (y[:, n + 2] > 0)
        squares = np.divide(y[:, n + 1], y[:, n + 2], out=np.zeros(len(y)), where=counted)
        top = int(squares.argmax())
        if squares[top] > best[0]:
            best = float(squares[top]), int(chosen[flow.paths.start[top]]), y[top, :n]
        inside = ~outside(flow.values)
        values, chosen = flow.values[inside], chosen[inside]
        if not len(chosen):
            break
    return float(np.sqrt(best[0])), best[1], best[2]
