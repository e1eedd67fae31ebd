"""The order of the search: near rest, a fitted set, the gain, the named starts, the rest."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from operator import itemgetter

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from kpi.numerics.arrays import Array
from kpi.numerics.monomials import level
from kpi.numerics.points import corners
from kpi.proof.checker.bounds import Polynomial
from kpi.proof.checker.certificate import Certificate
from kpi.proof.checker.file import MOST_STATES, MOST_TERMS
from kpi.proof.checker.levels import Funnel, LevelSet, Lyapunov, RejectedError
from kpi.proof.checker.space import Space
from kpi.proof.checker.system import System
from kpi.proof.checker.taylor import Taylor
from kpi.proof.search import covering
from kpi.proof.search.bisection import around_rest, bisect, widen
from kpi.proof.search.budget import Budget
from kpi.proof.search.fit import Fit, Fitter, Shape
from kpi.proof.search.funnel import AMPLE, FunnelFitter
from kpi.proof.search.paths import Runs, Simulator
from kpi.solvers import progress

_FEW_STATES = 3  # up to which tubes can cover a region
_WORK = 35.0, 120.0  # seconds, for few states and for more
_LEAST = 0.5  # seconds for a fit's proof; with fewer, the boxes hardly get beyond the core
_STARTS = 2000
_NEARLY = 0.985  # of the starts that settle: tubes are the cheaper way to the rest
_DEGREES = {1: (2, 4), 2: (2, 4, 6), 3: (2, 4, 6), 4: (2, 4, 6), 5: (2, 4), 6: (2, 4)}  # of W
_ORDERS = {1: 6, 2: 5, 3: 4, 4: 4, 5: 4, 6: 3}  # of the Taylor models, by the number of states
_SHARES = 1.0, 0.93, 0.6, 0.2, 0.05  # of the starts that settle, which a fit may aim at
_STORAGES = 2.5, 6.0, 1.4  # the level of the storage function, over the costliest start's value
_GAMMAS = 1.0, 1.1, 1.5, 3.0  # tried in turn, as multiples of the problem's


@dataclass(frozen=True)
class Outcome:
    certificate: Certificate
    counterexample: Array | None  # in z
    notes: list[str]


def search(system: System, named: Array, effort: float) -> Outcome:
    """``named`` holds rows z. What it returns has passed the checker."""
    n, none = system.n, np.empty((0, system.n))
    budget = Budget(system, effort * _WORK[n > _FEW_STATES])
    rng, box = np.random.default_rng(0), system.frame.box
    starts = np.vstack([rng.uniform(box[:, 0], box[:, 1], (_STARTS, n)), corners(box, 64, rng)])
    simulator, notes = Simulator(system, starts, budget), []
    budget.begin("near the equilibrium")
    local = _local_form(system)
    least = None if local is None else _near_rest(system, local)
    if local is None or least is None:
        notes.append(
            "The loop could not be shown to be stable at the equilibrium. That takes a "
            "linearisation that is strictly stable, and no jump there, such as dry friction has."
            if local is None or system.game.friction or np.all(system.game.plant.affine)
            else "The inputs do not enter affinely, so the law searches for its control, and kpi "
            "could not bound that search."
        )
        return Outcome(Certificate(system, None, None, none, none), None, notes)

    settling: LevelSet | Funnel = least
    storage, suspects, centres, radii = None, none, none, none
    if n <= MOST_STATES:
        runs = simulator.run(starts, record=True)
        suspects = starts[~runs.settled & ~runs.barred]
        shapes = [*_shapes(system, starts, runs, local)]
        if system.p and system.affine_in_disturbances:
            budget.begin("proving the gain")
            storage = _gain(system, shapes, starts, budget)
        budget.begin("proving a set")
        inner = _level_set(system, shapes, starts, budget, 0.1 * n if n <= _FEW_STATES else 0.95)
        settling = inner = (
            inner if inner and _share(inner, starts) >= _share(least, starts) else least
        )
        affordable = n < _FEW_STATES or (n == _FEW_STATES and budget.left > AMPLE)
        if affordable and _share(inner, starts) < _NEARLY * runs.settled.mean():
            budget.begin("widening the set")
            settling = _funnel(inner, starts, runs, budget)
    if system.p and storage is None:
        notes.append(_why_no_gain(system))

    left = named[~settling.encloses(_points(named))] if len(named) else named
    if len(left):
        budget.begin("following the named starts")
        budget.total += max(budget.total / 2 - budget.left, 0)
        runs = simulator.run(left)
        suspects = np.vstack([suspects, left[~runs.settled & ~runs.barred]])
        if runs.barred.any():
            notes.append(
                f"In simulation {runs.barred.sum()} of the named starts reach a state's limit, "
                "so no proof can cover them."
            )
        centres, radii = covering.around_starts(settling, left[runs.settled], budget)
        if (missed := runs.settled.sum() - len(centres)) and budget.left:
            notes.append(
                f"{missed} of the named starts settle in simulation, but the bounds around their "
                "paths grew too wide. A stiff plant, or a path along a jump or a limit, does that."
            )
    if n <= _FEW_STATES:
        budget.begin("following the rest of the region")
        if isinstance(settling, Funnel):  # what a funnel leaves is hard, and tubes gain little
            budget.total = min(budget.total, budget.spent + budget.total / 5)
        *boxes, lost = covering.over_region(settling, simulator, budget)
        centres, radii = np.vstack([centres, boxes[0]]), np.vstack([radii, boxes[1]])
        if len(lost := lost[:: 1 + len(lost) // 200]):
            runs = simulator.run(lost)
            suspects = np.vstack([suspects, lost[~runs.settled & ~runs.barred]])

    certificate = Certificate(system, settling, storage, centres, radii)
    try:
        for count in accumulate(certificate.check()):
            progress.report(f"checking, {count:,} boxes have passed")
    except RejectedError as reason:
        certificate = Certificate(system, None, None, none, none)
        notes.append(f"The checker refused what the search found, since {reason}.")
    if (budget.reached or not budget.left) and certificate.share < 1:
        notes.append("The bound on the work was reached. A higher effort may prove more.")
    return Outcome(certificate, simulator.counterexample(suspects), notes)


def _points(z: Array) -> Taylor:
    return Taylor(Space(z.shape[1], 1), z.T[None], 0.0)


def _share(found: LevelSet | Funnel, starts: Array) -> float:
    return float(found.encloses(_points(starts)).mean())


def _local_form(system: System) -> Array | None:
    """P, such that z'Pz falls near rest at a good part of the linearisation's slowest rate."""
    n, step = system.n, 1e-6
    ahead, behind = np.split(system.guess(step * np.vstack([np.eye(n), -np.eye(n)])), 2)
    slopes = (ahead - behind).T / (2 * step)
    if not np.isfinite(slopes).all():
        return None
    roots = np.linalg.eigvals(slopes)
    if roots.real.max() >= -1e-9 * np.abs(roots).max():
        return None
    form = solve_continuous_lyapunov(slopes.T - 0.4 * roots.real.max() * np.eye(n), -np.eye(n))
    form = (form + form.T) / 2
    return form if np.linalg.eigvalsh(form)[0] > 0 else None


def _near_rest(system: System, form: Array) -> LevelSet | None:
    """The largest ellipsoid of this form that the shells alone can prove."""
    values, vectors = np.linalg.eigh(form)
    order = max(k for k in (2, 3, 4) if k == 2 or Space(system.n, k).count(k) <= MOST_TERMS)
    frame, (i, j) = 4 * vectors * np.sqrt(values[0] / values), level(system.n, 2).factors.T
    function = Lyapunov(system, frame, Polynomial(system.n, 2, 1.0 * (i == j)), order)
    found = around_rest(function, 1.0)
    if found is None:
        return None
    function = replace(function, frame=frame * found[0])
    return LevelSet(function, 0.999 * function.rim(), 1.0, found[1], "")


def _shapes(system: System, starts: Array, runs: Runs, local: Array) -> Iterator[Shape]:
    """For ever fewer of the starts: those that stay nearest to rest."""
    paths, frame = runs.flow.paths, system.frame
    assert paths is not None
    turns = runs.flow.values - frame.wrap(runs.flow.values)  # each path is moved to end at zero
    points, moved = paths.values - turns[paths.start], starts - turns
    firsts = np.flatnonzero(np.diff(paths.start, prepend=-1))
    reach = np.maximum.reduceat(((points @ local) * points).sum(axis=1), firsts)
    fit = runs.settled & (np.abs(moved - frame.wrap(starts)).max(axis=1) < 1e-6)
    for share in _SHARES:
        if fit.sum() * share < 10:
            break
        wanted = fit & (reach <= np.quantile(reach[fit], share))
        passed = points[wanted[paths.start]]
        passed = passed[np.abs(passed).max(axis=1) > 0.02 * np.abs(passed).max()]
        values, vectors = np.linalg.eigh(passed.T @ passed)
        axes = vectors * np.sqrt(values) if system.n > 2 else np.eye(system.n)
        yield Shape(axes, moved[wanted], passed, starts[~runs.settled], local, share * fit.mean())


def _level_set(
    system: System, shapes: Iterable[Shape], starts: Array, budget: Budget, part: float
) -> LevelSet | None:
    """Fit until one is good enough or a third of this part of the budget is gone, and prove it."""
    n, fits, began, allowed = system.n, list[Fit](), budget.spent, part * budget.left

    def merit(fit: Fit) -> float:  # a lower degree is cheaper to prove
        return fit.share * 0.9995**fit.function.form.space.order

    for shape, degree in ((shape, d) for shape in shapes for d in _DEGREES[n]):
        enough = shape.aim * (
            0.9 if n > _FEW_STATES else _NEARLY if shape.gamma == np.inf else 0.998
        )
        if fits and (budget.spent > began + allowed / 3 or max(f.share for f in fits) >= enough):
            break
        fitter = Fitter(system, shape, degree, _ORDERS[n])
        fit = fitter.fit(system.frame.wrap(starts))
        budget.spend(fitter.work)
        if fit.level > 0:
            fits.append(fit)
    found = []
    for fit in sorted(fits, key=merit, reverse=True)[:3]:
        left = max(began + allowed - budget.spent, allowed / 10, _LEAST)
        if proved := bisect(fit.function, fit.level, budget, left):
            found.append((_share(proved, starts), proved))
            if found[-1][0] >= fit.share / 2 or budget.spent > began + allowed:
                break
    return max(found, key=itemgetter(0))[1] if found else None


def _funnel(inner: LevelSet, starts: Array, runs: Runs, budget: Budget) -> LevelSet | Funnel:
    """The widest that is proved. Where the proof of a fit fails, the fit is mended."""
    paths = runs.flow.paths
    assert paths is not None
    points = paths.values[runs.settled[paths.start], :]
    times = paths.time[runs.settled[paths.start]][~inner.encloses(_points(points))]
    fitter = FunnelFitter(inner, starts[runs.settled], points, np.quantile(times, 0.9), budget)
    widest: tuple[float, LevelSet | Funnel] = _share(inner, starts), inner
    while budget.left > 0.05 * budget.total:
        function, level = fitter.fit(0.8 * budget.left)
        funnel, failed = widen(inner, function, level, budget, budget.left)
        widest = max(widest, (_share(funnel, starts), funnel), key=itemgetter(0))
        if not len(failed) or funnel.level > level - 0.1:
            break
        fitter.add(failed)
    return widest[1]


def _gain(system: System, shapes: list[Shape], starts: Array, budget: Budget) -> LevelSet | None:
    answer = system.answer

    def scaled(gamma: float) -> Iterator[Shape]:
        for shape in shapes:
            top = np.quantile(answer.value_function(shape.starts), 0.99)
            for multiple in _STORAGES if top > 0 else ():
                yield replace(shape, gamma=gamma, storage=float(multiple * top))

    for number, multiple in enumerate(_GAMMAS, start=1):
        gamma = multiple * answer.problem.gamma
        if found := _level_set(system, scaled(gamma), starts, budget, 0.4 / number):
            return found
    return None


def _why_no_gain(system: System) -> str:
    if system.n > MOST_STATES:
        return f"No gain is proved beyond {MOST_STATES} states."
    if not system.affine_in_disturbances:
        return "No gain is proved where the equations are not affine in the disturbances."
    return "No storage function was found, so no gain is proved."
