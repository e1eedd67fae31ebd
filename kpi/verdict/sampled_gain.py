"""A game's gain on the sampled loop, with its delay and its observer, and with no noise."""

from itertools import product

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, where
from kpi.numerics.loop import Loop, Pace
from kpi.rig.loop import RigLoop
from kpi.rig.response import FrequencyResponse
from kpi.verdict.gain import Gain
from kpi.verdict.linearised import unaided_swings
from kpi.verdict.steady import steady_gain

# Multiples of the amplitude that takes the linearised loop to the region's edge.
_AMPLITUDES = 0.1, 0.4, -0.8, 0.8, 1.5, -1.5, 4
_SHAPES = "a sinusoid", "a square wave", "a pulse and then the computed worst case"
# How far amplitude and frequency then move around the worst tests, as logarithms.
_ZOOMS = 0.5, 0.15
_WORST = 3
_SECONDS = 1  # of work for each round of tests
_TIME_CONSTANTS = 40  # for which a test runs


def sampled_gain(loop: RigLoop, ideal: Loop, pace: Pace, rng: np.random.Generator) -> Gain:
    """The largest seen from rest while the state was in the region, and that near rest."""
    game, p, response = loop.game, loop.game.p, FrequencyResponse(loop)
    peak, decay = response.peak(), -loop.growth(loop.timing)
    top, slow = max(peak.frequency, 0.1 * pace.slow), pace.slow
    frequencies = np.r_[0.7 * top, top, 1.4 * top, 0.1 * slow, slow, response.resonances()[:3]]
    waves = [response.at(frequency)[1:] for frequency in np.unique(frequencies)]
    waves += [(swing.frequency, swing.w) for swing in unaided_swings(ideal)]
    # A test is [the disturbance's phasor, real and imaginary; its frequency; its shape].
    rows = [
        [*(amplitude * w).real, *(amplitude * w).imag, frequency, shape]
        for (frequency, w), shape, amplitude in product(waves, range(len(_SHAPES)), _AMPLITUDES)
    ]
    steady = steady_gain(ideal, rng)[2]
    tests = np.array(rows + [[*0 * steady, *size * steady, 0, 0] for size in (0.7, 0.9, 1, 1.1)])

    def drive(z: Node, time: Node, test: Node) -> Node:
        phase, shape, real, imaginary = test[-2] * time, test[-1], test[:p], test[p : 2 * p]
        wave = real * np.sin(phase) + imaginary * np.cos(phase)
        square = real * np.tanh(8 * np.sin(phase)) + imaginary * np.tanh(8 * np.cos(phase))
        worst = game.reply(z, ideal.slope(z))[0][game.m :]
        return where(shape - 1.5, where(phase - np.pi, worst, wave), where(shape, square, wave))

    disturbance = Function.of(drive, game.n, 1, 2 * p + 2)
    driven = RigLoop(loop.step, loop.plant, game.frame.box, disturbance)

    def gains(tests: Array) -> Array:
        runs = driven.run(
            np.zeros((len(tests), game.n)),
            _TIME_CONSTANTS / np.clip(decay, slow / 10, slow),
            max(driven.rounds_in(_SECONDS, len(tests)), 1000),
            memory=loop.step.at_rest,
            constants=tests,
        )
        return np.nan_to_num(runs.gain)

    seen = gains(tests)
    for zoom in () if game.linear_quadratic else _ZOOMS:
        moves = product(np.linspace(-zoom, zoom, 7), (-zoom, 0, zoom))
        factors = np.exp([[*[amplitude] * 2 * p, frequency, 0] for amplitude, frequency in moves])
        tests = np.vstack([test * factors for test in tests[np.argsort(-seen)[:_WORST]]])
        seen = gains(tests)
    frequency, shape = tests[seen.argmax(), -2:]
    signal = f"{_SHAPES[int(shape)]}, at {frequency:.3g} rad per unit of time"
    small = peak.gain if decay > 1e-7 * pace.fast else None
    return Gain(
        seen.max(), signal if frequency else "a steady disturbance", np.zeros(game.n), small
    )
