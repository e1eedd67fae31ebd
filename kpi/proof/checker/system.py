"""The closed loop that a proof is about: the plant's own equations under the exported law."""

from functools import cached_property
from typing import Any

import numpy as np

from kpi.bases.directions import Directions
from kpi.bases.grid import Grid
from kpi.bases.polynomial import Polynomials
from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import ELEMENTWISE, Node, join, make, variable
from kpi.numerics.loop import Loop
from kpi.numerics.spline import Axis
from kpi.proof.checker import elementary
from kpi.proof.checker.bounds import Polynomial
from kpi.proof.checker.enclosure import Enclosure
from kpi.proof.checker.network import Network
from kpi.proof.checker.splines import Spline
from kpi.proof.checker.taylor import Taylor
from kpi.rig.controller import Fitting
from kpi.rig.keys import RIG_KEYS
from kpi.solution.answer import Answer

# A key that is not here may change the loop, so a problem that uses one is refused.
_UNDERSTOOD = (
    "states controls disturbances parameters definitions dynamics angles cost gamma limits "
    "equilibrium region starts exact_value data"
)


def obstacle(answer: Answer) -> str | None:
    """Why nothing can be proved about this loop, if that is plain before any search."""
    problem = answer.problem
    rig, given = problem.rig, problem.definition().keys() - {*_UNDERSTOOD.split(), *RIG_KEYS}
    # The rig is asked and not the keys, since it may have been learned from logs.
    given |= {key for key in ("sample_time", "delay", "uncertainty") if getattr(rig, key)}
    # Sensors that agree with the state on the region may not do so beyond it.
    (x,), (y,) = rig.measure.inputs, rig.measure.outputs
    direct = y is x or (y.op == "join" and y.args == tuple(x))
    given |= {"outputs or noise"} if rig.observed or not direct else set()
    if given:
        return (
            f"a loop with {', '.join(sorted(given))} cannot be proved. A proof covers one plant, "
            "under feedback that sees every state and acts at once. You can prove the problem "
            "without these, but that says nothing of the loop that has them."
        )
    if problem.coded:
        return (
            "a plant or cost given as a Python function cannot be proved, because kpi can only "
            "sample it. Write it as equations."
        )
    if problem.solved_plant is not problem.known_plant:
        return (
            "states that keep to a sphere, as a unit quaternion does, cannot be proved, because "
            "starts beside the equilibrium but off the sphere never settle. Use fewer coordinates."
        )
    if answer.law.foreign:
        return (
            "this controller cannot be proved, because it searches for the nearest allowed "
            "control. Make the control weight diagonal, or drop the limits."
        )
    return None


class System:
    """Its state is z, where x = rest + scale * z. Each angle is wrapped before it is used."""

    def __init__(self, answer: Answer) -> None:
        problem = answer.problem
        if reason := obstacle(answer):
            raise InputError(reason)
        self.answer, self.game, self.frame = answer, problem.game, problem.frame
        self.n, self.p = self.game.n, self.game.p
        self.limits: Array = problem.state_limits
        self.periods = self.frame.periods  # an angle has no limits, so a turn may be added to it
        self._enclosures: dict[tuple[int, int], Enclosure] = {}

    @cached_property
    def _law(self) -> Function:
        """The exported law, with the slope of a spline, network or polynomial as one operation."""
        answer, basis = self.answer, self.answer.basis
        z = variable(self.n)
        if isinstance(basis, Grid):
            edges, pieces = zip(*((axis.edges, axis.pieces) for axis in basis.axes), strict=True)
            spline = Spline(edges, pieces, basis.table(answer.vector))
            within = join(map(Axis.within_a_turn, basis.axes, z))
            value = make("enclosed", (within,), spline, 1 + self.n)
            slope = np.cosh(value[0] / basis.knee) * value[1:]
        elif isinstance(basis, Directions) and basis.projection.any():
            y, weights = basis.projection @ z, answer.vector[1:]
            ratio = y / basis.unit
            pull = make("enclosed", (np.arcsinh(ratio),), Network(basis, weights), y.size)
            pull = basis.unit * pull / np.sqrt(1 + ratio * ratio) - 2 * weights * y
            slope = answer.vector[0] * (basis.quadratic + basis.quadratic.T) @ z
            slope = slope + basis.projection.T @ pull
        elif (
            isinstance(basis, Polynomials)
            and basis.degree > 5
            and np.abs(answer.vector).max() < 1e60
        ):
            slope = make("enclosed", (z,), Polynomial(self.n, basis.degree, answer.vector), self.n)
        else:
            return answer.law
        return Fitting(answer.problem, Loop(self.game, Function([z], slope))).law

    def _graph(self, law: Function, pushes: int) -> Function:
        """From z, the periods, and the disturbances of 1 + ``pushes`` trials, to z' in each.

        With pushes it also gives the cost that the gain is measured by. The periods and the
        disturbances are variables, since the graph would round what it works out from constants.
        """
        game, frame = self.game, self.frame
        count = len(self.answer.problem.disturbances)
        z, periods = variable(self.n), variable(self.n)
        trials = [variable(max(count, 1)) for _ in range(1 + pushes)]
        wrapped = z
        if frame.angles:
            wrapped = join(
                a - p * np.floor(a / p + 0.5) if i in frame.angles else a
                for i, (a, p) in enumerate(zip(z, periods, strict=True))
            )
        x = frame.to_user(wrapped)
        u = law(x)
        rates = [game.plant.rate(x, join([u, w[:count]])) / frame.scale for w in trials]
        if pushes:
            rates.append(self.answer.problem.running_cost(x, u))
        return Function([z, periods, *trials], tuple(rates))

    @property
    def work(self) -> float:
        return sum(enclosure.work for enclosure in self._enclosures.values())

    def _fixed(self, pushes: int) -> list[Array]:
        count = max(len(self.answer.problem.disturbances), 1)
        return [self.frame.periods, np.zeros(count), *np.eye(count)[:pushes]]

    def _enclosed(self, z: Taylor, pushes: int) -> list[Taylor]:
        key = pushes, z.space.order
        if key not in self._enclosures:
            self._enclosures[key] = Enclosure(self._graph(self._law, pushes), z.space.order)
        return self._enclosures[key](z, *(z.constant(row[:, None]) for row in self._fixed(pushes)))

    def velocity(self, z: Taylor) -> Taylor:
        """With no disturbance."""
        return self._enclosed(z, 0)[0]

    def supply(self, z: Taylor) -> tuple[Taylor, list[Taylor], Taylor]:
        """The velocity, what a unit of each disturbance adds to it, and the running cost."""
        still, *pushed, cost = self._enclosed(z, self.p)
        return still, [velocity - still for velocity in pushed], cost

    def sampled(self, pushes: int) -> Function:
        """The same graph from z alone, for guesses in plain doubles."""
        graph = self._graph(self.answer.law, pushes)
        return Function.of(lambda z: graph(z, *self._fixed(pushes)), self.n)

    @cached_property
    def guess(self) -> Any:
        """The velocity at rows z, in plain doubles."""
        return self.sampled(0).compiled.rows

    def scaled(self, x: Taylor) -> Taylor:
        return elementary.divide(x - self.frame.rest[:, None], self.frame.scale[:, None])

    def within_limits(self, z: Taylor) -> Array:
        low, high = (z * self.frame.scale[:, None] + self.frame.rest[:, None]).bounds()
        return np.all((low > self.limits[:, :1]) & (high < self.limits[:, 1:]), axis=0)

    def turned(self, z: Taylor, towards: Array | float = 0.0) -> Taylor:
        """The same states, with each angle taken to within about half a turn of ``towards``."""
        if not self.periods.any():
            return z
        periods = self.periods[:, None]
        turns = np.round((z.terms[0] - towards) / np.where(periods > 0, periods, np.inf))
        return z - z.constant(turns) * periods

    def turns(self, z: Taylor) -> list[Taylor]:
        """The same states as given, and turned towards the middle of the region."""
        middle = self.frame.box.mean(axis=1, keepdims=True)
        return [z, self.turned(z, middle)] if self.periods.any() else [z]

    @cached_property
    def affine_in_disturbances(self) -> bool:
        """Whether the form of the equations shows that they are."""
        rate = self.game.plant.rate
        x, inputs = rate.inputs
        degree = {x: np.zeros(x.size), inputs: 1.0 * (np.arange(inputs.size) >= self.game.m)}
        for node in rate.nodes:
            if node not in degree:
                degree[node] = _degree(node, [degree[arg] for arg in node.args])
        return bool((degree[rate.outputs[0]] <= 1).all())


def _degree(node: Node, args: list[Array]) -> Array:
    """Of each entry, in the disturbances. Two stands for anything above one."""
    if node.op == "join":
        return np.concatenate(args)
    if node.op == "take":
        return args[0][node.data]
    if node.op in ("linear", "scatter"):
        used = node.data != 0 if node.op == "linear" else np.arange(node.size)[:, None] == node.data
        return (used * args[0]).max(axis=1)
    if node.op not in ELEMENTWISE:
        return np.full(node.size, 2.0 * any(arg.any() for arg in args))
    weights = {"add": (1, 1), "subtract": (1, 1), "negative": (1,), "divide": (1, 2)}
    if node.op == "multiply":
        return np.minimum(args[0] + args[1], 2)
    scaled = [k * arg for k, arg in zip(weights.get(node.op, (2, 2, 2)), args, strict=False)]
    return np.minimum(np.max(np.broadcast_arrays(*scaled), axis=0), 2)
