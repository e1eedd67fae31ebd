"""The game as the solver sees it, with both players' best replies derived in one place.

The state is z = (x - equilibrium) / scale, so the region lies in [-1, 1] whatever its units.
The inputs are the controls' deviations from trim, then the disturbances.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kpi.numerics.arrays import Array, RowFunction, dots, rms, times
from kpi.problem.plant import Plant, pull, push
from kpi.problem.weights import StateCost


@dataclass(frozen=True, eq=False)
class Frame:
    """The change between the user's states x and the scaled states z."""

    rest: Array
    region: Array  # (n, 2), in the user's units

    @cached_property
    def scale(self) -> Array:
        return np.abs(self.region - self.rest[:, None]).max(axis=1)

    @cached_property
    def box(self) -> Array:
        return self.to_scaled(self.region.T).T

    def to_scaled(self, x: Array) -> Array:
        return (x - self.rest) / self.scale

    def to_user(self, z: Array) -> Array:
        return self.rest + z * self.scale


class Linearisation(NamedTuple):
    A: Array
    B: Array  # of the controls
    H: Array  # of the disturbances; no columns if gamma is infinite
    Q: Array


class Game:
    def __init__(
        self,
        frame: Frame,
        plant: Plant,
        trim: Array,
        cost: StateCost,
        control_weight: Array,
        gamma: float,
        limits: Array,
    ) -> None:
        self.frame, self.plant, self.trim, self.cost, self.gamma = frame, plant, trim, cost, gamma
        self.control_weight = control_weight
        self.low, self.high = (limits - trim[:, None]).T
        self.limited = bool(np.isfinite(limits).any())
        self.coupled = self.limited and np.count_nonzero(control_weight) > len(trim)
        self._trimmed = bool(trim.any())

        drift, gain = plant.fields(frame.rest[None])
        gain = gain if gain.ndim == 2 else gain[0]
        self.n, self.m = len(frame.rest), len(trim)
        self.p = gain.shape[1] - self.m if np.isfinite(gamma) else 0
        self.offset = drift[0] + gain[:, : self.m] @ trim  # what the trim leaves of x' at rest
        # The running cost is q + a'Wa for the inputs a, and the best replies are -W^-1 K V / 2.
        self.weight = np.diag(np.r_[np.zeros(self.m), np.full(self.p, -(gamma**2))])
        self.weight[: self.m, : self.m] = control_weight
        self.price = np.sign(np.diag(self.weight))[:, None] * self.weight  # both count as effort
        self._reply = -np.linalg.inv(self.weight) / 2

        scale = frame.scale
        jacobian = plant.jacobian(frame.rest, np.r_[trim, np.zeros(gain.shape[1] - self.m)])
        gain = gain / scale[:, None]
        self.linearisation = Linearisation(
            jacobian * scale / scale[:, None],
            gain[:, : self.m],
            gain[:, self.m : self.m + self.p],
            cost.weight * np.outer(scale, scale),
        )

    @property
    def linear_quadratic(self) -> bool:
        return self.plant.linear and self.cost.quadratic and not self.limited

    def fields(self, z: Array) -> tuple[Array, Array]:
        """The drift under the trim control, and the gain of the inputs."""
        return self.scaled_fields(*self.plant.fields(self.frame.to_user(z)))

    def scaled_fields(self, drift: Array, gain: Array) -> tuple[Array, Array]:
        """The same from the plant's own f and [g h]."""
        if self._trimmed:
            drift = drift + gain[..., : self.m] @ self.trim
        scale = self.frame.scale
        return (drift - self.offset) / scale, gain[..., : self.m + self.p] / scale[:, None]

    def state_cost(self, z: Array) -> Array:
        return self.cost.values(self.frame.to_user(z))

    def input_cost(self, inputs: Array) -> Array:
        """u'Ru - gamma^2 w'w."""
        return dots(times(inputs, self.weight), inputs)

    def free_inputs(self, gain: Array, slope: Array) -> Array:
        """Both players' best replies to a value function with this gradient, limits apart."""
        return times(pull(gain, slope), self._reply)

    def best_inputs(self, gain: Array, slope: Array) -> Array:
        inputs = self.free_inputs(gain, slope)
        if self.limited:
            inputs[:, : self.m] = self.within_limits(inputs[:, : self.m])
        return inputs

    def within_limits(self, control: Array) -> Array:
        """The nearest allowed control, as measured by R. That one minimises the Hamiltonian."""
        if self.coupled:
            return _nearest_in_box(control, self.control_weight, self.low, self.high)
        return np.minimum(np.maximum(control, self.low), self.high)

    def isaacs(self, z: Array, slope: Array) -> Array:
        """The left side of the Isaacs equation, which is zero for the true value function."""
        drift, gain = self.fields(z)
        inputs = self.best_inputs(gain, slope)
        velocity = drift + push(gain, inputs)
        return dots(slope, velocity) + self.state_cost(z) + self.input_cost(inputs)

    def residual(self, z: Array, slope: RowFunction) -> float:
        """The RMS of the Isaacs equation over the RMS of q."""
        residual = rms(self.isaacs(z, slope(z))) / (rms(self.state_cost(z)) or 1.0)
        return residual if residual < 1e300 else 1e300


def _nearest_in_box(target: Array, weight: Array, low: Array, high: Array) -> Array:
    """Minimise (u - target)'R(u - target) on a box, for each row, by Murty's pivoting.

    Each control is free or held at a limit. The first that is wrongly so changes, which ends
    after finitely many steps for any positive definite R.
    """
    m = len(weight)
    best = np.clip(target, low, high)
    rows = np.flatnonzero((best != target).any(axis=1) & np.isfinite(target).all(axis=1))
    side = np.sign(target - best)[rows]  # -1 at the low limit, +1 at the high one, 0 free
    for _ in range(10 * m * m):
        if not len(rows):
            break
        held = side != 0
        system = np.where(held[:, :, None], np.eye(m), weight)
        right = np.where(held, np.where(side < 0, low, high), target[rows] @ weight)
        u = np.linalg.solve(system, right[:, :, None])[:, :, 0]
        best[rows] = np.clip(u, low, high)
        outside = np.sign(u - best[rows])
        wrong = np.where(held, side * ((u - target[rows]) @ weight) > 0, outside != 0)
        first = np.arange(len(rows)), wrong.argmax(axis=1)
        side[first] = np.where(held[first], 0, outside[first])
        again = wrong.any(axis=1)
        rows, side = rows[again], side[again]
    return best
