"""The order of the search: near rest, a fitted set, the gain, the named starts, the rest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from kpi.numerics.arrays import Array
from kpi.numerics.monomials import level
from kpi.numerics.points import corners
from kpi.proof.checker.certificate import Certificate
from kpi.proof.checker.file import MOST_STATES
from kpi.proof.checker.levels import LevelSet, Lyapunov
from kpi.proof.checker.space import Space
from kpi.proof.checker.system import System
from kpi.proof.checker.taylor import Taylor
from kpi.proof.search import covering
from kpi.proof.search.bisection import around_rest, bisect
from kpi.proof.search.budget import Budget
from kpi.proof.search.fit import Fit, Fitter, Shape
from kpi.proof.search.paths import Runs, Simulator

_FEW_STATES = 3  # up to which tubes can cover a region
_WORK = 30.0, 170.0  # seconds, for few states and for more
_STARTS = 2000
_MOST_TERMS = 220  # of W
_ORDERS = {1: 6, 2: 5, 3: 4, 4: 4, 5: 4, 6: 4}  # of the Taylor models, by the number of states
_SHARES = 1.0, 0.8, 0.5, 0.2, 0.05  # of the starts that settle, which a fit may aim at
_STORAGES = 2.5, 6.0, 1.4  # the level of the storage function, over the costliest start's value
_GAMMAS = 1.0, 1.1, 1.5, 3.0  # tried in turn, as multiples of the problem's


@dataclass(frozen=True)
class Outcome:
    certificate: Certificate
    counterexample: Array | None  # in z
    notes: list[str]


def search(system: System, named: Array, effort: float) -> Outcome:
    """``named`` holds rows z."""
    n, none = system.n, np.empty((0, system.n))
    budget = Budget(system, effort * _WORK[n > _FEW_STATES])
    rng, box = np.random.default_rng(0), system.frame.box
    starts = np.vstack([rng.uniform(box[:, 0], box[:, 1], (_STARTS, n)), corners(box, 64, rng)])
    simulator, notes = Simulator(system, starts, budget), []
    budget.begin("near the equilibrium")
    local = _local_form(system)
    settling = None if local is None else _near_rest(system, local)
    if local is None or settling is None:
        notes.append(
            "The loop could not be shown to be stable at the equilibrium. That takes a "
            "linearisation that is strictly stable, and no jump there, such as dry friction has."
        )
        return Outcome(Certificate(system, None, None, none, none), None, notes)

    storage, suspects, (centres, radii) = None, none, (none, none)
    if n <= MOST_STATES:
        budget.begin("fitting a set")
        runs = simulator.run(starts, record=True)
        suspects = starts[~runs.settled & ~runs.barred]
        shapes = [*_shapes(system, starts, runs, local)]
        part = (0.4 if n <= _FEW_STATES else 0.9) / (2 if system.p else 1)
        fit = _best_fit(system, iter(shapes), starts, budget)
        budget.begin("proving the set")
        found = fit and bisect(fit.function, fit.level, budget, part * budget.left)
        if found and _share(found, starts) >= _share(settling, starts):
            settling = found
        if system.p and system.affine_in_disturbances:
            budget.begin("proving the gain")
            storage = _gain(system, shapes, starts, budget)
    if system.p and storage is None:
        notes.append(_why_no_gain(system))

    budget.begin("following the named starts")
    left = named[~settling.encloses(_points(named))] if len(named) else named
    if len(left):
        budget.total += effort * _WORK[n > _FEW_STATES] / 2 - min(budget.left, budget.total / 2)
        runs = simulator.run(left)
        suspects = np.vstack([suspects, left[~runs.settled & ~runs.barred]])
        centres, radii = covering.around_starts(settling, left[runs.settled], budget)
    if n <= _FEW_STATES:
        budget.begin("following the rest of the region")
        *boxes, lost = covering.over_region(settling, simulator, budget)
        centres, radii = np.vstack([centres, boxes[0]]), np.vstack([radii, boxes[1]])
        if len(lost := lost[:: 1 + len(lost) // 200]):
            runs = simulator.run(lost)
            suspects = np.vstack([suspects, lost[~runs.settled & ~runs.barred]])
    certificate = Certificate(system, settling, storage, centres, radii)
    if (budget.reached or not budget.left) and certificate.share < 1:
        notes.append("The bound on the work was reached. A higher effort may prove more.")
    return Outcome(certificate, simulator.counterexample(suspects), notes)


def _points(z: Array) -> Taylor:
    return Taylor(Space(z.shape[1], 1), z.T[None], 0.0)


def _share(found: LevelSet, starts: Array) -> float:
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
    frame, (i, j) = 4 * vectors * np.sqrt(values[0] / values), level(system.n, 2).factors.T
    function = Lyapunov(system, frame, 2, 1.0 * (i == j), 2)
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


def _best_fit(system: System, shapes: Iterator[Shape], starts: Array, budget: Budget) -> Fit | None:
    """A fit must gain clearly over one of lower degree, which is cheaper to prove."""
    n, best, end = system.n, None, budget.spent + 0.25 * budget.left
    degrees = [d for d in (2, 4, 6, 8, 10) if math.comb(n + d, d) <= _MOST_TERMS]
    for shape in shapes:
        for degree in degrees:
            if budget.spent > end or (best and best.share >= min(shape.aim - 0.02, 0.98)):
                return best
            fitter = Fitter(system, shape, degree, _ORDERS[n])
            fit = fitter.fit(system.frame.wrap(starts))
            budget.spend(fitter.work)
            if fit.level > 0 and (best is None or fit.share > best.share * 1.02):
                best = fit
    return best


def _gain(system: System, shapes: list[Shape], starts: Array, budget: Budget) -> LevelSet | None:
    answer = system.answer

    def scaled(gamma: float) -> Iterator[Shape]:
        for shape in shapes:
            top = np.quantile(answer.value_function(shape.starts), 0.99)
            for multiple in _STORAGES if top > 0 else ():
                yield replace(shape, gamma=gamma, storage=float(multiple * top))

    for multiple in _GAMMAS:
        fit = _best_fit(system, scaled(multiple * answer.problem.gamma), starts, budget)
        found = fit and bisect(fit.function, fit.level, budget, 0.5 * budget.left)
        if found:
            return found
    return None


def _why_no_gain(system: System) -> str:
    if system.n > MOST_STATES:
        return f"No gain is proved beyond {MOST_STATES} states."
    if not system.affine_in_disturbances:
        return "No gain is proved where the equations are not affine in the disturbances."
    return "No storage function was found, so no gain is proved."
