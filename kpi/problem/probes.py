"""The states and inputs at which a problem is checked."""

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.points import corners

_COUNT = 400
_BEYOND = 1, 3, 30  # multiples of the region
_STIRRED = 0.01  # of its scale, by which a state that is at rest in every start is moved


def probe_states(region: Array, rest: Array, starts: Array | None = None) -> Array:
    """The equilibrium, then states of the region, or else the starts and states on their way.

    Every state varies among them.
    """
    rng = np.random.default_rng(0)
    if starts is not None:
        chosen = starts[rng.integers(len(starts), size=_COUNT)]
        away = rng.random((_COUNT, 1)) * (chosen - rest)
        scale = np.minimum(np.ptp(region, axis=1) / 2, np.where(rest, np.abs(rest), np.inf))
        away += _STIRRED * scale * (starts == rest).all(axis=0) * rng.uniform(-1, 1, away.shape)
        return np.vstack([rest, starts, np.clip(rest + away, *region.T)])
    inside = rng.uniform(region[:, 0], region[:, 1], (_COUNT, len(rest)))
    return np.vstack([rest, corners(region, 64, rng), inside])


def and_beyond(probes: Array) -> Array:
    """Paths leave the region, so these are the probes and then the same farther from the first."""
    return np.vstack([probes[0] + k * (probes - probes[0]) for k in _BEYOND])


def probe_inputs(limits: Array, count: int, decades: float = 2) -> Array:
    """Evenly between two limits. An input with an open end takes many orders of magnitude."""
    rng, (low, high) = np.random.default_rng(1), limits.T
    even, sizes, signs = rng.uniform(-1, 1, (3, count, len(limits)))
    far = 10 ** (decades * sizes)
    with np.errstate(invalid="ignore"):
        choices = [(low + high + even * (high - low)) / 2, low + far, high - far]
    closed = np.isfinite(limits).T
    return np.select([closed.all(axis=0), *closed], choices, np.sign(signs) * far)
