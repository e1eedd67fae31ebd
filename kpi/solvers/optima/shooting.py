"""The open-loop problem in discrete time: inputs held over each step, and z'Pz at the end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpi.numerics.arrays import Array, dots
from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.graph import Node, join
from kpi.numerics.riccati import LinearDesign
from kpi.numerics.stepping import Modes, Tableau, step
from kpi.solvers.optima.batch import Batch

CONVERGED = 1e-5  # the share of the cost that a further iteration may still promise
_STIFF = 30  # times the slowest rate of the linear design; faster modes are taken implicitly


@dataclass
class Plans(Batch):
    """A row for each start. Angles are not wrapped, so that a path has no jumps."""

    steps: Array  # (rows, steps): their lengths
    z: Array  # (rows, steps + 1, n)
    inputs: Array  # (rows, steps, controls and disturbances)
    to_go: Array  # (rows, steps + 1): the cost from each point on

    @property
    def cost(self) -> Array:
        return np.where(np.isfinite(self.to_go[:, 0]), self.to_go[:, 0], np.inf)

    def __neg__(self) -> "Plans":
        return Plans(self.steps, -self.z, -self.inputs, self.to_go)

    def keep_better(self, rows: Array, other: "Plans") -> None:
        better = other.cost < self.cost[rows]
        self[rows[better]] = other[better]

    def halved(self) -> "Plans":
        """A guess with steps half as long."""
        z = self.z.repeat(2, axis=1)
        steps, inputs = self.steps.repeat(2, axis=1) / 2, self.inputs.repeat(2, axis=1)
        return Plans(steps, (z[:, :-1] + z[:, 1:]) / 2, inputs, self.to_go.repeat(2, axis=1)[:, 1:])


class Shooting(ABC):
    """Minimises over the controls of many plans at once, with their disturbances as they are."""

    TABLEAU: Tableau
    STEPS: int  # of a plan, unless the plant needs more

    def __init__(self, game: Game, design: LinearDesign) -> None:
        self.game, self.design, self.count = game, design, self.STEPS
        self.spent = 0.0  # about the seconds taken so far, counted and not measured
        A, B = game.linearisation[:2]
        self.slow = float(-np.linalg.eigvals(A + B @ design.K[: game.m]).real.max())
        self.slow = max(self.slow, 1e-3 * float(np.median(np.abs(np.linalg.eigvals(A)))), 1e-12)
        self._modes = Modes.of(A, _STIFF * self.slow)
        self.price = 2 * game.weight  # the running cost's Hessian by the inputs, at rest

    @abstractmethod
    def follow(self, guess: Plans, starts: Array) -> Plans:
        """Track a guess, which need not obey the plant, from these starts."""

    @abstractmethod
    def improve(self, plans: Plans, iterations: int, ending: float = 1.0) -> Plans:
        """``ending`` scales the final cost while the search lasts."""

    @abstractmethod
    def slopes(self, plans: Plans) -> tuple[Array, Array | None]:
        """The cost's gradient at the start of each step, and its Hessian if that is known."""

    def advance(self, z: Node, inputs: Node, h: Node) -> Node:
        """The next state, and the cost of the step."""
        game = self.game

        def rate(z: Node) -> Node:
            z = game.frame.wrap(z)
            return join([game.velocity(z, inputs), game.running_cost(z, inputs)])

        return join(step(rate, z, h, self._modes, self.TABLEAU))

    def scan(self, function: Function, first: Array, *given: Array, back: bool = False) -> Array:
        from kpi.numerics.compiled.scanning import scan

        rows, steps = given[0].shape[:2]
        program = function.compiled
        self.spent += (rows + program.width) * steps * program.work
        inputs = np.concatenate([np.atleast_3d(part) for part in given], axis=2)
        return scan(program, first, inputs, back)

    def plans(self, starts: Array, steps: Array, results: Array, ending: float = 1.0) -> Plans:
        """From a scan whose results are the next state, the step's cost and the inputs."""
        n = self.game.n
        z = np.concatenate([starts[:, None], results[..., :n]], axis=1)
        costs = np.column_stack([results[..., n], ending * self.final(z[:, -1])[0]])
        return Plans(steps, z, results[..., n + 1 :], costs[:, ::-1].cumsum(axis=1)[:, ::-1])

    def blindly(self, starts: Array, steps: Array, inputs: Array, ending: float = 1.0) -> Plans:
        """Apply inputs with no feedback."""
        return self.plans(starts, steps, self.scan(self._blind, starts, steps, inputs), ending)

    @cached_property
    def _blind(self) -> Function:
        n, inputs = self.game.n, self.game.m + self.game.p
        return Function.of(lambda z, h, a: join([self.advance(z, a, h), a]), n, 1, inputs)

    def step_errors(self, plans: Plans) -> Array:
        """How far each step ends from two steps of half its length."""
        nothing = np.zeros((len(plans), 0))
        given = plans.z[:, :-1], plans.z[:, 1:], plans.inputs, plans.steps
        return self.scan(self._halves, nothing, *given)[..., 0]

    @cached_property
    def _halves(self) -> Function:
        n, inputs = self.game.n, self.game.m + self.game.p

        def error(z: Node, end: Node, a: Node, h: Node) -> Node:
            return abs(self.advance(self.advance(z, a, h / 2)[:n], a, h / 2)[:n] - end).max()

        return Function.of(error, n, n, inputs, 1)

    def final(self, z: Array) -> tuple[Array, Array, Array]:
        """The cost of ending at z, its gradient, and what it adds to the diagonal of 2P.

        Far along a valley of z'Pz the true cost is much higher, so ending outside the region costs
        extra. A plan that pays this is given a longer horizon.
        """
        P, z = self.design.P, self.game.frame.wrap(z)
        outside = z - np.clip(z, -1, 1)
        pull = z @ P, outside * P.diagonal()
        return (
            dots(pull[0], z) + dots(pull[1], outside),
            2 * (pull[0] + pull[1]),
            2 * P.diagonal() * (outside != 0),
        )

    def final_slope(self, plans: Plans) -> Array:
        return self.final(plans.z[:, -1])[1]
