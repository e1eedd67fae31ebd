"""Policy evaluation along simulated paths.

Let r = K_F V + cost be the residual of the evaluation equation under the closed loop F. The
policy's true cost J satisfies J - V = integral of U_t r dt, and the gradient of that difference
follows from the adjoint equation. Integrating the residual and not the cost makes every error of
quadrature proportional to r, so coarse rollouts are enough however exact V becomes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.adjoint import adjoint
from kpi.numerics.arrays import Array, dots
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
    effort: Array  # q + u'Ru + gamma^2 w'w, which sets the scale of the errors at a point
    to_go: Array  # its integral from the point on
    weight: Array  # the time spent at the point, over the effort of its path
    surprise: Array  # how far the inputs would move in reply to J, against the effort
    gaps: Array  # for each start, the share of its effort that those replies would save
    control_gaps: Array  # the controller's part of that


def gather(loop: Loop, rollout: Rollout, keep: NDArray[np.bool_]) -> Evidence:
    """The evidence from the starts marked in ``keep``, which must have settled."""
    game, flow, n = loop.game, rollout.flow, loop.game.n
    paths = flow.paths
    assert paths is not None
    kept = keep[paths.start]
    start, time, values = paths.start[kept], paths.time[kept], paths.values[kept]
    z = values[:, :n]
    motion = loop.motion(z)
    effort = np.maximum(game.state_cost(z), 0) + dots(motion.inputs @ game.price, motion.inputs)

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
    wanted = game.free_inputs(motion.gain, motion.slope + correction)
    best = game.best_inputs(motion.gain, motion.slope + correction)
    move = best - motion.inputs
    regret = move @ game.price * (move + 2 * (wanted - best))  # a column an input
    free = game.free_inputs(motion.gain, motion.slope)
    shift, excess = wanted - free, free - motion.inputs
    gaps, control_gaps = (
        np.clip(np.bincount(start, weight * part.sum(axis=1), len(keep)), 0, 1)
        for part in (regret, regret[:, : game.m])
    )
    effort += to_go / (2 * flow.time[start])  # where it passes through zero, its mean stands in
    return Evidence(
        start,
        z,
        motion,
        motion.running_cost + dots(motion.slope, motion.velocity),
        flow.values[start, n + 1] - values[:, n + 1],
        correction,
        effort,
        to_go,
        # Leaning towards the ends of the paths keeps V right near the equilibrium too.
        weight * (total / to_go) ** 0.3,
        np.sqrt(dots(shift @ game.price, shift) / (effort + dots(excess @ game.price, excess))),
        gaps,
        control_gaps,
    )
