"""The game as the solver sees it, with both players' best replies derived in one place.

The state is z = (x - equilibrium) / scale, so the region lies in [-1, 1] whatever its units.
The inputs are the controls' deviations from trim, then the disturbances.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from kpi.numerics.arrays import Array, dots, pull, rms, times
from kpi.numerics.box import NearestInBox
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, call, clip, constant, join, variable


class Plant(Protocol):
    linear: bool
    rate: Function  # x', from the states and from the controls followed by the disturbances

    def fields(self, x: Array) -> tuple[Array, Array]:
        """The drift f, (rows, n), and the gain [g h], (rows, n, inputs).

        A gain that is the same at every state comes as one (n, inputs) matrix.
        """

    def jacobian(self, x: Array, inputs: Array) -> Array:
        """The derivative of x' by x at one state, with the inputs held."""


@dataclass(frozen=True)
class StateCost:
    function: Function  # q
    weight: Array  # Q: half the Hessian of q at the equilibrium
    quadratic: bool  # whether Q says it all
    form: object  # what q is made from; equal costs have equal reprs

    def values(self, x: Array) -> Array:
        return self.function(x)[:, 0]


@dataclass(frozen=True, eq=False)
class Frame:
    """The change between the user's states x and the scaled states z."""

    rest: Array
    region: Array  # (n, 2), in the user's units
    angles: tuple[int, ...] = ()  # the states that wrap

    @cached_property
    def scale(self) -> Array:
        return np.abs(self.region - self.rest[:, None]).max(axis=1)

    @cached_property
    def box(self) -> Array:
        return self.to_scaled(self.region.T).T

    @cached_property
    def periods(self) -> Array:
        """Of each scaled state; zero for one that does not wrap."""
        return np.isin(np.arange(len(self.rest)), self.angles) * 2 * np.pi / self.scale

    def wrap(self, z: Any) -> Any:
        """Each angle within half a turn of the equilibrium. These three take nodes too."""
        if not self.angles:
            return z
        turns = np.divide(1, self.periods, out=np.zeros(len(self.rest)), where=self.periods > 0)
        return z - self.periods * np.floor(z * turns + 0.5)

    def to_scaled(self, x: Any) -> Any:
        return (x - self.rest) / self.scale

    def to_user(self, z: Any) -> Any:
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
        slopes = plant.jacobian(frame.rest, np.r_[trim, np.zeros(gain.shape[1] - self.m)])
        gain = gain / scale[:, None]
        self.linearisation = Linearisation(
            slopes * scale / scale[:, None],
            gain[:, : self.m],
            gain[:, self.m : self.m + self.p],
            cost.weight * np.outer(scale, scale),
        )

    @cached_property
    def velocity(self) -> Function:
        """z', from z and the inputs."""

        def velocity(z: Node, inputs: Node) -> Node:
            idle = np.zeros(self.plant.rate.inputs[1].size - inputs.size)
            given = join([self.trim + inputs[: self.m], inputs[self.m :], idle])
            return (self.plant.rate(self.frame.to_user(z), given) - self.offset) / self.frame.scale

        return Function.of(velocity, self.n, self.m + self.p)

    @cached_property
    def running_cost(self) -> Function:
        """q + u'Ru - gamma^2 w'w, from z and the inputs."""
        return Function.of(
            lambda z, a: self.cost.function(self.frame.to_user(z)) + a @ self.weight @ a,
            self.n,
            self.m + self.p,
        )

    @cached_property
    def gain(self) -> Function:
        """The derivative of z' by the inputs, from z and the inputs: n entries for each input."""
        z, inputs = self.velocity.inputs
        slope = variable(self.n)
        return Function(
            [z, inputs], jacobian(gradient(self.velocity.outputs[0], inputs, slope), slope)
        )

    @cached_property
    def reply(self) -> Function:
        """From z and the gradient of V, to both players' best inputs and the same before limits."""

        def reply(z: Node, slope: Node) -> tuple[Node, Node]:
            inputs = variable(self.m + self.p)
            pulled = Function([z, inputs], gradient(self.velocity(z, inputs), inputs, slope))
            free = pulled(z, constant(np.zeros(inputs.size))) @ self._reply
            return join([self.within_limits(free[: self.m]), free[self.m :]]), free

        return Function.of(reply, self.n, self.n)

    @cached_property
    def hamiltonian(self) -> Function:
        """The left side of the Isaacs equation, from z and the gradient of V."""

        def hamiltonian(z: Node, slope: Node) -> Node:
            inputs = self.reply(z, slope)[0]
            return self.running_cost(z, inputs) + slope @ self.velocity(z, inputs)

        return Function.of(hamiltonian, self.n, self.n)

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

    def within_limits(self, control: Any) -> Any:
        """The nearest allowed control, as measured by R. That one minimises the Hamiltonian."""
        if not self.coupled:
            return clip(control, self.low, self.high)
        nearest = NearestInBox(self.control_weight, self.low, self.high)
        return call(nearest, control, self.m) if isinstance(control, Node) else nearest(control)

    def isaacs(self, z: Array, slope: Array) -> Array:
        """The left side of the Isaacs equation, which is zero for the true value function."""
        return self.hamiltonian(z, slope)[:, 0]

    def residual(self, z: Array, slope: Function) -> float:
        """The RMS of the Isaacs equation over the RMS of q."""
        residual = rms(self.isaacs(z, slope(z))) / (rms(self.state_cost(z)) or 1.0)
        return residual if residual < 1e300 else 1e300
