"""The plant under a pair of policies: its motion, its time scales, and whether it settles."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.arrays import Array, RowFunction, dots, times
from kpi.numerics.game import Game
from kpi.numerics.integrator import Flow, Rows, integrate
from kpi.numerics.riccati import LinearDesign
from kpi.problem.plant import push

SETTLED = 1e-3  # a state this near the equilibrium, as a share of the region, has settled
_ESCAPED = 1e6


class Motion(NamedTuple):
    velocity: Array
    inputs: Array
    running_cost: Array  # q + u'Ru - gamma^2 w'w
    slope: Array
    gain: Array


@dataclass(frozen=True)
class Pace:
    """Time scales of a closed loop, from its linearisation and from its speed far away."""

    slow: float  # rates
    fast: float
    stiff: bool
    horizon: float
    rounds: int  # of the integrator, after which a start is given up

    def lingering(self) -> "Pace":
        """For a decay slower than any exponential, which takes ever longer steps."""
        return Pace(self.slow, self.fast, True, 1e8 / self.slow, 2000)


@dataclass(frozen=True)
class Rollout:
    settled: NDArray[np.bool_]
    cost: Array  # the integral of the running cost; infinite for a start that does not settle
    flow: Flow  # of the states, then that integral, then the integral of the residual
    reach: Array  # the largest scaled state on the way


@dataclass(frozen=True)
class Loop:
    """Both players reply to a value function with the gradient ``slope``.

    ``control`` takes the controller's place, and without ``adversary`` the disturbance is zero.
    """

    game: Game
    slope: RowFunction
    control: RowFunction | None = None
    adversary: bool = False

    def inputs(self, z: Array, gain: Array, slope: Array) -> Array:
        game = self.game
        inputs = game.best_inputs(gain, slope)
        if self.control is not None:
            inputs[:, : game.m] = self.control(z)
        if game.p and not self.adversary:
            inputs[:, game.m :] = 0
        return inputs

    def controls(self, z: Array) -> Array:
        return self.inputs(z, self.game.fields(z)[1], self.slope(z))[:, : self.game.m]

    def motion(self, z: Array) -> Motion:
        game = self.game
        x = game.frame.to_user(z)
        drift, gain = game.scaled_fields(*game.plant.fields(x))
        slope = self.slope(z)
        inputs = self.inputs(z, gain, slope)
        drift += push(gain, inputs)
        return Motion(drift, inputs, game.cost.values(x) + game.input_cost(inputs), slope, gain)

    def rates(self, y: Array, rows: Rows | None = None) -> Array:
        """The velocity, the running cost and the residual of the evaluation equation."""
        n = self.game.n
        motion = self.motion(y[:, :n])
        rates = np.empty((n + 2, len(y)))
        rates[:n], rates[n] = motion.velocity.T, motion.running_cost
        rates[n + 1] = motion.running_cost + dots(motion.slope, motion.velocity)
        return rates.T

    @cached_property
    def jacobian(self) -> Array:
        """Of the velocity at the equilibrium."""
        n, step = self.game.n, 1e-6
        with np.errstate(all="ignore"):
            velocity = self.motion(step * np.vstack([np.eye(n), -np.eye(n)])).velocity
        return np.nan_to_num((velocity[:n] - velocity[n:]).T / (2 * step))

    @cached_property
    def control_gains(self) -> Array:
        """The derivative of the controls at the equilibrium, (m, n)."""
        moves = 1e-6 * np.eye(self.game.n)
        return (self.controls(moves) - self.controls(-moves)).T / 2e-6

    def growth(self, starts: Array) -> float:
        """The fastest growth rate near the equilibrium; zero where only simulation can tell."""
        roots = np.linalg.eigvals(self.jacobian)
        rate = float(roots.real.max())
        if abs(rate) > 1e-7 * np.abs(roots).max() and abs(rate) > 1e-7 * self._speed(starts):
            return rate
        return 0.0

    def _speed(self, starts: Array) -> float:
        """A rate that is slow among those at which these states move."""
        with np.errstate(all="ignore"):
            speed = np.abs(self.motion(starts).velocity).max(axis=1) / np.abs(starts).max(axis=1)
        speed = np.sort(speed[np.isfinite(speed) & (speed > 0)])
        return float(speed[len(speed) // 5]) if len(speed) else 1.0

    def pace(self, starts: Array) -> Pace:
        roots, speed, growth = (
            np.linalg.eigvals(self.jacobian),
            self._speed(starts),
            self.growth(starts),
        )
        fast = max(float(np.abs(roots).max()), speed)
        if growth == 0:
            return Pace(speed, fast, False, 0, 0).lingering()
        slow = min(abs(growth), speed)
        stiff = bool(-roots.real.min() > 400 * abs(growth))
        ratio = np.abs(roots.imag if stiff else roots).max() / slow
        return Pace(slow, fast, stiff, 150 / slow, int(min(1000 + 40 * ratio, 20_000)))

    def rollout(
        self,
        starts: Array,
        pace: Pace,
        tolerance: float = 1e-6,
        *,
        max_rounds: int | None = None,
        radius: float | Array = SETTLED,
        budget: float | Array = np.inf,
        fence: float | Array = _ESCAPED,
        record: bool = False,
    ) -> Rollout:
        """Simulate each start until it is within ``radius``, has spent its ``budget``, or has a
        state past the ``fence``.
        """
        n, count = self.game.n, len(starts)
        radius, budget = np.broadcast_to(radius, count), np.broadcast_to(budget, count)
        reach = np.zeros(count)

        def stop(y: Array, rows: Rows) -> NDArray[np.bool_]:
            size = np.abs(y[:, :n])
            largest = size.max(axis=1)
            reach[rows] = np.maximum(reach[rows], largest)
            lost = (size > fence).any(axis=1) | (np.abs(y[:, n]) > budget[rows])
            return (largest < radius[rows]) | lost

        flow = integrate(
            self.rates,
            np.hstack([starts, np.zeros((count, 2))]),
            pace.horizon,
            states=n,
            tolerance=tolerance,
            max_rounds=max_rounds or pace.rounds,
            stop=stop,
            stiff=pace.stiff,
            record=record,
        )
        settled = np.abs(flow.values[:, :n]).max(axis=1) < radius
        return Rollout(settled, np.where(settled, flow.values[:, n], np.inf), flow, reach)


def linear_loop(game: Game, design: LinearDesign, adversary: bool = False) -> Loop:
    """The linear design: constant gains, held within the limits."""
    gains = design.K[: game.m].T

    def control(z: Array) -> Array:
        return np.minimum(np.maximum(times(z, gains), game.low), game.high)

    return Loop(game, design.slope, control, adversary)


def negative(value: Array, z: Array) -> NDArray[np.bool_]:
    """Where V is below zero by more than a fit's error along a direction in which it is flat."""
    return ~(value >= -1e-5 * value.max() * np.abs(z).max(axis=1) ** 2)
