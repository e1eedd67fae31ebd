"""Policy evaluation along simulated paths.

Let r = K_F V + cost be the residual of the evaluation equation under the closed loop F. The
policy's true cost J satisfies J - V = integral of U_t r dt, and the gradient of that difference
follows from the adjoint equation. Integrating the residual and not the cost makes every error of
quadrature proportional to r, so coarse rollouts are enough however exact V becomes.
"""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kpi.arrays import Array, dots
from kpi.closed_loop import Loop, Motion, Rollout
from kpi.simulation import Rows

O = dict(a=0.3, gen=0.3, val=0.3, huber=0.3, hp=1.5, clip=0.5, ridge=1e-12, sat=0.1, simpson=1, pow=0.4, imp=0.5, path=0, v=0, budget=22, tol=1e-4)
O.update({k: float(v) for k, v in (x.split("=") for x in os.environ.get("KO", "").split())})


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
    regret: Array  # what the players would gain per unit of time by replying to J, not V
    gaps: Array  # for each start, the regret along its path over the effort, and at most 1


def gather(loop: Loop, rollout: Rollout, keep: NDArray[np.bool_]) -> Evidence:
    """The evidence from the starts marked in ``keep``, which must have settled."""
    game, flow, n = loop.game, rollout.flow, loop.game.n
    paths = flow.paths
    assert paths is not None
    kept = keep[paths.start]
    start, time, values = paths.start[kept], paths.time[kept], paths.values[kept]
    rounds = np.r_[0, np.cumsum(kept)][paths.rounds]
    z = values[:, :n]
    motion = loop.motion(z)
    effort = np.maximum(game.state_cost(z), 0) + dots(motion.inputs @ game.price, motion.inputs)

    order = np.argsort(start, kind="stable")
    same = start[order[1:]] == start[order[:-1]]
    following = np.arange(len(z))  # the next point of the same path; the last follows itself
    following[order[:-1][same]] = order[1:][same]
    step = time[following] - time
    carry, source = _adjoint_steps(loop, z, motion.velocity, following, step)
    spent = step * (effort + effort[following]) / 2
    correction, to_go = np.zeros_like(z), np.zeros(len(z))
    for first, last in zip(rounds[-2::-1], rounds[:0:-1], strict=True):
        here, there = slice(first, last), following[first:last]
        correction[here] = np.einsum("rij,rj->ri", carry[here], correction[there]) + source[here]
        to_go[here] = to_go[there] + spent[here]
    correction = np.clip(np.nan_to_num(correction), -1e100, 1e100)

    total = np.bincount(start, spent, len(keep))
    total = (total + 1e-9 * total.max() + 1e-100)[start]
    to_go += 1e-3 * total
    weight = (step + np.bincount(following, step, len(z))) / (2 * total)
    change = game.best_inputs(motion.gain, motion.slope + correction) - motion.inputs
    regret = dots(change @ game.price, change)
    return Evidence(
        start,
        z,
        motion,
        motion.running_cost + dots(motion.slope, motion.velocity),
        flow.values[start, n + 1] - values[:, n + 1],
        correction,
        # Where the effort passes through zero, its mean over the rest of the path stands in.
        effort + to_go / (2 * flow.time[start]),
        to_go,
        # Leaning towards the ends of the paths keeps V right near the equilibrium too.
        weight * (total / to_go) ** O["a"],
        regret,
        np.minimum(1, np.bincount(start, weight * regret, len(keep))),
    )


def _adjoint_steps(
    loop: Loop, z: Array, velocity: Array, following: Rows, step: Array
) -> tuple[Array, Array]:
    """M and c such that the correction e at a point is M e + c of the one that follows.

    The adjoint equation e' = -(A'e + grad r) is collocated by the Hermite-Simpson rule, which has
    order four and is stable at any step.
    """
    n = z.shape[1]
    ends = _jacobians(loop, z)
    bend = step[:, None] / 8 * (velocity - velocity[following])
    # On a stiff stretch the velocities say nothing of the path between two points.
    bend[np.abs(bend).max(axis=1) > np.abs(z - z[following]).max(axis=1)] = 0
    solved = np.empty_like(ends)
    for first in range(0, len(z), 2048):
        rows = slice(first, first + 2048)
        here, there, h = ends[rows].copy(), ends[following[rows]], step[rows, None, None]
        middle = _jacobians(loop, (z[rows] + z[following[rows]]) / 2 + bend[rows]) if O["simpson"] else (here + there) / 2
        inner = middle[:, :, :n].copy()
        left = np.eye(n) - h / 6 * (here[:, :, :n] + 2 * inner) + h**2 / 12 * inner @ here[:, :, :n]
        # What multiplies the unknown has gone to the left.
        here[:, :, :n], middle[:, :, :n] = 0, inner / 2
        right = h / 6 * (here + there + 4 * middle) + h**2 / 12 * inner @ (there - here)
        solved[rows] = np.linalg.solve(left, np.eye(n, n + 1) + right)
    return solved[:, :, :n], solved[:, :, n]


def _jacobians(loop: Loop, z: Array) -> Array:
    """Entry (row, i, j) is the derivative by z_i of velocity j, or for j = n of the residual."""
    n = z.shape[1]
    moves = np.vstack([np.zeros(n), np.eye(n)])[:, None, :]
    parts = []
    for rows in np.array_split(z, 1 + len(z) * (n + 1) // 1500):
        step = 1e-6 * np.abs(rows).max(axis=1, keepdims=True)
        rates = loop.rates((rows + step * moves).reshape(-1, n))[:, [*range(n), n + 1]]
        rates = rates.reshape(n + 1, len(rows), n + 1)
        parts.append(((rates[1:] - rates[0]) / step).transpose(1, 0, 2))
    return np.nan_to_num(np.concatenate(parts), posinf=0, neginf=0)
