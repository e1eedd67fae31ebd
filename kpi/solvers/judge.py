"""Candidates compared by simulation, from starts that none of them was fitted on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.arrays import Array, rms
from kpi.numerics.evidence import gather
from kpi.numerics.loop import Loop, Pace, Rollout, linear_loop, negative
from kpi.numerics.riccati import LinearDesign
from kpi.problem.model import Model
from kpi.solvers.candidate import Candidate

_EVERY = 3  # the gap is dear to measure, so only on every third start
# V is rough if it is this far from the simulated cost, and a better control would save this share.
# Both are stricter than the verdict's, so that what is sound here passes there.
_MISMATCH, _CONTROL_GAP = 0.15, 0.015


@dataclass(frozen=True)
class Score:
    candidate: Candidate
    settled: NDArray[np.bool_]  # with no disturbance
    resisted: NDArray[np.bool_]  # and also under the candidate's own adversary
    cost: Array  # with no disturbance
    gaps: Array
    residual: float
    mismatch: float  # of V from the simulated cost, on average
    sound: bool  # V is positive, and either near the simulated cost or the best reply to it

    @property
    def gap(self) -> float:
        return float(self.gaps[self.resisted[::_EVERY]].mean()) if self.gaps.min() < 1 else 1.0

    def summary(self) -> dict[str, Any]:
        return {
            "settled_share": float(self.settled.mean()),
            "gap": self.gap,
            "residual": self.residual,
        }


class Judge:
    def __init__(self, problem: Model, design: LinearDesign, starts: Array) -> None:
        self.problem, self.game = problem, problem.game
        self._drawn, self.starts = starts, problem.frame.folded(starts)
        self._linear, self._exact = linear_loop(self.game, design), design.exact

    @cached_property
    def pace(self) -> Pace:
        # Near the least gamma, the loop with the adversary is far slower than the one without.
        loops = self._linear, replace(self._linear, adversary=True)
        paces = [loop.pace(self.starts) for loop in loops[: 1 + bool(self.game.p)]]
        pace = max(paces, key=lambda pace: pace.horizon)
        return pace if self._exact else pace.lingering()

    def _roll(self, loop: Loop, z: Array, record: bool = False) -> Rollout:
        tolerance = 1e-4 if self.game.foreign else 1e-6  # each step of a Python function is dear
        return loop.rollout(z, self.pace, tolerance, record=record)

    def score(self, candidate: Candidate, residual: float, exact: bool) -> Score:
        """An ``exact`` candidate solves the equation to round-off, and needs no gap measured."""
        z = self.starts
        loop = candidate.loop(self.problem, adversary=True)
        contest = self._roll(loop, z, record=True)
        calm = self._roll(candidate.loop(self.problem), z) if self.game.p else contest
        resisted = calm.settled & contest.settled
        value = candidate.basis.values_of(candidate.coefficients, z)
        shortfall = contest.flow.values[:, self.game.n] - value
        gaps = np.where(resisted, 0.0, 1.0)[::_EVERY]
        control_gap = 0.0
        measured = resisted & (np.arange(len(z)) % _EVERY == 0)
        if measured.any() and not exact:
            evidence = gather(loop, contest, measured)
            gaps += evidence.gaps[::_EVERY]
            control_gap = evidence.control_gaps[measured].mean()
        cost = np.abs(calm.flow.values[:, self.game.n])
        mismatch = np.abs(shortfall[resisted]).sum() / (
            np.abs(value + shortfall)[resisted].sum() or 1
        )
        rough = mismatch > _MISMATCH and control_gap > _CONTROL_GAP
        sound = not (negative(value, z).any() or rough)
        return Score(candidate, calm.settled, resisted, cost, gaps, residual, mismatch, sound)

    def gain(self, new: Score, old: Score) -> float:
        """By how much ``new`` is the better: first by starts settled, then by cost or gap."""
        ranks = [(s.settled.sum(), s.resisted.sum(), s.sound) for s in (new, old)]
        both = new.resisted & old.resisted
        if ranks[0] != ranks[1] or not both.any():
            return np.inf if ranks[0] > ranks[1] else -np.inf
        if self.game.p:
            misses = [s.gap + 0.01 * min(s.residual, 0.1) ** 2 for s in (old, new)]
            return misses[0] - misses[1]
        floor = 1e-9 * old.cost[both].max() + 1e-300
        return float(np.log((old.cost + floor) / (new.cost + floor))[both].mean())

    def notes(self, score: Score) -> list[str]:
        """What a user must be told: a part of the region lost, or the linear design ahead."""
        notes, timely = [], score.settled
        score = replace(score, settled=self._given_time(score.candidate.loop(self.problem), timely))
        if not score.settled.all():
            notes.append(self._coverage(score))
        slope = score.candidate.slope(self.starts)
        riccati = self._linear.slope(self.starts)
        if rms(slope - riccati) < 1e-9 * rms(riccati) and score.gap > 1e-3:
            notes.append(
                "No step improved on the start, so V is still the linearised problem's solution."
            )
        linear = self._roll(self._linear, self.starts)
        # It may break limits on states, so then only the verdict compares with it.
        fair = not self.game.guard
        both = timely & linear.settled & fair
        reached = self._given_time(self._linear, linear.settled) & fair
        if reached.sum() > score.settled.sum():
            notes.append(
                f"The linear design is better in reach: it settles {reached.mean():.1%} of "
                f"the starts, and this controller {score.settled.mean():.1%}."
            )
        elif score.cost[both].sum() > 1.001 * linear.cost[both].sum() > 0:
            extra = score.cost[both].sum() / linear.cost[both].sum() - 1
            # A game's controller pays for caution, and is worse only if it is not the saddle.
            if not self.game.p or score.gap > 1e-3:
                notes.append(
                    f"With no disturbance this controller is worse than the linear design: it "
                    f"costs {extra:.1%} more."
                )
        if timely.all() and not score.resisted.all():
            notes.append(
                f"Under the computed worst-case disturbance only {score.resisted.mean():.1%} of "
                "the starts settle. Raise gamma, or shrink the region."
            )
        if not score.sound:
            notes.append(
                "V is only a rough solution, so the controller may be well short of optimal. "
                "kpi.evaluate says where."
            )
        return notes

    def _given_time(self, loop: Loop, settled: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The search gives a slow start up early. Before it is called lost, it gets more steps."""
        settled = settled.copy()
        if not settled.all():
            settled[~settled] = loop.rollout(self.starts[~settled], self.pace, 1e-4).settled
        return settled

    def _coverage(self, score: Score) -> str:
        frame, loop = self.game.frame, score.candidate.loop(self.problem)
        if self.problem.starts is not None:
            return f"The controller settles only {score.settled.mean():.1%} of the starts tried."
        lost = self._drawn[~score.settled]
        ends = np.where(lost < 0, frame.box[:, 0], frame.box[:, 1])
        share = np.divide(lost, ends, out=np.zeros_like(lost), where=ends != 0).max(axis=1).min()
        text = "The controller covers only part of the region: "
        text += f"{score.settled.mean():.1%} of the starts settle."
        for _ in range(12):
            share *= 0.85
            if self._roll(loop, share * self._drawn).settled.all():
                low, high = frame.to_user(share * frame.box.T)
                sides = zip(self.problem.states, low, high, strict=True)
                box = ", ".join(f"{name} in [{a:.3g}, {b:.3g}]" for name, a, b in sides)
                return f"{text} All that were tried settle for {box}."
        return f"{text} No box around the equilibrium was found in which they all do."
