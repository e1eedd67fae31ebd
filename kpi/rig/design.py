"""The linear designs for a rig: the Riccati gain for a held input, and what the outputs reveal."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
import scipy.linalg

from kpi.errors import InputError, SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.game import Game
from kpi.numerics.riccati import linear_design
from kpi.numerics.slopes import Slopes
from kpi.problem.model import Model

_RANK = 1e-9  # a singular value under this, of a matrix of size one, is round-off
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


def output_slopes(problem: Model) -> Array:
    """Of the outputs by the scaled states, at rest."""
    frame = problem.frame
    slopes = Slopes(problem.rig.measure).at(frame.rest) * frame.scale
    for name, row in zip(problem.rig.outputs, slopes, strict=True):
        if not np.isfinite(row).all():
            raise InputError(f"outputs.{name}: has no finite slope at the equilibrium. Smooth it.")
    return slopes


def output_sizes(problem: Model) -> Array:
    """About how far each output moves over the region."""
    frame = problem.frame
    z = np.random.default_rng(0).uniform(frame.box[:, 0], frame.box[:, 1], (64, len(frame.rest)))
    y = problem.rig.measure(frame.to_user(np.vstack([0 * z[0], z])))
    return np.nanmax(np.abs(y - y[0]), axis=0) + 1e-300


def check_revealed(problem: Model) -> None:
    """Every mode that does not die away by itself must show in the samples of the outputs."""
    rig, A = problem.rig, problem.game.linearisation.A
    slopes = output_slopes(problem) / output_sizes(problem)[:, None]
    change = scipy.linalg.expm(A * rig.sample_time) - np.eye(len(A))
    for rates, sampled in ((A, False), (change, True)):
        rates = rates / (np.linalg.norm(rates, 2) or 1.0)
        hidden = _null(slopes)
        while hidden.size:  # the part of it that the motion never leaves
            staying = _null(rates @ hidden - hidden @ (hidden.T @ rates @ hidden))
            if staying.shape[1] == hidden.shape[1]:
                break
            hidden = hidden @ staying
        if not hidden.size:
            continue
        moved = np.eye(hidden.shape[1]) + hidden.T @ change @ hidden
        least = 1 - 1e-7 * min(float(np.linalg.norm(change, 2)), 1)
        _, vectors, count = scipy.linalg.schur(
            moved, sort=lambda re, im, least=least: np.hypot(re, im) >= least
        )
        if count:
            share = np.linalg.norm(hidden @ vectors[:, :count], axis=1)
            order = np.argsort(-share.round(6), kind="stable")[:6]
            names = ", ".join(problem.states[i] for i in order if share[i] > 0.1 * share.max())
            raise SolveError(
                Status.NOT_DETECTABLE,
                f"the outputs ({', '.join(rig.outputs)}) cannot reveal {names}: near the "
                "equilibrium, a motion there that does not die away leaves no trace in "
                + (
                    f"samples that are {rig.sample_time:g} apart. Shorten sample_time."
                    if sampled
                    else f"them. Add an output that measures {problem.states[order[0]]}."
                ),
            )


def _null(matrix: Array) -> Array:
    _, sizes, directions = np.linalg.svd(matrix)
    return directions[np.count_nonzero(sizes > _RANK) :].T


def check_rig(problem: Model) -> None:
    """Raise if no controller can work on this rig, before any time is spent on solving."""
    rig = problem.rig
    rig.require_sample_time()
    if rig.sample_time:
        with np.errstate(all="ignore"):
            held_gain(problem.game, rig.sample_time)
            if rig.observed:
                check_revealed(problem)
