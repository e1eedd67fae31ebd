"""Paths against the limits on states, and the starts from which no input keeps them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_continuous_are

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.graph import Node, clip, join
from kpi.numerics.integrator import integrate
from kpi.numerics.loop import Loop, Pace
from kpi.problem.model import Model
from kpi.problem.names import point_text
from kpi.verdict.outcome import Outcome

SLACK = 1e-6  # of the region: the integrator's own error, for a plant that rests on a limit
_NEAR = 0.05  # a state that turns this near its limit is followed in shorter steps
_FORESIGHT = 4  # an input must keep the limits this many times as long as the controller did
_PIECES, _TRIES, _ELITE, _ROUNDS = 8, 48, 6, 12  # of the search for such an input
_WARY = 30  # the weight of a limited state in the feedback that is tried
_UNLIMITED = 100  # units, up to which an unlimited control is tried


@dataclass(frozen=True)
class Breaches:
    """For each start."""

    depth: Array  # how far its path goes past a limit, in scaled states; negative if it never does
    state: Array  # where that is
    time: Array  # by which it is first past one

    @property
    def broken(self) -> NDArray[np.bool_]:
        return self.depth > SLACK


def judge_limits(
    problem: Model, loop: Loop, starts: Array, pace: Pace, rng: np.random.Generator
) -> tuple[Outcome, NDArray[np.bool_]]:
    """And which starts no input keeps within the limits. Those are no fault of the controller."""
    game, seen, outcome = loop.game, breaches(loop, starts, pace), Outcome()
    failed = seen.broken.copy()
    failed[seen.broken] = keepable(game, starts[failed], seen.time[failed], pace.stiff, rng)
    hopeless = seen.broken & ~failed
    outcome.metrics = {"kept_share": 1 - seen.broken.mean(), "keepable_share": 1 - hopeless.mean()}

    def passing(index: int) -> tuple[str, float, float]:
        assert game.guard is not None
        z, (low, high) = seen.state[index], game.guard.limits.T
        state = np.maximum(low - z, z - high).argmax()
        x, limit = (game.frame.to_user(point)[state] for point in (z, np.clip(z, low, high)))
        return problem.states[state], x, limit

    if failed.any():
        order = np.flatnonzero(failed)[np.argsort(-seen.depth[failed])]
        name, x, limit = passing(order[0])
        text = (
            f"{failed.sum()} of {len(starts)} starts break a limit that another input keeps. From "
            f"{{}}, {name} reaches {x:.6g}, past its limit of {limit:.6g}. Give the controller a "
            "tighter limit than the real one, widen the controls' limits, or shrink the region."
        )
        outcome.fail("limits", text, starts[order])
    if hopeless.all():
        text = "No input keeps the limits from any start tried, such as {}. Shrink the region."
        outcome.fail("limits", text, starts)
        return outcome, ~hopeless
    if hopeless.any():
        inside = hopeless & (seen.time > 0)
        index = int(np.where(inside if inside.any() else hopeless, seen.depth, -np.inf).argmax())
        where = point_text(problem.states, game.frame.to_user(starts[index]))
        name, _, limit = passing(index)
        outcome.notes.append(
            f"From {hopeless.sum()} of {len(starts)} starts no input was found that keeps the "
            f"limits. From {where}, for one, {name} passes {limit:.6g}. That is no failure of "
            "the controller, and the other checks leave these starts out."
        )
    return outcome, hopeless


def breaches(loop: Loop, starts: Array, pace: Pace) -> Breaches:
    guard, n = loop.game.guard, loop.game.n
    paths = loop.rollout(starts, pace, record=True).paths
    assert guard is not None
    start, time, z = paths.start, paths.time, paths.values[:, :n]
    # A peak lies between two points.
    heading, (low, high) = np.sign(loop.motion(z).velocity), guard.limits.T
    reach = _NEAR + np.abs(np.diff(z, axis=0))
    near = np.where(heading[:-1] > 0, high - z[:-1], z[:-1] - low) < reach
    turns = np.flatnonzero(
        (near & (heading[1:] != heading[:-1])).any(axis=1) & ~np.diff(start).astype(bool)
    )
    if len(turns):
        step = time[turns + 1] - time[turns]
        fine = loop.rollout(
            z[turns],
            pace,
            radius=0,
            horizon=step,
            longest_step=step / 30,
            max_rounds=60,
            record=True,
        ).paths
        start, time = (
            np.r_[start, start[turns][fine.start]],
            np.r_[time, time[turns][fine.start] + fine.time],
        )
        z = np.vstack([z, fine.values[:, :n]])
    depth, first = guard.breach(z), np.full(len(starts), np.inf)
    np.minimum.at(first, start[depth > SLACK], time[depth > SLACK])
    order = np.lexsort((-depth, start))
    worst = order[np.searchsorted(start[order], np.arange(len(starts)))]
    return Breaches(depth[worst], z[worst], first)


def keepable(
    game: Game, starts: Array, times: Array, stiff: bool, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Whether some input is found that keeps the limits until well after these times.

    An input is a share of a wary linear feedback plus a constant, both changing from piece to
    piece. The first tries hold the extremes or are that feedback alone. Later ones are drawn around
    the best so far, which is the cross-entropy method.
    """
    guard, n, player, gains = game.guard, game.n, game.players[0], _wary_gains(game)
    assert guard is not None

    def system(y: Node) -> Node:
        """Of rows [z, the integral of the breach; the constant, the share]."""
        z = game.frame.wrap(y[:n])
        u = clip(y[n + 1 : -1] + y[-1] * (gains @ z), game.low, game.high)
        velocity = game.true_velocity(z, join([u, np.zeros(game.p)]))
        return join([velocity, np.maximum(guard.breach(z) - SLACK, 0), 0])

    program, units = Function.of(system, n + game.m + 2), np.r_[player.unit, 1]
    ends = np.arcsinh(np.c_[player.span(_UNLIMITED), [0, 1]] / units)  # so all sizes are tried
    shape, third = (len(starts), _TRIES, _PIECES, game.m + 1), _TRIES // 3
    tries = rng.uniform(ends[0], ends[1], shape)
    tries[:, : 2 * third] = 0
    held = ends[rng.integers(2, size=(third, game.m)), np.arange(game.m)]
    lasting = np.arange(_PIECES) <= np.linspace(0, _PIECES, third)[:, None]
    tries[:, :third, :, :-1] = held[:, None] * lasting[:, :, None]
    tries[:, third : 2 * third, :, -1] = np.linspace(0, 1, third)[:, None] ** 2 * ends[1, -1]
    found, left = np.zeros(len(starts), dtype=bool), np.flatnonzero(times > 0)
    tries = tries[left]
    for _ in range(_ROUNDS):
        if not len(left):
            break
        step = np.repeat(times[left] * _FORESIGHT / _PIECES, _TRIES)
        rows = np.c_[np.repeat(starts[left], _TRIES, axis=0), np.zeros(len(step))]
        loss = np.zeros(len(step))
        for piece in range(_PIECES):
            u = units * np.sinh(tries[:, :, piece].reshape(-1, len(units)))
            flow = integrate(
                program,
                np.hstack([rows, u]),
                step,
                states=n,
                tolerance=1e-5,
                max_rounds=100,
                longest_step=step / 6,
                floor=1e-3,
                periods=game.frame.periods,
                stiff=stiff or game.friction is not None,
            )
            rows = np.c_[flow.values[:, :n], np.zeros(len(step))]
            loss += np.abs(flow.values[:, n]) / step + 1e3 * (flow.time < 0.999 * step)
        ranks = np.nan_to_num(loss, nan=np.inf).reshape(-1, _TRIES)
        kept = found[left] = ranks.min(axis=1) == 0
        best = np.argsort(ranks[~kept], axis=1)[:, :_ELITE, None, None]
        elite, left = np.take_along_axis(tries[~kept], best, axis=1), left[~kept]
        spread = elite.std(axis=1, keepdims=True) + 0.05 * np.ptp(ends, axis=0)
        noise = spread * rng.standard_normal((len(left), *shape[1:]))
        noise[:, :_ELITE] = 0
        tries = np.clip(np.tile(elite, (1, _TRIES // _ELITE, 1, 1)) + noise, *ends)
    return found


def _wary_gains(game: Game) -> Array:
    """Of a regulator that cares for the limited states, whatever the user's cost cares for."""
    assert game.guard is not None
    A, B = game.linearisation[:2]
    weights = 1 + _WARY * np.isfinite(game.guard.limits).any(axis=1)
    R = np.diag(np.abs(game.players[0].span(1)).max(axis=0) ** -2)
    try:
        return -np.linalg.solve(R, B.T @ solve_continuous_are(A, B, np.diag(weights), R))
    except (np.linalg.LinAlgError, ValueError):
        return np.zeros(B.T.shape)
