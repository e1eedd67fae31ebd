"""Policy evaluation along simulated paths.

Let r = K_F V + cost be the residual of the evaluation equation under the closed loop F. The
policy's true cost J satisfies J - V = integral of U_t r dt, and the gradient of that difference
follows from the adjoint equation. Integrating the residual and not the cost makes every error of
quadrature proportional to r, so coarse rollouts are enough however exact V becomes.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.adjoint import adjoint
from kpi.numerics.arrays import Array, dots
from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.graph import Node, apply, join
from kpi.numerics.integrator import Rows
from kpi.numerics.loop import Loop, Motion, Rollout


@dataclass(frozen=True)
class Evidence:
    """A row for each point on the paths."""

    start: Rows
    z: Array
    motion: Motion
    residual: Array
    shortfall: Array  # J - V
    correction: Array  # its gradient
    free: Array  # the inputs before limits, in reply to V
    wanted: Array  # and in reply to J
    effort: Array  # the cost plus gamma^2 w'w, which sets the scale of the errors at a point
    to_go: Array  # its integral from the point on
    weight: Array  # the time spent at the point, over the effort of its path
    surprise: Array  # how far the inputs would move in reply to J, against the effort
    gaps: Array  # for each start, the share of its effort that those replies would save
    control_gaps: Array  # the controller's part of that


def gather(loop: Loop, rollout: Rollout, keep: NDArray[np.bool_]) -> Evidence:
    """The evidence from the starts marked in ``keep``, which must have settled."""
    game, flow, paths, n = loop.game, rollout.flow, rollout.paths, loop.game.n
    kept = keep[paths.start]
    start, time, values = paths.start[kept], paths.time[kept], paths.values[kept]
    z = values[:, :n]
    motion = loop.motion(z)
    w = motion.inputs[:, game.m :]
    effort = np.maximum(motion.running_cost + 2 * dots(w @ game.price[game.m :, game.m :], w), 0)

    # The next point of the same path; the last follows itself.
    following = np.arange(len(z)) + np.r_[start[1:] == start[:-1], False]
    step = time[following] - time
    spent = step * (effort + effort[following]) / 2
    correction = np.clip(np.nan_to_num(adjoint(loop, z, motion.velocity, step)), -1e100, 1e100)

    total = np.bincount(start, spent, len(keep))
    total = (total + 1e-9 * total.max() + 1e-100)[start]
    later = np.r_[np.cumsum((spent / total)[::-1])[::-1], 0]
    to_go = (later[:-1] - later[np.searchsorted(start, start, "right")] + 1e-3) * total
    weight = (step + np.bincount(following, step, len(z))) / (2 * total)
    free, wanted, regret = _replies(game).compiled(z, motion.inputs, motion.slope, correction)
    shift, excess = wanted - free, free - motion.inputs
    gaps, control_gaps = (
        np.clip(np.bincount(start, weight * part, len(keep)), 0, 1)
        for part in (regret.sum(axis=1), regret[:, 0])
    )
    effort += to_go / (2 * flow.time[start])  # where it passes through zero, its mean stands in
    return Evidence(
        start,
        z,
        motion,
        motion.running_cost + dots(motion.slope, motion.velocity),
        flow.values[start, n + 1] - values[:, n + 1],
        correction,
        free,
        wanted,
        effort,
        to_go,
        # Leaning towards the ends of the paths keeps V right near the equilibrium too.
        weight * (total / to_go) ** 0.3,
        np.sqrt(dots(shift @ game.price, shift) / (effort + dots(excess @ game.price, excess))),
        gaps,
        control_gaps,
    )


@lru_cache(maxsize=4)
def _replies(game: Game) -> Function:
    """The inputs before limits in reply to V and to J, and what each player gains by the change."""

    def replies(z: Node, inputs: Node, slope: Node, correction: Node) -> tuple[Node, Node, Node]:
        m, truth = game.m, slope + correction
        best, wanted = game.reply(z, truth)
        if game.plain:  # the same, with no difference of large numbers
            move = best - inputs
            regret = move @ game.price * (move + 2 * (wanted - best))
            gains = join([regret[:m].sum(), regret[m:].sum() if game.p else 0])
        else:
            now = game.payoff(z, truth, inputs)
            control = now - game.payoff(z, truth, join([best[:m], inputs[m:]]))
            adversary = game.payoff(z, truth, join([inputs[:m], best[m:]])) - now
            gains = apply("maximum", join([control, adversary]), 0)
        return game.reply(z, slope)[1], wanted, gains

    return Function.of(replies, game.n, game.m + game.p, game.n, game.n)
