"""Rounds of teaching. Each fits V to all plans so far, and plans anew where its controller errs.

A new plan begins as the controller's own path and improves on it, so a round is a step of policy
iteration that looks more than one improvement ahead.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from kpi.bases.directions import Directions
from kpi.numerics.arrays import Array
from kpi.numerics.game import Game
from kpi.numerics.loop import Loop, Pace
from kpi.numerics.riccati import LinearDesign
from kpi.numerics.stepping import MANY
from kpi.solvers.optima.fit import Fit
from kpi.solvers.optima.lessons import Lessons, lessons_of
from kpi.solvers.optima.shooting import Plans
from kpi.solvers.optima.teacher import Teacher
from kpi.solvers.trajectories.symmetry import is_even

_FIRST, _LATER = 224, 96  # plans made in a round
_REACHED = 48  # more in a game's first, since its gain is tested from rest and not from the starts
_TRIED = 2048, 160  # starts on which a controller's errors are looked for: few states, and many
_FIRST_STEPS, _LATER_STEPS = 2000, 1500  # of the fit
_COLD = 16  # starts meet cold guesses: the costliest, and up to half that have no plan
_OTHER_WAY = 0.97  # a guess that brings the cost under this share has found another optimum


class Course:
    """``draw`` gives as many starts as it is asked for."""

    def __init__(
        self,
        game: Game,
        design: LinearDesign,
        pace: Pace,
        draw: Callable[[int], Array],
        rng: np.random.Generator,
    ) -> None:
        self.game, self.design, self.pace, self.draw, self.rng = game, design, pace, draw, rng
        self.teacher = Teacher(game, design, rng)
        self.rugged = False  # whether some start has been seen to have two optima
        self.lost = 1.0  # the share of the starts tried that the latest controller does not settle
        self.excess = np.inf  # of its cost over V, on the worst of the rest
        probes = draw(32)
        self._even = is_even(game, probes, design.slope(probes[::-1]))

    def rounds(self, loop: Loop, directions: int) -> Iterator[Directions]:
        """Ends only if no plan is found. `lost` and `excess` are of the basis just yielded."""
        teacher = self.teacher
        teacher.choose_steps(loop, self.pace, self.draw(_COLD))
        # Longer plans teach more each, so fewer will do.
        count = int(_FIRST * (teacher.shooting.STEPS / teacher.shooting.count) ** 0.5)
        plans = self._planned(loop, np.vstack([self.draw(count), self._reached()]), None)
        if not len(plans):
            return
        lessons = self._lessons(plans)
        fit = Fit(self.design.P, lessons, directions, self.rng)
        fit.train(lessons, _FIRST_STEPS)
        while True:
            basis = fit.basis()
            loop = Loop(self.game, basis.slope(np.ones(basis.size)))
            starts = self._troubles(basis, loop)
            yield basis
            new = self._planned(loop, starts, plans)
            if len(new):
                plans, lessons = plans + new, lessons + self._lessons(new)
            fit.train(lessons, _LATER_STEPS, rate=0.5)

    def _reached(self) -> Array:
        """States of the region to which a disturbance drives the linear design most easily."""
        A, B, H, _ = self.game.linearisation
        if not (self.game.p and self.design.exact):
            return np.zeros((0, self.game.n))
        closed = A + B @ self.design.K[: self.game.m]
        sizes, axes = np.linalg.eigh(scipy.linalg.solve_continuous_lyapunov(closed, -H @ H.T))
        z = self.rng.standard_normal((_REACHED, len(A))) * np.sqrt(np.abs(sizes)) @ axes.T
        z = z[np.abs(z).max(axis=1) > 0]
        return z / np.abs(z).max(axis=1, keepdims=True) * self.rng.uniform(0.1, 1, (len(z), 1))

    def _planned(self, loop: Loop, starts: Array, known: Plans | None) -> Plans:
        teacher = self.teacher
        plans = teacher.from_loop(loop, self.pace, starts)
        if known is None or self.rugged:
            before = plans.cost
            order, lost = np.argsort(-before), int(np.isinf(before).sum())
            teacher.guess_cold(plans, order[max(lost - _COLD // 2, 0) :][:_COLD])
            self.rugged |= bool((plans.cost < _OTHER_WAY * before)[np.isfinite(before)].any())
        for _ in range(4 if known is None else 2):
            pool, before = plans if known is None else plans + known, plans.cost
            rows = np.argsort(-before)[: len(plans) // 3 if self.rugged else np.isinf(before).sum()]
            pool = pool + -pool if self._even else pool
            teacher.borrow(plans, rows, pool)
            if not (plans.cost < _OTHER_WAY * before).any():
                break
        plans = plans[np.isfinite(plans.cost)]
        return plans[~teacher.outdone(plans, pool)] if self.rugged else plans

    def _lessons(self, plans: Plans) -> Lessons:
        both = plans + -plans if self._even else plans
        return lessons_of(self.teacher.shooting, both, self.rng)

    def _troubles(self, basis: Directions, loop: Loop) -> Array:
        """The starts whose cost is furthest from V, points on their way, and some at random."""
        starts, n = self.draw(_TRIED[self.game.n > MANY]), self.game.n
        value = np.abs(basis.values_of(np.ones(basis.size), starts))
        contest = replace(loop, adversary=True) if self.game.p else loop
        rollout = contest.rollout(
            starts,
            self.pace,
            1e-4,
            radius=0.01 * np.abs(starts).max(axis=1),
            budget=5 * value + value.mean(),
            record=True,
        )
        paths = rollout.paths
        miss = np.abs(rollout.flow.values[:, -1]) / (value + 0.03 * value.mean())
        miss[~rollout.settled] = np.inf
        self.lost = float(np.mean(~rollout.settled))
        self.excess = float(np.quantile(miss[rollout.settled], 0.99)) if self.lost < 1 else np.inf
        worst = np.argsort(-miss, kind="stable")[: _LATER // 3]
        # Until the path has cost what V foretold, and by the cost that accrues there.
        spent = paths.values[:, n] / value[paths.start]
        early = np.isin(paths.start, worst) & (np.abs(spent) < 1.5) & (paths.time > 0)
        chance = np.where(early, np.abs(np.diff(spent, prepend=0)), 0) + 1e-100
        beside = self.rng.choice(len(chance), _LATER // 2, p=chance / chance.sum())
        chosen = [starts[worst], paths.values[np.unique(beside), :n]]
        return np.vstack([*chosen, self.draw(_LATER - sum(map(len, chosen)))])
