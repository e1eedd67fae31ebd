"""What optimal plans say of V, point by point."""

from dataclasses import dataclass

import numpy as np

from kpi.numerics.arrays import Array, dots
from kpi.solvers.optima.batch import Batch
from kpi.solvers.optima.shooting import Plans, Shooting

_BESIDE = 0.03  # a point beside a path differs from it by this share of the cost to go
_NEAR = 0.15  # and by at most about this share of the state


@dataclass
class Lessons(Batch):
    z: Array
    value: Array
    slope: Array
    # (rows, inputs, n). An error e in the slope adds the share |levers @ e|^2 to the cost's rate.
    levers: Array
    weight: Array


def lessons_of(shooting: Shooting, plans: Plans, rng: np.random.Generator) -> Lessons:
    """The points of each path and, where V's curvature is known, as many beside them."""
    game, n = shooting.game, shooting.game.n
    slope, bend = shooting.slopes(plans)
    z, inputs = plans.z[:, :-1].reshape(-1, n), plans.inputs.reshape(-1, game.m + game.p)
    value, steps = plans.to_go[:, :-1], plans.steps
    # In a game the cost's rate has either sign, so the disturbance's part counts as effort.
    sizes = np.abs(shooting.price.diagonal())
    effort = -np.diff(plans.to_go) / steps + plans.inputs[..., game.m :] ** 2 @ sizes[game.m :]
    effort = np.abs(effort) + np.abs(value) / steps.sum(axis=1, keepdims=True)
    # Between a path's share of its own cost and of what is left, so that V is right near rest too.
    weight = steps * effort / np.sqrt(np.abs(value * value[:, :1]))
    weight *= np.sqrt(value[:, :1] / np.mean(value[:, 0])) ** 0.5

    def taught(z: Array, value: Array, slope: Array, weight: Array) -> Lessons:
        z = game.frame.wrap(z)
        gain = game.gain.compiled(z, inputs).reshape(len(z), -1, n)
        asked = np.einsum("rjn,rn->rj", gain, slope) / sizes
        # Past a limit the slope matters less, the deeper the control is asked to go.
        past = asked[:, : game.m] + np.clip(-asked[:, : game.m], game.low, game.high)
        size = effort.ravel() + past**2 @ sizes[: game.m]
        levers = gain / np.sqrt(2 * sizes[:, None] * size[:, None, None])
        sound = np.isfinite(levers.sum(axis=(1, 2)) + slope.sum(axis=1) + weight) & (value > 0)
        return Lessons(z, value, slope, levers, weight)[sound]

    slope, value, weight = slope.reshape(-1, n), value.ravel(), weight.ravel()
    lessons = taught(z, value, slope, weight)
    if bend is None:
        return lessons
    bend, spread = bend.reshape(-1, n, n), np.sqrt(np.average(z**2, axis=0, weights=weight))
    size = np.linalg.norm(z / spread, axis=1, keepdims=True) + 1e-100
    aside = _NEAR * size / n**0.5 * spread * rng.standard_normal(z.shape)
    turn = np.einsum("rij,rj->ri", bend, aside)
    shrink = np.sqrt(np.minimum(1, 2 * _BESIDE * value / np.abs(dots(turn, aside))))[:, None]
    aside, turn = shrink * aside, shrink * turn
    return lessons + taught(
        z + aside, value + dots(slope + turn / 2, aside), slope + turn, weight / 2
    )
