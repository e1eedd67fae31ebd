"""The choices that the user left open: cheap fits first, then richer ones, and the best is kept."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from kpi.bases import basis_size
from kpi.bases.polynomial import polynomial_size
from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.riccati import linear_design
from kpi.problem.model import Model
from kpi.solution.answer import Answer
from kpi.solvers.candidate import Candidate, check_pointwise
from kpi.solvers.judge import Judge, Score
from kpi.solvers.projection import Fitted, fit_on, iterate_on_paths, iterate_on_samples
from kpi.solvers.settings import Method, with_basis
from kpi.solvers.start import check_admissible, initial_loop
from kpi.solvers.trajectories.iteration import TOLERANCE, Trajectories
from kpi.solvers.trajectories.rungs import Rungs
from kpi.solvers.work import Work
from kpi.stages.cost import Cost
from kpi.stages.generator import Generator
from kpi.stages.lift import Lifted
from kpi.stages.sample import Samples, Stream, sample, spread_with_corners

_ROUND_OFF = 1e-6  # a residual under this ends the search
_DEGREES = 4, 6, 8, 12, 16
_MOST_MONOMIALS = 500
_MOST_QUARTICS = 2000  # one more try for an exact answer, where the quartics alone exceed that
_GAME_RESIDUAL = 5e-3
_BUDGET = 5  # in units of work


def iterate(
    problem: Model,
    method: Method,
    samples: Samples,
    lifted: Lifted,
    generator: Generator,
    cost: Cost,
) -> Answer:
    if generator.learned is not None:
        problem = problem.with_learned(generator.learned)
    with np.errstate(all="ignore"):
        ladder = _Ladder(problem, method, Fitted(samples, lifted, generator, cost))
        best = ladder.climb()
    used = method.settings.model_dump() | best.settings
    return Answer.from_steps(
        problem,
        best.basis,
        best.steps,
        best.changes,
        best.residuals,
        used,
        best.notes,
        ladder.attempts,
    )


class _Ladder:
    def __init__(self, problem: Model, method: Method, fitted: Fitted) -> None:
        self.problem, self.game, self.method, self.fitted = problem, problem.game, method, fitted
        settings = self.settings = method.settings
        self.design = linear_design(self.game)
        rng = np.random.default_rng([settings.seed, Stream.JUDGE])
        self.fresh = spread_with_corners(self.game.frame.box, 300, rng, self.design.P)
        self.given_start = settings.initial_control is not None
        start = initial_loop(problem, settings.initial_control, self.design)
        if self.given_start or not self.design.exact:
            check_admissible(problem, start, self.fresh, self.given_start)
        self.start = replace(start, adversary=not self.given_start)
        self.snapshots = settings.generator != "exact"
        self.work = Work(_BUDGET)
        self.judge = Judge(problem, self.design, self.fresh, self.work)
        self.attempts: list[dict[str, Any]] = []
        self.errors: list[SolveError] = []
        self.best: Score | None = None

    def climb(self) -> Candidate:
        sampling = self.settings.sampling or ("region" if self.snapshots else None)
        if sampling == "region":
            return self.best_on_region()
        # These settings name the paper's iteration, which then takes the regression's place.
        paper = self.snapshots or (self.settings.scheme == "nested" and self.game.p > 0)
        if sampling is None:
            for candidate in self.region_fits(exact_only=self.settings.basis is None and not paper):
                exact = self.residual(candidate) < _ROUND_OFF
                if exact or self.settings.basis is not None or paper:
                    score = self.judge.score(candidate, exact)
                    self.offer(score)
                    if exact and score.resisted.all():
                        return candidate
        # One thread: the products are small, and their round-off then is the same everywhere.
        with threadpool_limits(1), self.work.shown():
            if paper:
                self.climb_by_projection()
            else:
                self.climb_by_regression()
        if self.best is None or not self.best.settled.any():
            raise self.failure()
        self.best.candidate.notes += self.judge.notes(self.best)
        return self.best.candidate

    def best_on_region(self) -> Candidate:
        """With no simulation, the residual decides, and a higher degree must halve it."""
        best, least = None, np.inf
        for candidate in self.region_fits(exact_only=False):
            residual = self.residual(candidate)
            if residual < least / 2:
                best, least = candidate, residual
            elif least < 1:
                break
            if least < _ROUND_OFF:
                break
        if best is None:
            raise self.failure()
        if least > 1:  # which is the residual of V = 0
            raise SolveError(
                Status.INVALID_VALUE,
                f"the iteration ended at a V that does not solve the Isaacs equation: at fresh "
                f"states its residual is {least:.3g} times the state cost. Try sampling: "
                "trajectories or a richer basis, or leave the settings to the solver.",
            )
        if least > 0.01:
            best.notes.append(
                f"V is approximate: the residual is {least:.2g} of the state cost, and the "
                "controller has not been simulated. Check it with kpi.evaluate."
            )
        return best

    def region_fits(self, exact_only: bool) -> Iterator[Candidate]:
        for basis in self.bases(_MOST_QUARTICS):
            if (
                exact_only
                and basis["degree"] > 4
                and basis_size(self.problem, basis) > _MOST_MONOMIALS
            ):
                return
            if self.snapshots and len(self.errors) > 1:  # each of their iterations is a simulation
                return
            method = with_basis(self.problem, self.settings, basis)
            fitted = self.fitted
            self.work.charge_fit(8 * method.samples, basis_size(self.problem, basis))
            if basis != self.method.basis:
                fitted = fit_on(
                    self.problem, basis, sample(self.problem, method.samples, self.settings.seed)
                )
            for scheme in self.schemes[: 1 if exact_only and not self.given_start else None]:
                run = partial(
                    iterate_on_samples, self.problem, method, fitted, self.start, scheme, exact_only
                )
                if candidate := self.attempt(basis, "region", run):
                    yield candidate
                    break

    @cached_property
    def schemes(self) -> list[str]:
        """Newton's method is quick from the Riccati design, and nesting has the larger basin."""
        if self.settings.scheme:
            return [self.settings.scheme]
        if self.snapshots:
            return ["nested"]
        both = ["nested", "simultaneous"] if self.given_start else ["simultaneous", "nested"]
        return both[: 1 + bool(self.game.p)]

    def bases(self, most_quartics: int) -> list[Any]:
        """The user's basis, or the polynomial ones that are cheap enough."""
        if self.settings.basis is not None:
            return [self.settings.basis]
        if self.game.linear_quadratic and self.design.exact:
            return [{"degree": 2}]
        most = {4: most_quartics, 6: 2 * _MOST_MONOMIALS}
        small = [
            d for d in _DEGREES if polynomial_size(self.game.n, d) <= most.get(d, _MOST_MONOMIALS)
        ]
        return [{"degree": 2}, *filter(self.fits, ({"degree": degree} for degree in small))]

    def fits(self, basis: Any) -> bool:
        return 2 * basis_size(self.problem, basis) <= (self.settings.samples or np.inf)

    def climb_by_projection(self) -> None:
        """The paper's iteration, as the settings demand, with its samples on trajectories."""
        for basis in self.bases(_MOST_MONOMIALS)[:3]:
            method = with_basis(self.problem, self.settings, basis)
            run = partial(iterate_on_paths, self.problem, method, self.start, self.schemes[0])
            if candidate := self.attempt(basis, "trajectories", run):
                self.offer(self.judge.score(candidate))
                if self.finished():
                    return

    def climb_by_regression(self) -> None:
        settings = self.settings
        paths = Trajectories(self.problem, settings, self.design, self.judge.pace, self.work)

        def attempt(before: Candidate, basis: Any, hard: Array, until: float) -> Score | None:
            run = partial(paths.improve, before, basis, hard, until)
            candidate = self.attempt(basis, "trajectories", run)
            if candidate is None and settings.max_iterations:  # the user asked for no more
                self.work.spent = np.inf
            return self.offer(self.judge.score(candidate)) if candidate else None

        origin = paths.first(self.start if self.given_start else None)
        rungs = Rungs(origin, self.judge, self.work, attempt, self.fits, self.finished)
        if settings.basis is not None:
            rungs.repeat(settings.basis)
            return
        rungs.search([basis for basis in self.bases(_MOST_MONOMIALS) if basis["degree"] > 2])
        if self.best is None and not self.fits({"rbf": 150}):
            rungs.repeat({"degree": 2})

    def attempt(self, basis: Any, sampling: str, run: Callable[[], Candidate]) -> Candidate | None:
        self.attempts.append({"basis": basis, "sampling": sampling})
        try:
            candidate = run()
            check_pointwise(self.problem, candidate, self.fresh)
        except SolveError as error:
            self.errors.append(error)
            self.attempts[-1] |= {"status": str(error.status), "reason": error.reason}
            return None
        self.attempts[-1] |= {"status": str(Status.CONVERGED), "iterations": len(candidate.steps)}
        return candidate

    def residual(self, candidate: Candidate) -> float:
        residual = self.game.residual(self.fresh, candidate.basis.slope(candidate.coefficients))
        self.attempts[-1]["residual"] = residual
        return residual

    def offer(self, score: Score) -> Score:
        self.attempts[-1] |= score.summary()
        if self.best is None or self.judge.gain(score, self.best) > 0:
            self.best = score
        return score

    def finished(self, default: float = TOLERANCE) -> bool:
        best, spent = self.best, self.work.spent / self.work.budget
        if best is None or not (best.resisted.all() and best.sound):
            return spent > 1.1
        # A game's guarantee is its dissipation inequality, so a small residual is worth a rung.
        within_reach = self.game.p > 0 and _GAME_RESIDUAL < best.residual < 10 * _GAME_RESIDUAL
        return (best.gap < (self.settings.tolerance or default) and not within_reach) or spent > 0.8

    def failure(self) -> SolveError:
        if self.best is None:
            return self.errors[-1]
        return SolveError(
            Status.INVALID_VALUE,
            "no fit gave a controller that settles any start in the region. If you chose the "
            "basis, leave it to the solver. If not, look for a jump such as sign(v) on which the "
            "plant sticks, and smooth it with tanh.",
        )
