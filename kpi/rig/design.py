"""The linearised plant under a held input, and its Riccati gain."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
import scipy.linalg

from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.game import Game
from kpi.numerics.riccati import linear_design
from kpi.problem.model import Model
from kpi.rig.outputs import check_revealed

_TURN = 0.05  # radians that a mode turns while a disturbance is taken for constant
_MOST_PARTS = 64  # into which a sample is cut for that


def hold(A: Array, B: Array, time: float) -> tuple[Array, Array]:
    """The state after this time under a constant input: what the state and the input add to it."""
    n, m = B.shape
    moved = scipy.linalg.expm(time * np.vstack([np.hstack([A, B]), np.zeros((m, n + m))]))
    return moved[:n, :n], moved[:n, n:]


def accumulated(A: Array, weight: Array, time: float) -> tuple[Array, Array]:
    """exp(A time), and the matrix of the integral of x'Wx until then under x' = Ax.

    Van Loan's block exponential overflows on a stiff A, so it takes a short time, which is doubled.
    """
    n, size = len(A), np.abs(weight).max() or 1.0
    doublings = int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * time, 1))))
    block = np.block([[-A.T, weight / size], [np.zeros((n, n)), A]])
    block = scipy.linalg.expm(block * (time / 2**doublings))
    moved, total = block[n:, n:], block[n:, n:].T @ block[:n, n:]
    for _ in range(doublings):
        moved, total = moved @ moved, total + moved.T @ total @ moved
    return moved, size * (total + total.T) / 2


def parts_of(game: Game, sample_time: float) -> int:
    """How many constant pieces stand for a disturbance over one sample."""
    if not game.p:
        return 1
    fastest = np.abs(np.linalg.eigvals(game.linearisation.A)).max()
    most = max(_MOST_PARTS // game.p, 4)
    return int(np.clip(np.ceil(sample_time * fastest / _TURN), min(16, most), most))


def over_a_sample(game: Game, time: float, fraction: float, parts: int) -> tuple[Array, Array]:
    """The next state and the matrix of the sample's cost, disturbances' own price apart.

    Both are of [state, old input, new input, the disturbance in each part]. The new input takes
    over after this fraction of the sample.
    """
    (A, B, H, Q), n, m, p = game.linearisation, game.n, game.m, game.p
    rates = np.vstack([np.hstack([A, B, H]), np.zeros((m + p, n + m + p))])
    weight = scipy.linalg.block_diag(Q, game.control_weight, np.zeros((p, p)))
    weight[n : n + m, :n] = -game.control_weight @ game.cross_gain
    weight[:n, n : n + m] = weight[n : n + m, :n].T
    state, old, new, disturbances = np.split(np.eye(n + 2 * m + parts * p), [n, n + m, n + 2 * m])
    cost, whole = np.zeros((state.shape[1],) * 2), accumulated(rates, weight, time / parts)
    for start, end in pairwise(sorted({*range(parts + 1), fraction * parts})):
        share = end - start
        moved, spent = whole if share == 1 else accumulated(rates, weight, share * time / parts)
        held = old if start < fraction * parts else new
        now = np.vstack([state, held, disturbances[int(start) * p :][:p]])
        state, cost = moved[:n] @ now, cost + now.T @ spent @ now
    return state, cost


def held_gain(game: Game, sample_time: float) -> Array | None:
    """The best linear law for a held input, or None where Riccati's equation has no say."""
    if not linear_design(game).exact:
        return None
    n, m, parts = game.n, game.m, parts_of(game, sample_time)
    moved, cost = over_a_sample(game, sample_time, 0, parts)
    kept = np.r_[:n, n + m : len(cost)]
    moved, cost = moved[:, kept], cost[np.ix_(kept, kept)]
    if game.p:
        cost[n + m :, n + m :] -= game.gamma**2 * sample_time / parts * np.eye(parts * game.p)
    gain = _saddle(moved, cost, m)
    if gain is not None:
        return gain
    if game.p and _saddle(moved[:, : n + m], cost[: n + m, : n + m], m) is not None:
        raise SolveError(
            Status.GAMMA_TOO_SMALL,
            f"no input that is held for {sample_time:g} keeps the linearised plant's gain under "
            f"gamma = {game.gamma:g}. Raise gamma, shorten sample_time, or search with "
            "kpi.least_gamma.",
        )
    raise SolveError(
        Status.NOT_STABILIZABLE,
        f"no input that is held for {sample_time:g} was found to stabilise the linearised plant: "
        "a mode grows too much in that time, or turns by half turns. Shorten sample_time, and "
        "check that it is in the equations' unit of time.",
    )


def _saddle(moved: Array, cost: Array, m: int) -> Array | None:
    """The gain of the first m inputs, which minimise while the others maximise."""
    n = len(moved)
    with suppress(np.linalg.LinAlgError, ValueError):
        cost = cost / np.abs(cost[:, : n + m]).max()
        A, B = moved[:, :n], moved[:, n:]
        P = scipy.linalg.solve_discrete_are(A, B, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
        total = cost + moved.T @ P @ moved
        gain = -np.linalg.solve(total[n:, n:], total[n:, :n])
        spectrum, scale = np.linalg.eigvalsh(P), np.abs(P).max() + np.abs(cost).max()
        if (
            np.abs(total[:n, :n] + total[:n, n:] @ gain - P).max() <= 1e-6 * scale
            and spectrum[0] >= -1e-8 * scale
            and (np.linalg.eigvalsh(total[n + m :, n + m :]) < 0).all()
            and np.abs(np.linalg.eigvals(A + B[:, :m] @ gain[:m])).max() < 1
        ):
            return gain[:m]
    return None


def check_rig(problem: Model) -> None:
    """Raise if no controller can work on this rig, before any time is spent on solving."""
    rig = problem.rig
    rig.require_sample_time()
    if rig.sample_time:
        with np.errstate(all="ignore"):
            held_gain(problem.game, rig.sample_time)
            if rig.observed:
                check_revealed(problem)
