"""The Taylor series of V (Al'brekht), through the spectrum of the closed loop's generator.

On monomials that generator is block triangular by degree, so each degree of V is one linear solve.
The series is exact near the equilibrium, knows nothing of limits, and may diverge farther out.
"""

from collections.abc import Iterator

import numpy as np

from kpi.bases.polynomial import Polynomials, polynomial_size
from kpi.bases.tamed import Tamed
from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array, dots, rms
from kpi.numerics.derivatives import gradient
from kpi.numerics.game import Game
from kpi.numerics.graph import variable
from kpi.numerics.monomials import level, quadratic_form, slope_matrix
from kpi.numerics.riccati import LinearDesign
from kpi.numerics.spectrum import LinearGenerator
from kpi.numerics.taylor import Expansion
from kpi.solvers.candidate import Candidate
from kpi.solvers.search import EXACT, Search

_MOST_TERMS = 3000  # past this, simulating the series costs more than a fit does
_CHEAP = 300  # terms, up to which it is taken to round-off
_HIGHEST = 24  # degree
_TAMED = 6  # a higher degree diverges too steeply to be tamed
_PATIENCE = 2  # degrees that do not lower the residual, after which the series has diverged


def obstacle(game: Game, design: LinearDesign) -> str | None:
    """Why this problem has no series, if it has none."""
    if game.foreign:
        return "a Python function has no derivatives to expand"
    if not design.exact:
        return "the linearised problem has a mode on the imaginary axis, so V is not smooth at rest"
    return None


def series(search: Search) -> Iterator[Candidate]:
    """To the user's degree, or the one with the least residual. If that falls short, tamed."""
    game, asked = search.game, search.settings.basis or {}
    if reason := obstacle(game, search.design):
        raise SolveError(Status.NOT_CONVERGED, f"there is no series: {reason}. Use another solver.")
    affordable = (d for d in range(3, _HIGHEST + 1) if polynomial_size(game.n, d) <= _MOST_TERMS)
    highest = max(
        asked.values(), default=2 if game.linear_quadratic else max(affordable, default=2)
    )
    sums = _Sums(search, highest, to_the_end=bool(asked))
    if "tamed" not in asked:
        yield sums.candidate(highest if asked else sums.degrees[int(np.argmin(sums.residuals))])
    if "tamed" in asked or (not asked and game.n > 3 and len(sums.degrees) > 1):
        yield _tamed(search, sums.candidate(highest if asked else min(sums.degrees[-1], _TAMED)))


class _Sums:
    """The partial sums that differ from the one before, and how each fits on the region."""

    def __init__(self, search: Search, highest: int, to_the_end: bool) -> None:
        game, z, self.problem = search.game, search.fresh, search.problem
        self.parts: list[Array] = []
        self.degrees, self.residuals, self.changes = list[int](), list[float](), list[float]()
        slope, monomials, size = np.zeros(z.shape), z.T, rms(game.state_cost(z)) or 1.0
        for degree, part in enumerate(expand(game, search.design, highest), start=2):
            self.parts.append(part)
            if part.any() or degree == 2:
                change = (slope_matrix(part, game.n, degree) @ monomials).T
                slope += change
                self.degrees.append(degree)
                self.changes.append(min(1e300, rms(change) / (rms(slope) or 1.0)))
                self.residuals.append(min(1e300, rms(game.isaacs(z, slope)) / size))
                diverged = np.argmin(self.residuals) + _PATIENCE < len(self.degrees)
                # The cost errs by the square of what the slope does.
                enough = (
                    polynomial_size(game.n, degree) > _CHEAP
                    and self.changes[-1] ** 2 < search.tolerance
                )
                if not to_the_end and (self.residuals[-1] < 1e-3 * EXACT or diverged or enough):
                    break
            monomials = monomials[level(game.n, degree).parent] * z.T[level(game.n, degree).last]

    def candidate(self, degree: int) -> Candidate:
        basis = Polynomials(self.problem, degree)
        count = np.searchsorted(self.degrees, degree, "right")
        sums = (np.concatenate(self.parts[: end - 1]) for end in self.degrees[:count])
        steps = [np.pad(v, (0, basis.size - len(v))) for v in sums]
        used = {"basis": {"degree": degree}}
        return Candidate(basis, steps, self.changes[:count], self.residuals[:count], used)


def _tamed(search: Search, plain: Candidate) -> Candidate:
    """The ellipsoid shrinks from the one that holds the region, for as long as that pays."""
    assert isinstance(plain.basis, Polynomials)
    z, P, used = search.fresh[::4], search.design.P, {"basis": {"tamed": plain.basis.degree}}
    best, least = plain, (np.inf, np.inf)
    for size in dots(z @ P, z).max() * 0.5 ** np.arange(1, 12):
        candidate = Candidate(
            Tamed(plain.basis, P / size), plain.steps, plain.changes, plain.residuals, used
        )
        loop = candidate.loop(search.problem, adversary=True)
        rollout = loop.rollout(z, search.judge.pace, 1e-3, radius=0.03, fence=10, max_rounds=300)
        loss = (
            float(np.sum(~rollout.settled)),
            np.log(np.abs(rollout.cost[rollout.settled]) + 1e-300).sum(),
        )
        if loss < least:
            best, least = candidate, loss
        elif loss[0] == 0 or loss[0] > least[0]:
            break
    return best


def expand(game: Game, design: LinearDesign, highest: int) -> Iterator[Array]:
    """The coefficients of V of each degree from 2, for as long as they are finite."""
    n = game.n
    z, inputs, slope = variable(n), variable(len(design.K)), variable(n)
    velocity = game.velocity(z, inputs)
    hamiltonian = game.running_cost(z, inputs) + slope @ velocity
    imbalance = gradient(hamiltonian, inputs)
    given = {z: {1: np.eye(n)}, inputs: {1: design.K}, slope: {1: 2 * design.P}}
    yield quadratic_form(design.P)
    if highest == 2:
        return
    # Apart, so that the imbalance is never expanded a degree further than it is needed.
    equation, optimum = Expansion(n, [hamiltonian], given), Expansion(n, [imbalance], given)
    closed = equation.part(velocity, 1)
    assert closed is not None
    generator, reply = LinearGenerator(closed), -np.linalg.inv(game.weight) / 2
    for degree in range(3, highest + 1):
        # The inputs' terms of the degree below drop out of this one, since they are optimal.
        left, part = equation.part(hamiltonian, degree), np.zeros(len(level(n, degree).last))
        if left is not None:
            if not np.isfinite(left).all():
                return
            part = generator.solve(-left[0], degree)
            # Round-off would otherwise be raised to a power, and spoil a V that is a polynomial.
            part[np.abs(part) < 1e-13 * np.abs(design.P).max()] = 0
            given[slope][degree - 1] = slope_matrix(part, n, degree)
        yield part
        optimum.forget(degree - 1)
        if (off := optimum.part(imbalance, degree - 1)) is not None:
            given[inputs][degree - 1] = reply @ off
        for expansion in (equation, optimum) if left is not None or off is not None else ():
            expansion.forget(degree - 1)
