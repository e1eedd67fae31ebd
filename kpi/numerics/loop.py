"""The plant under a pair of policies: its motion, its time scales, and whether it settles."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.graph import Node, clip, constant, join
from kpi.numerics.integrator import Flow, Paths, integrate
from kpi.numerics.riccati import LinearDesign
from kpi.numerics.stepping import MANY

SETTLED = 1e-3  # a state this near the equilibrium, as a share of the region, has settled
_ESCAPED = 1e6  # times the region
_STILL = 1e-4  # a speed, over the loop's slow rate, at which a plant with dry friction has stuck
BAND = 0.5  # stuck within this share of the region, it has settled as well as friction allows


class Motion(NamedTuple):
    """Nodes, or a row for each state."""

    velocity: Any
    inputs: Any
    running_cost: Any  # q + u'Ru - gamma^2 w'w
    slope: Any
    gain: Any  # as rows, (rows, n, inputs)
    free: Any  # the inputs before limits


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

    @property
    def paths(self) -> Paths:
        assert self.flow.paths is not None, "the rollout was not recorded"
        return self.flow.paths


@dataclass(frozen=True, eq=False)
class Loop:
    """Both players reply to a value function with the gradient ``slope``.

    ``control`` takes the controller's place, and without ``adversary`` the disturbance is zero.
    A ``true`` loop has the user's own plant and cost, and not those that the solvers see.
    """

    game: Game
    slope: Function
    control: Function | None = None
    adversary: bool = False
    true: bool = False

    def at(self, z: Node, disturbance: Node | None = None) -> Motion:
        """The loop's graph. A ``disturbance`` takes the adversary's place."""
        game, z = self.game, self.game.frame.wrap(z)
        slope = self.slope(z)
        if disturbance is None and not self.adversary:
            disturbance = constant(np.zeros(game.p))
        inputs, free = (
            join(
                [
                    reply[: game.m] if self.control is None else self.control(z),
                    reply[game.m :] if disturbance is None else disturbance,
                ]
            )
            for reply in game.reply(z, slope)
        )
        velocity = (game.true_velocity if self.true else game.velocity)(z, inputs)
        cost = (game.true_cost if self.true else game.running_cost)(z, inputs)
        return Motion(velocity, inputs, cost, slope, game.gain(z, inputs), free)

    @cached_property
    def controls(self) -> Function:
        """As deviations from trim."""
        return Function.of(lambda z: self.at(z).inputs[: self.game.m], self.game.n)

    @cached_property
    def inputs(self) -> Function:
        return Function.of(lambda z: self.at(z).inputs, self.game.n)

    @cached_property
    def _motion(self) -> Function:
        return Function.of(lambda z: tuple(self.at(z)), self.game.n)

    def motion(self, z: Array) -> Motion:
        velocity, inputs, cost, slope, gain, free = self._motion.compiled(z)
        gain = gain.reshape(len(z), inputs.shape[1], self.game.n).mT
        return Motion(velocity, inputs, cost[:, 0], slope, gain, free)

    @cached_property
    def _system(self) -> Function:
        """Of rows [z, cost, integral of the residual; radius, budget, fence, least speed]."""
        n = self.game.n

        def system(y: Node) -> Node:
            motion, size = self.at(y[:n]), abs(self.game.frame.wrap(y[:n]))
            residual = motion.running_cost + motion.slope @ motion.velocity
            ends = join([y[n + 2] - size.max(), abs(y[n]) - y[n + 3], size - y[n + 4 : -1]])
            if self._sticks:
                ends = join([ends, y[-1] - self._sliding(y[:n])])
            return join([motion.velocity, motion.running_cost, residual, ends.max()])

        return Function.of(system, 2 * n + 5)

    @cached_property
    def jacobian(self) -> Array:
        """Of the velocity at the equilibrium."""
        return self._differences("velocity")

    @cached_property
    def control_gains(self) -> Array:
        """The derivative of the controls at the equilibrium, (m, n)."""
        return self._differences("inputs")[: self.game.m]

    def _differences(self, part: str, step: float = 1e-6) -> Array:
        """The slopes at the equilibrium of a part of the motion."""
        moves = step * np.eye(self.game.n)
        with np.errstate(all="ignore"):
            ahead, behind = np.split(getattr(self.motion(np.vstack([moves, -moves])), part), 2)
            return np.nan_to_num((ahead - behind).T / (2 * step))

    def growth(self, starts: Array) -> float:
        """The fastest growth rate near the equilibrium; zero where only simulation can tell."""
        roots = np.linalg.eigvals(self.jacobian)
        rate = float(roots.real.max())
        if abs(rate) > 1e-7 * np.abs(roots).max() and abs(rate) > 1e-7 * self._speed(starts):
            return rate
        # A slow decay beside a very fast one is told from an error by not moving with the step.
        if rate < -1e-14 * np.abs(roots).max():
            again = np.linalg.eigvals(self._differences("velocity", 3.3e-6)).real.max()
            return rate if abs(again - rate) < -0.01 * rate else 0.0
        return 0.0

    def _speed(self, starts: Array) -> float:
        """A rate that is slow among those at which these states move."""
        with np.errstate(all="ignore"):
            speed = np.abs(self.motion(starts).velocity).max(axis=1) / np.abs(starts).max(axis=1)
        speed = np.sort(speed[np.isfinite(speed) & (speed > 0)])
        return float(speed[len(speed) // 5]) if len(speed) else 1.0

    def pace(self, starts: Array) -> Pace:
        roots = np.linalg.eigvals(self.jacobian)
        speed, growth = self._speed(starts), self.growth(starts)
        fast = max(float(np.abs(roots).max()), speed)
        if growth == 0:
            return Pace(speed, fast, False, 0, 0).lingering()
        slow = min(abs(growth), speed)
        stiff = bool(-roots.real.min() > 400 * abs(growth))
        ratio = np.abs(roots.imag if stiff else roots).max() / slow
        least = 4000 if stiff and self.game.n > MANY else 1000  # a W-method takes shorter steps
        return Pace(slow, fast, stiff, 150 / slow, int(min(least + 40 * ratio, 20_000)))

    @property
    def _sticks(self) -> bool:
        return self.true and self.game.friction is not None

    @cached_property
    def _sliding(self) -> Function:
        friction, wrap = self.game.friction, self.game.frame.wrap
        assert friction is not None
        return Function.of(lambda z: friction.speed(wrap(z), self.at(z).inputs), self.game.n)

    def stuck(self, z: Array, pace: Pace) -> NDArray[np.bool_]:
        """Where the plant stands still, held by a contact that holds it at rest too."""
        friction = self.game.friction
        assert friction is not None
        with np.errstate(all="ignore"):
            still = self._sliding.compiled(z)[:, 0] <= _STILL * pace.slow
            return still & friction.holds(z)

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
        horizon: float | Array | None = None,
        longest_step: float | Array = np.inf,
        record: bool = False,
    ) -> Rollout:
        """Simulate each start until it is within ``radius``, has spent its ``budget``, or has a
        state past the ``fence``.
        """
        n, frame = self.game.n, self.game.frame
        rows = np.zeros((len(starts), 2 * n + 5))
        rows[:, :n], rows[:, n + 2], rows[:, n + 3] = frame.wrap(starts), radius, budget
        rows[:, n + 4 : -1], rows[:, -1] = fence, _STILL * pace.slow * np.greater(radius, 0)
        flow = integrate(
            self._system,
            rows,
            pace.horizon if horizon is None else horizon,
            states=n,
            tolerance=tolerance,
            max_rounds=max_rounds or pace.rounds,
            longest_step=longest_step,
            periods=frame.periods,
            stiff=pace.stiff or self._sticks,
            record=record,
        )
        distance = np.abs(flow.values[:, :n]).max(axis=1)
        settled = distance < radius
        if self._sticks:
            settled |= self.stuck(flow.values[:, :n], pace) & (distance < BAND)
        cost = np.where(settled, flow.values[:, n], np.inf)
        return Rollout(settled, cost, flow)


def linear_loop(game: Game, design: LinearDesign, adversary: bool = False) -> Loop:
    """The linear design: constant gains, held within the limits."""
    control = Function.of(lambda z: clip(design.K[: game.m] @ z, game.low, game.high), game.n)
    return Loop(game, design.slope, control, adversary)


def on_paths(loop: Loop, starts: Array, pace: Pace, count: int, rng: np.random.Generator) -> Array:
    """States that the loop passes through, before it is near rest or far outside the region."""
    radius = 0.1 * np.abs(starts).max(axis=1)
    paths = loop.rollout(starts, pace, 1e-4, radius=radius, fence=3, record=True).paths
    return rng.choice(paths.values[:, : loop.game.n], count)


def negative(value: Array, z: Array) -> NDArray[np.bool_]:
    """Where V is below zero by more than a fit's error along a direction in which it is flat.

    Near rest that error does not vanish with the state, so the allowance has a floor.
    """
    return ~(value >= -value.max() * (1e-6 + 1e-5 * np.abs(z).max(axis=1) ** 2))
