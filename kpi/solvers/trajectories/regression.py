"""From the evidence along paths to a change of V's coefficients, by weighted least squares."""

from dataclasses import dataclass

import numpy as np

from kpi.bases.base import DenseBasis
from kpi.numerics.arrays import Array, dots, principal_axes
from kpi.numerics.evidence import Evidence
from kpi.numerics.game import Game
from kpi.numerics.integrator import Rows
from kpi.numerics.riccati import LinearDesign
from kpi.solvers.trajectories.symmetry import Unknowns

# The weights of the kinds of row, against that of the inputs' rows.
_EQUATION = 0.3
_VALUE = 2.0  # over the number of states, since a value says less the more directions there are
_CURVATURE = 0.03
_RIDGE = 1e-12


@dataclass(frozen=True)
class Points:
    """A sample of the evidence."""

    rows: Rows
    weight: Array
    trust: Array  # the share of the measured correction that is asked for
    halo: Array  # for each, a state beside and beyond it, where a changed policy may go


def path_weights(gaps: Array, n: int) -> Array:
    """Less weight for the few paths with large gaps, the more so the more states there are.

    In the plane a basis can follow such paths. With many states it cannot, and the attempt
    spoils the rest.
    """
    usual = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    return (1 + gaps / usual) ** -np.clip(0.1 * (n - 2), 0, 0.6)


def choose(evidence: Evidence, count: int, rng: np.random.Generator, span: float) -> Points:
    """About ``count`` points, drawn by their importance, and a halo ``span`` times as wide.

    Near the edge of a policy's basin the correction is huge and says little of the optimum, so
    such points weigh less, and are asked to move the inputs only so far.
    """
    weight = evidence.weight / np.maximum(1, evidence.surprise / 0.3) ** 1.5
    weight *= path_weights(evidence.gaps, evidence.z.shape[1])[evidence.start]
    chance = np.sqrt(weight * evidence.effort) + 1e-300
    for _ in range(5):
        chance = np.minimum(1, chance * count / chance.sum())
    rows = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())))
    z = evidence.z[rows]
    colour = _colour(z)
    radius = np.linalg.norm(np.linalg.solve(colour, z.T), axis=0)[:, None] / np.sqrt(z.shape[1])
    aside = 0.2 * radius * rng.standard_normal(z.shape) @ colour.T
    halo = (z + aside) * span ** (rng.random((len(z), 1)) ** 2)
    trust = 1 / np.maximum(1, evidence.surprise[rows] / 0.5)
    return Points(rows, weight[rows] / chance[rows], trust, halo)


class Regression:
    """The normal equations for the coefficients of J - V.

    Each point gives three kinds of row, all scaled to shares of the cost:

    - the generators of g and h. Their squares add up to the cost of a wrong input, so these rows
      alone are a Gauss-Newton step on the simulated cost;
    - the generator of the closed loop, which is the evaluation equation;
    - the value itself, which tells one basin from another where no gradient can.
    """

    def __init__(
        self, game: Game, basis: DenseBasis, unknowns: Unknowns, evidence: Evidence, points: Points
    ) -> None:
        self.basis, self.unknowns, terms = basis, unknowns, unknowns.size
        self.gram, self.damping = np.zeros((2, terms, terms))
        self.right, self.inputs_right = np.zeros((2, terms))
        self.total = float(points.weight @ evidence.effort[points.rows])
        whiten = np.linalg.inv(np.linalg.cholesky(game.price)).T / 2
        motion = evidence.motion
        gains = np.broadcast_to(motion.gain, (len(evidence.z), *motion.gain.shape[-2:]))
        blocks = 1 + len(points.rows) * basis.size // 400_000
        for part in np.array_split(np.arange(len(points.rows)), blocks):
            at, root, trust = points.rows[part], np.sqrt(points.weight[part]), points.trust[part]
            z, gain, correction = evidence.z[at], gains[at], evidence.correction[at]
            table, effort = basis.table(z), np.sqrt(evidence.effort[at])
            equation = basis.along(table, motion.velocity[at])
            self._add(equation, -trust * evidence.residual[at], _EQUATION * root / effort)
            size = min(1, _VALUE / game.n) * root * effort / evidence.to_go[at]
            self._add(basis.values(z), trust * evidence.shortfall[at], size)
            shares = _input_shares(game, evidence.free[at], evidence.wanted[at])
            halo = basis.table(points.halo[part[::2]])
            for field, share in zip((gain @ whiten).transpose(2, 0, 1), shares.T, strict=True):
                wanted = trust * dots(correction, field)
                self.inputs_right += self._add(basis.along(table, field), wanted, root * share)
                beside = unknowns.gather(basis.along(halo, field[::2]))
                beside = np.nan_to_num(beside * (root * share)[::2])
                self.damping += beside @ beside.T

    def _add(self, matrix: Array, target: Array, size: Array | float) -> Array:
        weighted = self.unknowns.gather(matrix) * size
        right = weighted @ (size * target)
        self.gram += weighted @ weighted.T
        self.right += right
        return right

    def anchor(self, design: LinearDesign, v: Array) -> None:
        """Add rows that keep the curvature of V at the equilibrium near Riccati's exact one."""
        axes, sizes = principal_axes(design.P, 1e-4)
        if not (design.exact and sizes[-1] > 0):
            return
        units = (axes / sizes).T
        a, b = (units[index] for index in np.triu_indices(len(units)))
        step = 1e-4 / np.abs(a).max(axis=1, keepdims=True)
        ahead, behind = (self.basis.along(self.basis.table(s * a), b) for s in (step, -step))
        rows = (ahead - behind) / (4 * step)
        self._add(rows, dots(a @ design.P, b) - rows @ v, np.sqrt(_CURVATURE * self.total))

    def change(self, damping: float, inputs_only: bool = False) -> Array:
        """The step. ``damping`` holds back the inputs off the paths, where a fit runs wild."""
        gram = self.gram + damping * self.damping
        lengths = np.sqrt(np.diag(gram)) + 1e-150
        gram = gram / np.outer(lengths, lengths) + _RIDGE * np.eye(len(gram))
        right = self.inputs_right if inputs_only else self.right
        change = np.linalg.solve(gram, right / lengths) / lengths
        return self.unknowns.scatter(np.nan_to_num(change))


def _input_shares(game: Game, free: Array, wanted: Array) -> Array:
    """How much each input matters: less the deeper it is past a limit, least if it stays there."""
    shares = np.ones(free.shape)
    if game.limited:
        before, after = free[:, : game.m], wanted[:, : game.m]
        held = (np.minimum(before, after) > game.high) | (np.maximum(before, after) < game.low)
        nearest = np.clip(after, game.low, game.high)
        depth = np.abs(after - nearest) / (np.abs(nearest) + 0.01 * np.abs(after) + 1e-300)
        shares[:, : game.m] = np.where(held, 0.3 / (1 + depth), (1 + depth) ** -0.5)
    return shares


def _colour(z: Array) -> Array:
    """A square root of the second moment of the rows."""
    axes, sizes = principal_axes(z.T @ z / len(z), 1e-8)
    return axes * sizes


def radial_metric(evidence: Evidence, points: Points) -> Array:
    """The matrix T of a radial basis: it stretches the directions in which the cost varies.

    With a dozen states, few directions matter, and round functions would be spent on the others.
    """
    colour = _colour(evidence.z[points.rows])
    slope = (evidence.motion.slope + evidence.correction)[points.rows] @ colour
    slope /= np.linalg.norm(slope, axis=1, keepdims=True) + 1e-150
    share = points.weight * evidence.effort[points.rows]
    strength, directions = np.linalg.eigh(slope.T * share @ slope)
    stretch = np.maximum(strength / (strength[-1] or 1.0), 1e-6) ** 0.4
    return (directions * stretch).T @ np.linalg.inv(colour)
