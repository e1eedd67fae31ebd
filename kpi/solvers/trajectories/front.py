"""A policy with the starts that it settles, and the search for a step that improves on it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kpi.bases.base import DenseBasis
from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.evidence import Evidence, gather
from kpi.numerics.game import Game
from kpi.numerics.loop import Loop, Pace, Rollout
from kpi.solvers.trajectories.regression import Regression, path_weights

_GROWTH = 1.04, 1.15, 1.4  # the steps outwards that a start short of its place tries
_RETREAT = 0.8  # the step inwards of a start that is lost
_OVERHEAD = 0.02  # seconds of counted work around each rollout, for its graphs and its evidence
_LOST = 5.0  # a start whose cost grows this many times has been lost
_MISMATCH = 0.05  # what an error of V counts in the merit, against the same error of the cost
# Ever more careful steps: their length, least damping, and whether they fit the inputs alone.
_TRIES = (1, 0, False), (0.5, 0.03, False), (0.3, 1, True), (0.1, 3, False)


@dataclass(frozen=True)
class Front:
    """A policy, and how far towards its place in the region each start has come under it."""

    places: Array  # scaled states
    coefficients: Array
    reach: Array  # 1 for a start that is at its place
    settled: NDArray[np.bool_]
    cost: Array
    mismatch: Array  # (J - V) / J
    gaps: Array
    evidence: Evidence

    @property
    def covered(self) -> int:
        return int(np.count_nonzero(self.settled & (self.reach == 1)))

    @property
    def gap(self) -> float:
        return float(self.gaps[self.settled].mean())


class Advance:
    """Moves fronts outwards, and learns on the way when to give a start up."""

    def __init__(self, game: Game, pace: Pace) -> None:
        self.game, self.pace, self.spent = game, pace, 0.0
        self.max_rounds, self.fence = pace.rounds // 2, np.full(game.n, 1e6)

    def begin(self, places: Array, basis: DenseBasis, v: Array, loop: Loop) -> Front:
        """Bring each start towards the equilibrium until ``loop`` settles it."""
        reach = np.ones(len(places))
        budget = 1000 * np.abs(basis.values(places) @ v).max() or np.inf
        rollout = self._roll(loop, places, budget)
        self._learn_patience(rollout)
        lost = np.flatnonzero(~rollout.settled)
        for shrink in (0.9, 0.8, 0.7, 0.7, 0.5, 0.5, 0.3, 0.3, 0.1):
            if len(lost):
                reach[lost] *= shrink
                lost = lost[~self._roll(loop, reach[lost, None] * places[lost], budget).settled]
        if reach.min() < 1:
            rollout = self._roll(loop, reach[:, None] * places, budget)
        if not rollout.settled.any():
            raise SolveError(
                Status.NOT_CONVERGED,
                "the first policy settles no start, however near the equilibrium. Leave "
                "initial_control out or give one that also keeps the gain within gamma, or try "
                "another basis.",
            )
        evidence = gather(loop, rollout, rollout.settled)
        cost, mismatch = _costs(rollout, basis.values(reach[:, None] * places) @ v)
        return Front(places, v, reach, rollout.settled, cost, mismatch, evidence.gaps, evidence)

    def step(
        self, front: Front, regression: Regression, damping: float
    ) -> tuple[Front, float, float] | None:
        """The first of the tries that gains: the new front, its damping, and the gain.

        Alone, the controller gains if the mean logarithm of the cost falls. A game's cost is a
        saddle, so there it is the gap of the two players that must fall. A V nearer to the cost
        is a gain too, and so is a start that moves outwards.
        """
        count, short = len(front.places), np.flatnonzero(front.reach < 1)
        origin = np.r_[np.arange(count), np.tile(short, len(_GROWTH))]
        reach = np.minimum(1, np.r_[front.reach, np.outer(_GROWTH, front.reach[short]).ravel()])
        z = reach[:, None] * front.places[origin]
        values = regression.basis.values(z)
        budget = _LOST * (front.cost + 1e-3 * np.median(front.cost))[origin]
        budget[count:] *= 4
        weights = path_weights(front.gaps, self.game.n) * front.settled
        for size, least, inputs_only in _TRIES:
            damping = max(damping, least)
            v = front.coefficients + size * regression.change(damping, inputs_only)
            loop = Loop(self.game, regression.basis.slope(v), adversary=True)
            rollout = self._roll(loop, z, budget)
            pick = np.arange(count)  # for each start, the farthest of its tries that settled
            np.maximum.at(pick, origin[rollout.settled], np.flatnonzero(rollout.settled))
            keep = np.zeros(len(z), dtype=bool)
            keep[pick] = settled = rollout.settled[pick]
            if settled.sum() < count / 2:
                continue
            cost, mismatch = _costs(rollout, values @ v)
            evidence = gather(loop, rollout, keep) if self.game.p else None
            if evidence is None:
                floor = 1e-9 * front.cost.max() + 1e-300
                loss = np.log((cost[:count] + floor) / (front.cost + floor))
            else:
                loss = 0.05 * np.log((evidence.gaps[:count] + 0.05) / (front.gaps + 0.05))
            loss += _MISMATCH * (mismatch[:count] ** 2 - front.mismatch**2)
            reached = np.where(settled, reach[pick], _RETREAT * front.reach)
            gain = np.mean(reached - front.reach) / (1 - _RETREAT) * (0.3 if self.game.p else 1)
            gain -= (
                np.where(rollout.settled[:count] & front.settled, loss, 0) @ weights / weights.sum()
            )
            if gain > -1e-9:
                self._learn_patience(rollout)
                evidence = evidence or gather(loop, rollout, keep)
                cost = np.where(settled, cost[pick], front.cost)
                gaps = evidence.gaps[pick]
                return (
                    Front(front.places, v, reached, settled, cost, mismatch[pick], gaps, evidence),
                    damping,
                    gain,
                )
        return None

    def _roll(self, loop: Loop, z: Array, budget: Array | float) -> Rollout:
        radius = 0.02 * np.abs(z).max(axis=1)
        rollout = loop.rollout(
            z,
            self.pace,
            1e-4,
            max_rounds=self.max_rounds,
            radius=radius,
            budget=budget,
            fence=self.fence,
            record=True,
        )
        self.spent += rollout.flow.work + _OVERHEAD
        return rollout

    def _learn_patience(self, rollout: Rollout) -> None:
        """A start that goes far longer or farther than any that settles is not worth the wait."""
        paths = rollout.paths
        if rollout.settled.any():
            extent = np.abs(paths.values[rollout.settled[paths.start], : self.game.n]).max(axis=0)
            self.fence = 5 * np.maximum(extent, 1)
            steps = np.bincount(paths.start)[rollout.settled].max()
            self.max_rounds = min(2 * int(steps) + 60, self.pace.rounds)


def _costs(rollout: Rollout, value: Array) -> tuple[Array, Array]:
    """Each start's cost J, and (J - V) / J."""
    shortfall = rollout.flow.values[:, -1]
    cost = np.abs(value + shortfall)
    return cost, np.clip(np.nan_to_num(shortfall / cost), -2, 2)
