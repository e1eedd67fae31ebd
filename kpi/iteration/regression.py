"""From the evidence along paths to a change of V's coefficients, by weighted least squares."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from kpi.arrays import Array
from kpi.basis import Basis
from kpi.iteration.evidence import Evidence, O
from kpi.problem.game import Game
from kpi.simulation import Rows


@dataclass(frozen=True)
class Points:
    """A sample of the evidence."""

    rows: Rows
    weight: Array
    trust: Array  # the share of the measured correction that is asked for


def choose(evidence: Evidence, count: int, rng: np.random.Generator) -> Points:
    """About ``count`` points, drawn by their importance.

    Near the edge of a policy's basin the correction is huge and says little of the optimum, so
    such points weigh less, and are asked to move the inputs only so far.
    """
    surprise = np.sqrt(evidence.regret / evidence.effort)
    weight = evidence.weight / np.maximum(1, surprise / O["huber"]) ** O["hp"]
    if O["path"]:
        weight = weight / (evidence.gaps + np.median(evidence.gaps[evidence.gaps > 0]))[evidence.start] ** O["path"]
    chance = np.sqrt(weight * evidence.effort)
    for _ in range(5):
        chance = np.minimum(1, chance * count / chance.sum())
    rows = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())))
    trust = 1 / np.maximum(1, surprise[rows] / O["clip"])
    return Points(rows, weight[rows] / chance[rows], trust)


def fit_change(
    game: Game, basis: Basis, free: NDArray[np.bool_], evidence: Evidence, points: Points, anchor=None
) -> Array:
    """The coefficients of J - V, using only the ``free`` terms.

    Each point gives three kinds of row, all in shares of the cost:
    the generators of g and h applied to J - V, whose squares add up to the cost of a wrong input,
    so that these rows alone are a Gauss-Newton step on the simulated cost;
    the generator of the closed loop, which is the evaluation equation; and J - V itself.
    """
    gram, right = np.zeros((free.sum(), free.sum())), np.zeros(free.sum())
    whiten = np.linalg.inv(np.linalg.cholesky(game.price)).T / 2
    motion = evidence.motion
    gains = np.broadcast_to(motion.gain, (len(evidence.z), *motion.gain.shape[-2:]))
    blocks = 1 + len(points.rows) * basis.size // 400_000
    for part in np.array_split(np.arange(len(points.rows)), blocks):
        at, root = points.rows[part], np.sqrt(points.weight[part])
        z, gain, correction = evidence.z[at], gains[at], evidence.correction[at]
        table, effort = basis.table(z), np.sqrt(evidence.effort[at])
        kinds = [
            (basis.along(table, motion.velocity[at]), -evidence.residual[at], O["gen"] / effort),
            (basis.values(z), evidence.shortfall[at], O["val"] * effort / evidence.to_go[at]),
        ]
        shares = _input_shares(game, gain, motion.slope[at], correction)
        for field, share in zip((gain @ whiten).transpose(2, 0, 1), shares.T, strict=True):
            kinds.append((basis.along(table, field), (correction * field).sum(axis=1), share))
        for matrix, target, size in kinds:
            weighted = matrix.T[free] * (root * size)
            gram += weighted @ weighted.T
            right += weighted @ (root * size * points.trust[part] * target)
    if anchor is not None:
        rows, miss = anchor
        rows, strength = rows[:, free], O.get("pin", 0.03) * (points.weight * evidence.effort[points.rows]).sum()
        gram += strength * rows.T @ rows
        right += strength * rows.T @ miss
    lengths = np.sqrt(np.diag(gram)) + 1e-150
    gram = gram / np.outer(lengths, lengths) + O["ridge"] * np.eye(len(gram))
    change = np.zeros(basis.size)
    factors = scipy.linalg.lu_factor(gram, check_finite=False)
    change[free] = scipy.linalg.lu_solve(factors, right / lengths, check_finite=False) / lengths
    return np.nan_to_num(change)


def _input_shares(game: Game, gain: Array, slope: Array, correction: Array) -> Array:
    """How much each input matters: little, where it is at a limit and would stay there."""
    shares = np.ones((len(gain), gain.shape[2]))
    if game.limited:
        before, after = (game.free_inputs(gain, s)[:, : game.m] for s in (slope, slope + correction))
        held = (np.minimum(before, after) > game.high) | (np.maximum(before, after) < game.low)
        shares[:, : game.m][held] = O["sat"]
    return shares


def radial_metric(evidence: Evidence, points: Points) -> Array:
    """The matrix T of a radial basis: it stretches the directions in which the cost varies.

    With a dozen states, few directions matter, and round functions would be spent on the others.
    """
    z = evidence.z[points.rows]
    spread, axes = np.linalg.eigh(z.T @ z / len(z))
    colour = axes * np.sqrt(np.maximum(spread, 1e-8 * spread[-1]))
    slope = (evidence.motion.slope + evidence.correction)[points.rows] @ colour
    slope /= np.linalg.norm(slope, axis=1, keepdims=True) + 1e-150
    share = points.weight * evidence.effort[points.rows]
    strength, directions = np.linalg.eigh(slope.T * share @ slope)
    stretch = np.maximum(strength / (strength[-1] or 1.0), 1e-6) ** O["pow"]
    return (directions * stretch).T @ np.linalg.inv(colour)
