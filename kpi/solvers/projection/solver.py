"""Which bases and schemes the paper's iteration is run on."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from kpi.bases import basis_size
from kpi.bases.polynomial import polynomial_size
from kpi.errors import SolveError, Status
from kpi.solvers.candidate import Candidate, check_pointwise
from kpi.solvers.projection.iteration import iterate_on_paths, iterate_on_samples
from kpi.solvers.search import EXACT, Search
from kpi.solvers.settings import with_basis
from kpi.stages.fitted import fit_on
from kpi.stages.sample import sample

# For each degree, the most terms that it may have.
_DEGREES = {4: 2000, 6: 1000, 8: 500, 12: 500, 16: 500}


def projection(search: Search) -> Iterator[Candidate]:
    """On the region, and if this solver was asked for, then on samples along trajectories."""
    settings = search.settings
    asked = settings.solver == "projection"
    if settings.sampling != "trajectories":
        # With nothing asked of it, it looks only for a basis that holds V.
        exact_only = settings.basis is None and not asked
        for candidate in _on_region(search, exact_only):
            if not exact_only or candidate.residual(search.game, search.fresh) < EXACT:
                yield candidate
            else:
                search.admit(candidate)
    for basis in _bases(search)[: 3 * asked]:
        method = with_basis(search.problem, settings, basis)
        run = partial(iterate_on_paths, search.problem, method, search.start)
        yield from _first(search, run, _schemes(search)[:1], basis, "trajectories")


def best_on_region(search: Search) -> Candidate:
    """With no simulation, the residual decides, and a higher degree must halve it."""
    best, least = None, np.inf
    for candidate in filter(search.admit, _on_region(search, exact_only=False)):
        residual = search.attempts[-1]["residual"]
        if residual < least / 2:
            best, least = candidate, residual
        elif least < 1:
            break
        if least < EXACT:
            break
    if best is None:
        raise search.errors[-1]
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


def _on_region(search: Search, exact_only: bool) -> Iterator[Candidate]:
    problem, settings = search.problem, search.settings
    for basis in _bases(search):
        if exact_only and basis["degree"] > 4 and basis_size(problem, basis) > _DEGREES[8]:
            return
        # With snapshots each iteration is a simulation, so two failures are enough.
        if settings.generator != "exact" and len(search.errors) > 1:
            return
        method = with_basis(problem, settings, basis)
        if basis == search.method.basis:
            fitted = search.staged()
        else:
            fitted = fit_on(problem, basis, sample(problem, method.samples, settings.seed))
        run = partial(
            iterate_on_samples, problem, method, fitted, search.start, exact_only=exact_only
        )
        schemes = _schemes(search)[: 1 if exact_only and not search.given_start else None]
        yield from _first(search, run, schemes, basis, "region")


def _first(
    search: Search, run: Callable[[str], Candidate], schemes: list[str], basis: Any, sampling: str
) -> Iterator[Candidate]:
    """What the first scheme that converges to a possible V gives."""
    for scheme in schemes:
        try:
            candidate = run(scheme)
            check_pointwise(search.problem, candidate, search.fresh)
        except SolveError as error:
            search.failed(error, basis, sampling)
        else:
            yield candidate
            return


def _schemes(search: Search) -> list[str]:
    """Newton's method is quick from the Riccati design, and nesting has the larger basin."""
    if search.settings.scheme or search.settings.generator != "exact":
        return [search.settings.scheme or "nested"]
    both = ["nested", "simultaneous"] if search.given_start else ["simultaneous", "nested"]
    return both[: 1 + bool(search.game.p)]


def _bases(search: Search) -> list[Any]:
    """The user's basis, or the polynomial ones that are cheap enough."""
    if search.settings.basis is not None:
        return [search.settings.basis]
    if search.game.linear_quadratic and search.design.exact:
        return [{"degree": 2}]
    room, n = (search.settings.samples or np.inf) / 2, search.game.n
    small = [d for d, most in _DEGREES.items() if polynomial_size(n, d) <= min(most, room)]
    return [{"degree": degree} for degree in (2, *small)]
