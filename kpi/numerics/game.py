"""The game as the solver sees it, with both players' best replies derived in one place.

The state is the scaled z. The inputs are the controls' deviations from trim, then the disturbances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array, dots, pull, rms, times
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.frame import Frame
from kpi.numerics.friction import Friction
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, join, where
from kpi.numerics.guard import Guard
from kpi.numerics.reply import Player, best_reply, interact, searched_groups
from kpi.numerics.slopes import columns

_PROBES = 200  # states at which the form of the problem is found out
_FLOOR = 1e-3  # the share of a control's cost that is added as a square, if it has none at rest
_RIVALS = 60  # controls of each kind that are tried against the worst disturbance
_SAVING = 1e-3  # the share of the running cost that one must save, to show that there is no saddle


class Plant(Protocol):
    linear: bool
    affine: Array  # for each input, whether it is only multiplied by a function of the states
    rate: Function  # x', from the states and from the controls followed by the disturbances

    def fields(self, x: Array) -> tuple[Array, Array]:
        """The drift f, (rows, n), and the gain [g h], (rows, n, inputs).

        Of a plant that is not affine, these are its tangent at the trim.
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


class Linearisation(NamedTuple):
    A: Array
    B: Array  # of the controls
    H: Array  # of the disturbances; no columns if gamma is infinite
    Q: Array


class Game:
    """The solvers see `velocity` and `running_cost`, which are kinder than the user's own where
    there is dry friction or a limit on a state. The verdict sees `true_velocity` and `true_cost`.
    """

    def __init__(
        self,
        frame: Frame,
        plant: Plant,
        trim: Array,
        cost: StateCost,
        control_weight: Array,
        gamma: float,
        limits: Array,
        joint_cost: Function | None = None,
        state_limits: Array | None = None,
    ) -> None:
        """A ``joint_cost``, of the user's states and controls, takes the place of q + u'Ru."""
        self.frame, self.plant, self.trim, self.cost, self.gamma = frame, plant, trim, cost, gamma
        self.joint_cost = joint_cost
        self.low, self.high = (limits - trim[:, None]).T
        self.limited = bool(np.isfinite(limits).any())
        self.coupled = self.limited and np.count_nonzero(control_weight) > len(trim)
        self._trimmed = bool(trim.any())

        drift, gain = plant.fields(frame.rest[None])
        gain = gain if gain.ndim == 2 else gain[0]
        self.n, self.m = len(frame.rest), len(trim)
        self.p = gain.shape[1] - self.m if np.isfinite(gamma) else 0
        self.offset = drift[0] + gain[:, : self.m] @ trim  # what the trim leaves of x' at rest
        self.affine = bool(plant.affine.all())
        bounded = state_limits is not None and np.isfinite(state_limits).any()
        self._state_limits = state_limits if bounded else None
        self.plain = self.affine and joint_cost is None and not bounded  # as in the paper
        self._floor = self._missing_weight(control_weight)
        self.control_weight = control_weight + self._floor
        # Half the running cost's Hessian in the inputs, at rest.
        self.weight = np.diag(np.r_[np.zeros(self.m), np.full(self.p, -(gamma**2))])
        self.weight[: self.m, : self.m] = self.control_weight
        self.price = np.sign(np.diag(self.weight))[:, None] * self.weight  # both count as effort

        scale = frame.scale
        slopes = plant.jacobian(frame.rest, np.r_[trim, np.zeros(gain.shape[1] - self.m)])
        slopes, gain = slopes * scale / scale[:, None], gain / scale[:, None]
        if self.friction:
            slopes = self._at_rest(self.velocity.outputs[0], self.velocity)
        self.linearisation = Linearisation(
            slopes,
            gain[:, : self.m],
            gain[:, self.m : self.m + self.p],
            cost.weight * np.outer(scale, scale),
        )

    @cached_property
    def _stated(self) -> Function:
        """z' as the equations give it, from z and the inputs."""

        def velocity(z: Node, inputs: Node) -> Node:
            idle = np.zeros(self.plant.rate.inputs[1].size - inputs.size)
            given = join([self.trim + inputs[: self.m], inputs[self.m :], idle])
            return (self.plant.rate(self.frame.to_user(z), given) - self.offset) / self.frame.scale

        return self._of_inputs(velocity)

    @cached_property
    def friction(self) -> Friction | None:
        if all(node.op != "sign" for node in self.plant.rate.nodes):
            return None
        return Friction.find(self._stated, self._probes, self._usual_inputs)

    @cached_property
    def velocity(self) -> Function:
        """z', from z and the inputs."""
        return self._of_inputs(self.friction.smooth) if self.friction else self._stated

    @cached_property
    def true_velocity(self) -> Function:
        return self._of_inputs(self.friction.sticking) if self.friction else self._stated

    @cached_property
    def true_cost(self) -> Function:
        """The user's cost less gamma^2 w'w, from z and the inputs."""

        def cost(z: Node, a: Node) -> Node:
            x, w = self.frame.to_user(z), a[self.m :]
            if self.joint_cost is None:
                return self.cost.function(x) + a @ self.weight @ a
            own = self.joint_cost(x, self.trim + a[: self.m])
            return own - self.gamma**2 * (w @ w) if self.p else own

        return self._of_inputs(cost)

    @cached_property
    def running_cost(self) -> Function:
        z, a = self.true_cost.inputs
        cost = self.true_cost.outputs[0] + a[: self.m] @ self._floor @ a[: self.m]
        return Function([z, a], cost + self._size * self.guard.penalty(z) if self.guard else cost)

    @cached_property
    def guard(self) -> Guard | None:
        """It takes the disturbance for zero, since one of any size can break any limit."""
        if self._state_limits is None:
            return None
        calm = np.zeros(self.p)
        velocity = Function.of(lambda z, u: self.velocity(z, join([u, calm])), self.n, self.m)
        limits = self.frame.to_scaled(self._state_limits.T).T
        return Guard(limits, velocity, self.players[0], self._probes, self.affine)

    @property
    def rests_on_a_limit(self) -> bool:
        """If so, V is no quadratic even near rest."""
        return not (
            self.low.all() and self.high.all() and (not self.guard or self.guard.limits.all())
        )

    @cached_property
    def players(self) -> tuple[Player, Player]:
        """The controller and the adversary."""
        units, endless = np.sqrt(self._size / np.diag(self.price)), np.full(self.p, np.inf)
        return (
            Player(self.low, self.high, self.control_weight, units[: self.m]),
            Player(-endless, endless, self.price[self.m :, self.m :], units[self.m :]),
        )

    @cached_property
    def cross_gain(self) -> Array:
        """What the cost alone asks of the controls near rest: -R^-1 N', for a term 2z'Nu."""
        if self.joint_cost is None:
            return np.zeros((self.m, self.n))
        cost = self.true_cost
        pull = gradient(cost.outputs[0], cost.inputs[1])[: self.m]
        return -np.linalg.solve(self.control_weight, self._at_rest(pull, cost)) / 2

    @cached_property
    def regulator(self) -> Linearisation:
        """The linearisation under `cross_gain`, whose cost has no cross term."""
        (A, B, H, Q), K = self.linearisation, self.cross_gain
        rest = Q - K.T @ self.control_weight @ K
        return Linearisation(A + B @ K, B, H, np.where(np.abs(rest) < 1e-13 * np.abs(Q), 0, rest))

    @cached_property
    def gain(self) -> Function:
        """The derivative of z' by the inputs, from z and the inputs: n entries for each input."""
        velocity = self.velocity
        return Function(velocity.inputs, columns(velocity.outputs[0], velocity.inputs[1]))

    @cached_property
    def reply(self) -> Function:
        """From z and the gradient of V, to both players' best inputs and the same before limits."""

        def reply(z: Node, slope: Node) -> tuple[Node, Node]:
            context = join([z, slope])
            u, free = self._control(context)
            if self.guard:
                wanted, u = u, self.guard.kept(z, u)
                free = where(abs(u - wanted), u, free)
            w = self._worst(brief=False)(join([context, u]))[0] if self.p else u[:0]
            return join([u, w]), join([free, w])

        return Function.of(reply, self.n, self.n)

    @cached_property
    def payoff(self) -> Function:
        """What the controller lowers and the adversary raises, from z, V's gradient and inputs."""
        return Function.of(
            lambda z, slope, a: self.running_cost(z, a) + slope @ self.velocity(z, a),
            *(self.n, self.n, self.m + self.p),
        )

    @cached_property
    def entangled(self) -> bool:
        """Whether the effect of the disturbances depends on the controls."""
        if self.affine or not self.p:
            return False
        rng, (z, slope) = np.random.default_rng(0), np.hsplit(self._contexts, 2)
        inputs = np.hstack([player.samples(_PROBES, rng) for player in self.players])
        with np.errstate(all="ignore"):
            sides = slice(self.m), slice(self.m, None)
            return interact(lambda a: self.payoff(z, slope, a), inputs, *sides)

    @cached_property
    def _control(self) -> Function:
        """Where the two are entangled, it expects the worst disturbance for each control."""
        worst = self._worst(brief=True) if self.entangled else None

        def objective(context: Node, u: Node) -> Node:
            w = worst(join([context, u]))[0] if worst else np.zeros(self.p)
            return self.payoff(context[: self.n], context[self.n :], join([u, w]))

        probes = None if self.affine and self.joint_cost is None else self._contexts
        return best_reply(Function.of(objective, 2 * self.n, self.m), self.players[0], probes)

    def _worst(self, brief: bool) -> Function:
        loss, probes = self._adversary
        return best_reply(loss, self.players[1], probes, brief)

    @cached_property
    def _adversary(self) -> tuple[Function, Array | None]:
        """What it lowers, from [z, the gradient of V, the controls], and probes of those."""
        n, probes = self.n, None

        def objective(context: Node, w: Node) -> Node:
            u = context[2 * n :] if self.entangled else np.zeros(self.m)
            return -self.payoff(context[:n], context[n : 2 * n], join([u, w]))

        if not self.affine:
            probes = np.hstack([self._contexts, self._usual_inputs[:, : self.m]])
        return Function.of(objective, 2 * n + self.m, self.p), probes

    @cached_property
    def nested(self) -> bool:
        """Whether the worst disturbance is searched for anew at each control that is tried."""
        if not self.entangled:
            return False
        loss, probes = self._adversary
        return probes is not None and bool(searched_groups(loss, self.players[1], probes))

    def unsaddled(self, z: Array, slope: Array, rng: np.random.Generator) -> Array:
        """For each row, whether another control would do better against the worst disturbance."""
        found, m, player = np.zeros(len(z), dtype=bool), self.m, self.players[0]
        if not self.entangled:
            return found
        inputs, payoff = self.reply.compiled(z, slope)[0], self.payoff.compiled
        size = self.running_cost.compiled(z, inputs * (np.arange(m + self.p) < m))
        level = payoff(z, slope, inputs)
        for u in [*player.samples(_RIVALS, rng), *player.usual(_RIVALS, rng)]:
            inputs[:, :m] = u
            found |= (payoff(z, slope, inputs) - level < -_SAVING * size)[:, 0]
        return found

    @cached_property
    def hamiltonian(self) -> Function:
        """The left side of the Isaacs equation, from z and the gradient of V."""
        return Function.of(lambda z, s: self.payoff(z, s, self.reply(z, s)[0]), self.n, self.n)

    @cached_property
    def foreign(self) -> bool:
        """Whether the plant or the cost is a Python function that could not be traced."""
        return self.velocity.foreign or self.running_cost.foreign

    @cached_property
    def linear_quadratic(self) -> bool:
        linear = self.plant.linear and self.affine and not (self.limited or self.guard)
        if not (linear and self.cost.quadratic and self.joint_cost):
            return linear and self.cost.quadratic
        z, u = self._probes, self.players[0].samples(_PROBES, np.random.default_rng(0))
        rest = u - z @ self.cross_gain.T
        model = dots(z @ self.regulator.Q, z) + dots(rest @ self.control_weight, rest)
        cost = self.true_cost(z, np.hstack([u, np.zeros((_PROBES, self.p))]))[:, 0]
        return bool(np.allclose(cost, model, rtol=1e-9, atol=1e-9 * self._size))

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

    def best_inputs(self, gain: Array, slope: Array) -> Array:
        """`reply` in a `plain` game, from a gain that is already at hand."""
        inputs = times(pull(gain, slope), -np.linalg.inv(self.weight) / 2)
        inputs[:, : self.m] = self.players[0].nearest(inputs[:, : self.m])
        return inputs

    def isaacs(self, z: Array, slope: Array) -> Array:
        """The left side of the Isaacs equation, which is zero for the true value function."""
        return self.hamiltonian(z, slope)[:, 0]

    def residual(self, z: Array, slope: Function) -> float:
        """The RMS of the Isaacs equation over the RMS of q."""
        residual = rms(self.isaacs(z, slope(z))) / (rms(self.state_cost(z)) or 1.0)
        return residual if residual < 1e300 else 1e300

    @cached_property
    def _probes(self) -> Array:
        low, high = self.frame.box.T
        return np.random.default_rng(0).uniform(low, high, (_PROBES, self.n))

    @cached_property
    def _usual_inputs(self) -> Array:
        rng = np.random.default_rng(2)
        return np.hstack([player.usual(_PROBES, rng) for player in self.players])

    @cached_property
    def _size(self) -> float:
        """Of the state cost in the region."""
        return float(np.nan_to_num(self.state_cost(self._probes), posinf=0).max()) or 1.0

    @cached_property
    def _contexts(self) -> Array:
        """Rows [z, a gradient], in which the inputs' effect on each state rivals the cost."""
        rng, z, inputs = np.random.default_rng(1), self._probes, self._usual_inputs
        with np.errstate(all="ignore"):
            effect = np.abs(self.velocity(z, inputs) - self.velocity(z, 0 * inputs))
        effect = np.nan_to_num(effect, posinf=0).mean(axis=0)
        slope = rng.standard_normal(z.shape) * self._size / np.where(effect > 0, effect, np.inf)
        return np.hstack([z, slope])

    def _of_inputs(self, body: Callable[[Node, Node], Node]) -> Function:
        return Function.of(body, self.n, self.m + self.p)

    def _at_rest(self, node: Node, of: Function) -> Array:
        """The derivative by z, of a node in the variables of that function."""
        slopes = Function(of.inputs, jacobian(node, of.inputs[0]))
        return slopes(np.zeros((1, self.n)), np.zeros((1, self.m + self.p))).reshape(-1, self.n)

    def _missing_weight(self, weight: Array) -> Array:
        """A cost such as u^4 has no linear design. The solvers add a little of its secant."""
        if self.joint_cost is None:
            return 0 * weight
        sizes, secants = np.outer([1, -1], np.geomspace(1e-9, 1e9, 73)).T.ravel(), []
        for axis, low, high in zip(np.eye(self.m), self.low, self.high, strict=True):
            u = np.clip(sizes, low, high)
            x = np.tile(self.frame.rest, (len(u), 1))
            with np.errstate(all="ignore"):
                cost = self.joint_cost(x, self.trim + np.outer(u, axis))[:, 0]
                nearest = np.nan_to_num(np.abs(np.log(cost / self._size)), nan=np.inf).argmin()
                secants.append(cost[nearest] / u[nearest] ** 2)
        if not (np.array(secants) > 0).all():
            raise InputError("cost: some control costs nothing. Give every control a weight.")
        flat = np.linalg.eigvalsh(weight / np.sqrt(np.outer(secants, secants)))[0] < 1e-12
        return flat * _FLOOR * np.diag(secants)
