"""Checks of the plant on its region, and the control that holds it at rest."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.game import Plant
from kpi.problem.formulas import point_text

# An equilibrium typed to six or seven digits passes; what it leaves over is subtracted.
_TOLERANCE = 1e-6


def corners(region: Array, most: int, rng: np.random.Generator) -> Array:
    """Every corner of a box, or ``most`` of them at random."""
    n = len(region)
    few = 2**n <= most
    upper = np.array([*product((0, 1), repeat=n)]) if few else rng.integers(2, size=(most, n))
    return np.where(upper, region[:, 1], region[:, 0])


def probe_states(region: Array, rest: Array) -> Array:
    """The states at which input is checked. The equilibrium comes first."""
    rng = np.random.default_rng(0)
    inside = rng.uniform(region[:, 0], region[:, 1], (400, len(rest)))
    return np.vstack([rest, corners(region, 64, rng), inside])


def check_finite(plant: Plant, states: Sequence[str], probes: Array) -> None:
    drift, gain = plant.fields(probes)
    finite = np.isfinite(drift) & np.isfinite(gain).all(axis=-1)
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"dynamics.{states[column]}: not finite at {point_text(states, probes[row])}, which "
            "is in the region. Shrink the region, or mend the equation."
        )


def trim(plant: Plant, states: Sequence[str], probes: Array, given: Array) -> Array:
    """The controls at rest: those ``given``, and for each NaN the value that balances the drift."""
    drift, gain = plant.fields(probes)
    gains = gain.reshape(-1, *gain.shape[-2:])[..., : len(given)]
    usual = np.abs(gains).max(axis=0)
    # A gain such as sin(pi) is zero but for round-off, and trims nothing.
    gain = np.where(np.abs(gains[0]) > 1e-9 * usual, gains[0], 0)
    free, control = np.isnan(given), np.nan_to_num(given)
    for last in False, False, True:  # the second solve knows how large the controls are
        size = np.abs(drift).max(axis=0) + np.abs(gain @ control)
        floor = usual.max(axis=1) * 1e-6 * (np.abs(control).max() or 1) + 1e-300
        size = np.where(drift.any(axis=0), size, size + floor)
        left = (drift[0] + gain @ control) / size
        if last or not free.any() or np.abs(left).max() <= 1e-13:
            break
        columns = gain[:, free] / size[:, None]
        lengths = np.linalg.norm(columns, axis=0)
        lengths[lengths == 0] = np.inf
        control[free] -= np.linalg.lstsq(columns / lengths, left, rcond=1e-14)[0] / lengths
    worst = int(np.argmax(np.abs(left)))
    if abs(left[worst]) > _TOLERANCE:
        raise InputError(
            f"equilibrium: {point_text(states, probes[0])} is not an equilibrium. There "
            f"'{states[worst]}' changes at the rate {left[worst] * size[worst]:.4g}"
            f"{', even with the best trim' * bool(free.all())}. Give a state at which "
            "the plant can rest, to seven digits, and leave the controls out to have them trimmed."
            f"{_nearby(plant, states, probes, control, size)}"
        )
    return control


def _nearby(plant: Plant, states: Sequence[str], probes: Array, control: Array, size: Array) -> str:
    """A sentence that gives an equilibrium near the first probe, if the region has one."""
    x, n, m = probes[0], len(states), len(control)
    for _ in range(30):
        drift, gain = plant.fields(x[None])
        gain = gain if gain.ndim == 2 else gain[0]
        inputs = np.r_[control, np.zeros(gain.shape[1] - m)]
        left = (drift[0] + gain @ inputs) / size
        if np.abs(left).max() < 1e-12:
            inside = ((probes.min(axis=0) <= x) & (x <= probes.max(axis=0))).all()
            values = ", ".join(f"{name}: {a:.9g}" for name, a in zip(states, x, strict=True))
            return f" So trimmed, it can rest at {{{values}}}." * bool(inside)
        system = np.hstack([plant.jacobian(x, inputs), gain[:, :m]]) / size[:, None]
        if not np.isfinite(system).all() or not np.isfinite(left).all():
            break
        # Newton's shortest step, in which the controls are far cheaper to move than the states.
        ease = np.r_[np.ptp(probes, axis=0), 1e4 / (np.abs(system[:, n:]).max(axis=0) + 1e-6)]
        step = ease * np.linalg.lstsq(system * ease, left)[0]
        x, control = x - step[:n], control - step[n:]
    return ""
