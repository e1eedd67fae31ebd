"""Policy iteration along closed-loop trajectories, on a set of starts that grows to the region."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kpi.bases import basis_size
from kpi.bases.base import DenseBasis
from kpi.bases.listed import Listed
from kpi.bases.polynomial import Polynomials
from kpi.bases.radial import Radial, add_centres, no_centres
from kpi.numerics.arrays import Array
from kpi.numerics.evidence import Evidence
from kpi.numerics.loop import Loop
from kpi.numerics.monomials import quadratic_form
from kpi.numerics.points import Stream, costly_corners, spread
from kpi.solvers import progress
from kpi.solvers.candidate import Candidate, still_improving
from kpi.solvers.search import Search
from kpi.solvers.trajectories.front import Advance, Front
from kpi.solvers.trajectories.regression import Points, Regression, choose, radial_metric
from kpi.solvers.trajectories.symmetry import Unknowns, is_even

_MAX_ITERATIONS = 20  # on one basis
_DAMPING = 1e-3  # of the first step; see `Regression.change`


class Trajectories:
    def __init__(self, search: Search) -> None:
        self.problem, self.game, self.design = search.problem, search.game, search.design
        settings = self.settings = search.settings
        self.tolerance, self.advance = search.tolerance, Advance(self.game, search.judge.pace)
        self._fitting = 0.0
        self.rng = np.random.default_rng([settings.seed, Stream.TRAJECTORIES])
        self.probes = self.game.frame.folded(spread(self.game.frame.box, 300, self.rng))

    @property
    def spent(self) -> float:
        """Seconds of work, as counted from the sizes of the operations."""
        return self.advance.spent + self._fitting

    def first(self, start: Loop | None) -> Candidate:
        """A quadratic V to start from: Riccati's, or the cost of the user's initial control."""
        basis = Polynomials(self.problem, 2)
        v = quadratic_form(self.design.P)
        if start is not None:
            near, loop = 0.1 * self._starts(100 + basis.size), replace(start, slope=basis.slope(v))
            apart = Advance(self.game, loop.pace(near))  # its time scales are its own
            evidence = apart.begin(near, basis, v, loop).evidence
            evidence = replace(evidence, surprise=0 * evidence.surprise)  # take the whole step
            points = choose(evidence, 2000, self.rng, 1)
            v += Regression(self.game, basis, Unknowns(basis, False), evidence, points).change(0)
        return Candidate(basis, [v], [], [], {})

    def improve(self, before: Candidate, setting: Any, hard: Array, until: float) -> Candidate:
        """Iterate on the basis that ``setting`` names, until no more is gained or work runs out.

        Starts are added near the states ``hard``, from which ``before`` is known to fail.
        """
        settings, terms = self.settings, basis_size(self.problem, setting)
        count = settings.samples or min(max(4000, 16 * terms), 20_000)
        limit = settings.max_iterations or _MAX_ITERATIONS
        tolerance = self.tolerance
        places = self._starts(int(np.clip(0.8 * terms + 20 * self.game.n, 200, 800)))
        near = np.repeat(hard[:10], 3, axis=0)
        low, high = self.game.frame.box.T  # a folded angle may lie outside these
        ends = np.minimum(low, near), np.maximum(high, near)
        near = np.clip(near * self.rng.uniform(0.97, 1.03, near.shape), *ends)
        # Radial functions can keep the feedback tame far from the paths. High powers cannot.
        radial = isinstance(setting, dict) and "rbf" in setting
        span = 3 if radial and setting.get("degree", 2) <= 4 else 1.5
        basis, front, points = self._begin(before, setting, np.vstack([places, near]), count, span)

        unknowns, damping, idle = Unknowns(basis, self._even), _DAMPING, 0
        steps, covered = [front.coefficients], [front.covered]
        for _ in range(limit):
            share = front.covered / len(front.places)
            progress.report(f"{terms} terms, {share:.0%} of the region, gap {front.gap:.1e}")
            rows = len(points.rows) * (2 + 1.5 * len(self.game.weight))
            self._fitting += rows * terms * (6e-9 + 6e-12 * terms)
            regression = Regression(self.game, basis, unknowns, front.evidence, points)
            regression.anchor(self.design, front.coefficients)
            stepped = self.advance.step(front, regression, damping)
            if stepped is None:
                break
            front, damping, gain = stepped
            steps.append(front.coefficients)
            covered.append(front.covered)
            # A step that lost starts, or that was held back, earns further tries.
            least = 0.03 * front.gap + (0.02 if share < 0.9 else 0.01 * tolerance)
            idle = idle + 1 if gain < least else 0
            patience = 2 if covered[-1] < max(covered) else (damping > 0.01) + (front.gap > 0.02)
            if idle > patience or self.spent > until:
                break
            damping = max(damping / 30, radial * _DAMPING * min(1, 100 * front.gap))
            points = choose(front.evidence, count, self.rng, span)
        else:
            if settings.max_iterations:
                raise still_improving(limit)
        # A step may trade a start for a lower cost elsewhere; the result may not.
        last = max(range(len(steps)), key=lambda index: (covered[index], index))
        used = {"basis": setting, "sampling": "trajectories", "samples": count}
        used |= {"scheme": settings.scheme or "simultaneous"}
        used |= {"tolerance": tolerance, "max_iterations": limit}
        return self._candidate(basis, steps[: last + 1], used)

    def _begin(
        self, before: Candidate, setting: Any, places: Array, count: int, span: float
    ) -> tuple[DenseBasis, Front, Points]:
        """The policy ``before``, written on the new basis, and the evidence about it."""
        basis, v = before.basis, before.coefficients
        assert isinstance(basis, DenseBasis)
        if isinstance(setting, list) and not isinstance(basis, Listed):
            basis = Listed(self.problem, setting)
            z = 0.3 * spread(self.game.frame.box, 200 + 3 * basis.size, self.rng)
            values = basis.values(z)
            lengths = np.linalg.norm(values, axis=0)
            v = np.linalg.lstsq(values / lengths, before.basis.values_of(v, z))[0] / lengths
        front = self.advance.begin(
            places, basis, v, Loop(self.game, basis.slope(v), adversary=True)
        )
        points = choose(front.evidence, count, self.rng, span)
        if isinstance(setting, dict):
            known = dict(zip(basis.terms(), v, strict=True))
            basis = self._extend(basis, setting, front.evidence, points)
            front = replace(
                front, coefficients=np.array([known.get(t, 0.0) for t in basis.terms()])
            )
        return basis, front, points

    def _extend(
        self, basis: DenseBasis, setting: dict[str, int], evidence: Evidence, points: Points
    ) -> DenseBasis:
        """A basis that holds the present one, with new centres where the inputs are most wrong."""
        polynomials = Polynomials(self.problem, setting.get("degree", 2))
        if "rbf" not in setting:
            return polynomials
        if not isinstance(basis, Radial):
            basis = no_centres(polynomials, radial_metric(evidence, points))
        wrong = (evidence.effort * np.clip(evidence.surprise**2, 1e-9, 1))[points.rows]
        need = np.sqrt(points.weight * wrong)
        return add_centres(basis, evidence.z[points.rows], setting["rbf"], need, self._even)

    def _starts(self, count: int) -> Array:
        """Corners, uniform states, states on the boundary, and states in costly directions."""
        box, rng = self.game.frame.box, self.rng
        extreme = costly_corners(box, count // 6, rng, self.design.P)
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
        starts = self.game.frame.folded(starts)
        return starts[starts.any(axis=1)]

    @cached_property
    def _even(self) -> bool:
        slope = self.design.slope(self.rng.uniform(-2, 2, self.probes.shape))
        return is_even(self.game, self.probes, slope)

    def _candidate(self, basis: DenseBasis, steps: list[Array], used: dict[str, Any]) -> Candidate:
        values = np.array(steps) @ basis.values(self.probes).T
        changes = np.linalg.norm(np.diff(values, axis=0, prepend=values[:1]), axis=1)
        changes /= np.linalg.norm(values, axis=1) + 1e-150
        residuals = [self.game.residual(self.probes, basis.slope(v)) for v in steps]
        taken = slice(1 if len(steps) > 1 else 0, None)
        return Candidate(basis, steps[taken], changes.tolist()[taken], residuals[taken], used)
