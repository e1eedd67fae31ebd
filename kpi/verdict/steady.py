"""The gain under a steady disturbance, from the states at which one holds the closed loop.

Simulation is poor at these. A saturated loop creeps towards them, and the worst is often unstable,
so that only a disturbance that reacts to the state can stay on it.
"""

import numpy as np

from kpi.numerics.arrays import Array, dots, push
from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.graph import Node
from kpi.numerics.loop import Loop
from kpi.numerics.points import spread, spread_with_corners
from kpi.numerics.stepping import MANY
from kpi.verdict.periodic import driven

_STATES, _OF_MANY, _KEPT = 120, 24, 6
_RADII = 0.3, 0.1, 0.03, 0.01
_NEAREST = 0.01  # to rest; nearer states are the linearisation's, and their ratio is 0/0
_HIGHEST = 1e6  # the gain at a second equilibrium, which needs no disturbance at all


def steady_gain(loop: Loop, rng: np.random.Generator) -> tuple[float, Array, Array]:
    """The largest gain found, with its state and its disturbance. It is zero if there is none."""
    box = loop.game.frame.box
    game, count, axes = loop.game, _STATES, np.eye(len(box))
    if game.n > MANY:  # random states are far from any that is steady, and each step is dear
        count, axes = _OF_MANY, np.linalg.lstsq(loop.jacobian, game.linearisation.H)[0].T
        axes /= np.abs(axes).max(axis=1, keepdims=True) + 1e-300
        z = np.clip(spread(np.tile([-1.5, 1.5], (game.p, 1)), count, rng) @ axes, *box.T)
    else:
        z = spread_with_corners(box, count, rng)

    def pushed(z: Node, w: Node) -> tuple[Node, Node, Node]:
        rates = driven(loop, z, w)
        return rates[: game.n], loop.at(z, w).gain[game.m * game.n :], rates[game.n]

    program = Function.of(pushed, game.n, game.p)
    for radius in (*_RADII, 0):
        z, w, gains = _held(game, program, z)
        order = np.argsort(-gains)[:_KEPT]
        best = float(gains[order[0]]), z[order[0]], w[order[0]]
        moves = radius * rng.standard_normal((count // 2, len(axes))) @ axes
        moves[:_KEPT] = 0
        z = np.clip(np.resize(z[order], moves.shape) + moves, *box.T)
    return best


def _held(game: Game, pushed: Function, z: Array) -> tuple[Array, Array, Array]:
    """Move each state, by Newton's shortest steps, to where a disturbance cancels its velocity.

    ``pushed`` gives the velocity, its derivative by the disturbances, and the output's square.
    """
    n = game.n
    nudges = 1e-7 * np.vstack([np.zeros(n), np.eye(n)])
    low, high = game.frame.box.T
    w = np.zeros((len(z), game.p))
    for last in [False] * 12 + [True]:
        inward = np.where(z < (low + high) / 2, 1, -1)
        nudged = (z + nudges[:, None] * inward).reshape(-1, n)
        velocity, h, _ = pushed.compiled(nudged, np.tile(w, (n + 1, 1)))
        velocity, h = velocity.reshape(n + 1, -1, n), h.reshape(-1, game.p, n).mT
        by_state = (velocity[1:] - velocity[0]).transpose(1, 2, 0) * inward[:, None] / 1e-7
        by_state, h = (np.nan_to_num(a, posinf=0, neginf=0) for a in (by_state, h[: len(z)]))
        size = np.abs(by_state).max(axis=2) + 1e-9 * np.abs(by_state).max(axis=(1, 2))[:, None]
        size += 1e-150
        miss, h = velocity[0] / size, h / size[:, :, None]
        held = np.abs(miss).max(axis=1) < 1e-11
        if last or held.all():
            break
        # The disturbance is cheap to move, and a state on the region's edge is dear.
        unit = 30 / (np.abs(h).max(axis=1) + 1e-30)
        ease = np.hstack([np.where((z <= low) | (z >= high), 1e-3, 1), unit])
        system = np.concatenate([by_state / size[:, :, None], h], axis=2) * ease[:, None]
        step = ease * push(np.linalg.pinv(system), np.nan_to_num(miss, posinf=0, neginf=0))
        z, w = np.clip(z - step[:, :n], low, high), w - step[:, n:]
    output = pushed.compiled(z, w)[2][:, 0]
    gains = np.sqrt(output / (dots(w, w) + output / _HIGHEST**2))
    counted = held & (np.abs(z).max(axis=1) > _NEAREST) & np.isfinite(gains)
    # Less the error of the solve, so that this stays a lower bound.
    return z, w, np.where(counted, gains * (1 - 1e-7), 0)
