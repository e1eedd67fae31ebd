"""Policy iteration along closed-loop trajectories, on a set of starts that grows to the region."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpi.arrays import Array, rms
from kpi.basis import Basis, Listed, Polynomials, Radial, add_centres, no_centres
from kpi.closed_loop import Loop, Pace, Rollout
from kpi.errors import SolveError, Status
from kpi.iteration.candidate import Candidate
from kpi.iteration.evidence import Evidence, O, gather
from kpi.iteration.regression import Points, choose, fit_change, radial_metric
from kpi.iteration.work import Work
from kpi.method import Settings, basis_size
from kpi.problem import Problem
from kpi.problem.equilibrium import corners
from kpi.riccati import LinearDesign
from kpi.sampling import Stream, spread

TOLERANCE = 1e-6  # on the gap: the share of the cost that replying to J would still save
_MAX_ITERATIONS = 20
_GROWTH = 1.04, 1.15, 1.4  # the steps outwards that a start short of its place tries
_LOST = 5.0  # a start whose cost grows this many times has been lost


@dataclass(frozen=True)
class _Front:
    """A policy, and how far towards its place in the region each start has come under it."""

    coefficients: Array
    reach: Array  # 1 for a start that is at its place
    settled: NDArray[np.bool_]
    cost: Array
    gaps: Array
    evidence: Evidence

    @property
    def covered(self) -> int:
        return int(np.count_nonzero(self.settled & (self.reach == 1)))

    @property
    def gap(self) -> float:
        return float(self.gaps[self.settled].mean())


class Trajectories:
    def __init__(
        self, problem: Problem, settings: Settings, design: LinearDesign, pace: Pace, work: Work
    ) -> None:
        self.problem, self.game, self.settings = problem, problem._game, settings
        self.design, self.pace, self.work = design, pace, work
        self.rng = np.random.default_rng([settings.seed, Stream.TRAJECTORIES])
        self.probes = spread(self.game.frame.box, 300, self.rng)
        self.max_rounds = 1500

    def first(self, start: Loop | None) -> Candidate:
        """A quadratic V to start from: Riccati's, or the cost of the user's initial control."""
        basis = Polynomials(self.problem, 2)
        v = np.array([self.design.P[i, j] * (1 + (i != j)) for i, j in basis.factors])
        if start is not None:
            loop = replace(start, slope=basis.slope(v))
            evidence = self._pull_in(basis, v, loop, 0.1 * self._starts(100)).evidence
            evidence = replace(evidence, regret=0 * evidence.regret)  # the whole step is wanted
            points = choose(evidence, 2000, self.rng)
            v = v + fit_change(self.game, basis, np.ones(basis.size, bool), evidence, points)
        return Candidate(basis, [v], [1.0], [1.0], {})

    def improve(self, before: Candidate, setting: Any, until: float) -> Candidate:
        """Iterate on the basis that ``setting`` names, until no more is gained or work runs out."""
        settings, terms = self.settings, basis_size(self.problem, setting)
        count = settings.samples or min(max(4000, 16 * terms), 20_000)
        limit, tolerance = settings.max_iterations or _MAX_ITERATIONS, settings.tolerance or TOLERANCE
        places = self._starts(int(np.clip(O.get("N", 0.8) * terms + 20 * self.game.n, 200, 800)))
        basis, v = before.basis, before.coefficients
        if isinstance(setting, list) and not isinstance(basis, Listed):
            basis = Listed(self.problem, setting)
            v = self._refit(before, basis)
        self.max_rounds = 1500
        front = self._pull_in(basis, v, self._loop(basis, v), places)
        points = choose(front.evidence, count, self.rng)
        if isinstance(setting, dict):
            old = dict(zip(basis.terms(), v, strict=True))
            basis = self._extend(basis, setting, front.evidence, points)
            front = replace(front, coefficients=np.array([old.get(t, 0.0) for t in basis.terms()]))

        free, fronts, size = self._free_terms(basis), [front], 1.0
        for _ in range(limit):
            self.work.report(f"{terms} terms, {front.covered / len(places):.0%} of the region, gap {front.gap:.1e}")
            self.work.charge_fit(len(points.rows) * (2 + len(self.game.weight)), terms)
            change = fit_change(self.game, basis, free, front.evidence, points, self._anchor(basis, front.coefficients))
            stepped = self._search(basis, front, change, places, min(1, 2.5 * size))
            if stepped is None:
                break
            grown = stepped[0].reach.sum() - front.reach.sum()
            front, size, gain = stepped
            fronts = [*(replace(f, evidence=front.evidence) for f in fronts), front]
            if O["v"] > 1: print(f"      size {size:.2f} gain {gain:.1e} gap {front.gap:.1e} med {np.median(front.gaps):.1e} cov {front.covered}/{len(places)} pts {len(front.evidence.z)} work {self.work.spent:.1f}")
            small = gain < (0.05 if self.game.p else O.get("stall", 0.02) * front.gap + 0.1 * tolerance)
            if (small and abs(grown) < 0.02) or self.work.spent > until:
                break
            points = choose(front.evidence, count, self.rng)
        else:
            if settings.max_iterations:
                raise SolveError(
                    Status.NOT_CONVERGED,
                    f"after {limit} iteration(s) the policy was still improving. Raise "
                    "max_iterations, or leave it out.",
                )
        # A step may trade a start for a lower cost elsewhere; the result may not.
        last = max(range(len(fronts)), key=lambda index: (fronts[index].covered, index))
        used = {"basis": setting, "sampling": "trajectories", "samples": count}
        used |= {"scheme": "simultaneous", "tolerance": tolerance, "max_iterations": limit}
        return self._candidate(basis, [f.coefficients for f in fronts[: last + 1]], used)

    def _starts(self, count: int) -> Array:
        """Corners, uniform states, states on the boundary, and states in costly directions."""
        box, rng = self.game.frame.box, self.rng
        extreme = corners(box, count // 6, rng)
        part = (count - len(extreme)) // 4
        inside = spread(box, count - len(extreme) - 2 * part, rng)
        inside[: part // 2] *= np.geomspace(0.03, 0.5, part // 2)[:, None]
        edge = spread(box, part, rng)
        edge /= np.abs(edge).max(axis=1, keepdims=True)
        # With many states, uniform samples never line up along the few costly directions.
        size, axes = np.linalg.eigh(self.design.P)
        costly = rng.standard_normal((part, len(box))) * np.sqrt(np.abs(size) + 1e-100) @ axes.T
        costly *= rng.uniform(0.5, 1.5, (part, 1)) / np.sqrt(np.mean(costly**2, axis=1))[:, None]
        starts = np.clip(np.vstack([extreme, inside, edge, costly]), *box.T)
        return starts[starts.any(axis=1)]

    def _loop(self, basis: Basis, v: Array) -> Loop:
        return Loop(self.game, self.work.metered(basis, v), adversary=True)

    def _roll(self, loop: Loop, z: Array, budget: Array | float) -> Rollout:
        radius = 0.01 * np.abs(z).max(axis=1)
        return loop.rollout(
            z, self.pace, O["tol"], max_rounds=self.max_rounds, radius=radius, budget=budget, record=True
        )

    def _pull_in(self, basis: Basis, v: Array, loop: Loop, places: Array) -> _Front:
        """Bring each start towards the equilibrium until this policy settles it."""
        reach, lost = np.ones(len(places)), np.arange(len(places))
        budget = 1000 * np.abs(basis.values(places) @ v).max() or np.inf
        rollout = self._roll(loop, places, budget)
        lost = np.flatnonzero(~rollout.settled)
        if len(lost):
            for shrink in (0.9, 0.8, 0.7, 0.7, 0.5, 0.5, 0.3, 0.3, 0.1):
                self._bound_rounds(rollout)
                reach[lost] *= shrink
                lost = lost[~self._roll(loop, reach[lost, None] * places[lost], budget).settled]
                if not len(lost):
                    break
            rollout = self._roll(loop, reach[:, None] * places, budget)
        if not rollout.settled.any():
            raise SolveError(
                Status.NOT_CONVERGED,
                "the first policy settles no start, however near the equilibrium. Give an "
                "initial_control that does, or another basis.",
            )
        self._bound_rounds(rollout)
        evidence = gather(loop, rollout, rollout.settled)
        cost = basis.values(reach[:, None] * places) @ v + rollout.flow.values[:, -1]
        return _Front(v, reach, rollout.settled, np.abs(cost), evidence.gaps, evidence)

    def _bound_rounds(self, rollout: Rollout) -> None:
        """A start that needs far more steps than any that settles is not worth waiting for."""
        assert rollout.flow.paths is not None
        if rollout.settled.any():
            steps = np.bincount(rollout.flow.paths.start)[rollout.settled].max()
            self.max_rounds = min(3 * int(steps) + 60, 3000)

    def _search(
        self, basis: Basis, front: _Front, change: Array, places: Array, size: float
    ) -> tuple[_Front, float, float] | None:
        """The first of ever shorter steps that gains: the new front, the step and the gain.

        Alone, the controller gains if the mean logarithm of the cost falls. A game's cost is a
        saddle, so there it is the gap of the two players that must fall.
        """
        count, short = len(places), np.flatnonzero(front.reach < 1)
        origin = np.r_[np.arange(count), np.tile(short, len(_GROWTH))]
        reach = np.minimum(1, np.r_[front.reach, np.outer(_GROWTH, front.reach[short]).ravel()])
        z = reach[:, None] * places[origin]
        values = basis.values(z)
        budget = _LOST * (front.cost + 1e-3 * np.median(front.cost))[origin]
        budget[count:] *= 4
        for _ in range(4):
            v = front.coefficients + size * change
            loop = self._loop(basis, v)
            rollout = self._roll(loop, z, budget)
            cost = np.abs(values @ v + rollout.flow.values[:, -1])
            pick = np.arange(count)  # for each start, the farthest of its tries that settled
            np.maximum.at(pick, origin[rollout.settled], np.flatnonzero(rollout.settled))
            keep = np.zeros(len(z), dtype=bool)
            keep[pick] = settled = rollout.settled[pick]
            evidence = gather(loop, rollout, keep) if self.game.p and keep.any() else None
            if evidence is None:
                floor = 1e-9 * front.cost.max()
                ratio = (cost[:count] + floor) / (front.cost + floor)
            else:
                ratio = (evidence.gaps[:count] + front.gap) / (front.gaps + front.gap)
            ratio = np.where(rollout.settled[:count], ratio, _LOST)
            gain = -float(np.log(ratio[front.settled]).mean())
            if gain > -1e-8:
                self._bound_rounds(rollout)
                evidence = evidence or gather(loop, rollout, keep)
                reach = np.where(settled, reach[pick], 0.8 * front.reach)
                cost = np.where(settled, cost[pick], front.cost)
                return _Front(v, reach, settled, cost, evidence.gaps[pick], evidence), size, gain
            size /= 3
        return None

    def _anchor(self, basis, v):
        size, axes = np.linalg.eigh(self.design.P)
        if not self.design.exact or size[-1] <= 0:
            return None
        d = (axes / np.sqrt(np.maximum(size, 1e-4 * size[-1]))).T
        i, j = np.triu_indices(len(d))
        step = 1e-4 / np.abs(d[i]).max(axis=1, keepdims=True)
        rows = (basis.along(basis.table(step * d[i]), d[j]) - basis.along(basis.table(-step * d[i]), d[j])) / (4 * step)
        return rows, ((d[i] @ self.design.P) * d[j]).sum(axis=1) - rows @ v

    def _refit(self, before: Candidate, basis: Basis) -> Array:
        z = 0.3 * spread(self.game.frame.box, 200 + 3 * basis.size, self.rng)
        values = basis.values(z)
        lengths = np.linalg.norm(values, axis=0)
        return np.linalg.lstsq(values / lengths, before.basis.values(z) @ before.coefficients)[0] / lengths

    def _extend(self, basis: Basis, setting: dict[str, int], evidence: Evidence, points: Points) -> Basis:
        """A basis that holds the present one, so that the policy carries over unchanged."""
        polynomials = Polynomials(self.problem, setting.get("degree", 2))
        if "rbf" not in setting:
            return polynomials
        if not isinstance(basis, Radial):
            basis = no_centres(polynomials, radial_metric(evidence, points))
        share = points.weight * (evidence.effort[points.rows] if not O.get("reg") else np.minimum(evidence.regret, evidence.effort)[points.rows] + 1e-9 * evidence.effort[points.rows])
        return add_centres(basis, evidence.z[points.rows], setting["rbf"], share ** O["imp"])

    @cached_property
    def _even(self) -> bool:
        """Whether the Isaacs equation is the same at z and -z, so that V is an even function."""
        z = 0.5 * self.probes
        slope = self.design.slope(self.rng.uniform(-2, 2, z.shape))
        here, mirrored = self.game.isaacs(z, slope), self.game.isaacs(-z, -slope)
        return bool(rms(here - mirrored) <= 1e-10 * rms(here))

    def _free_terms(self, basis: Basis) -> NDArray[np.bool_]:
        free = np.ones(basis.size, dtype=bool)
        polynomials = basis.polynomials if isinstance(basis, Radial) else basis
        if isinstance(polynomials, Polynomials) and self._even:
            free[: polynomials.size] = [len(term) % 2 == 0 for term in polynomials.factors]
        return free

    def _candidate(self, basis: Basis, steps: list[Array], used: dict[str, Any]) -> Candidate:
        values = np.array(steps) @ basis.values(self.probes).T
        changes = np.linalg.norm(np.diff(values, axis=0, prepend=values[:1]), axis=1)
        changes /= np.linalg.norm(values, axis=1) + 1e-150
        residuals = [self.game.residual(self.probes, basis.slope(v)) for v in steps]
        taken = slice(1 if len(steps) > 1 else 0, None)
        return Candidate(basis, steps[taken], changes.tolist()[taken], residuals[taken], used)
