"""The paper's policy iteration: on fixed samples, with the equation projected on the basis."""

from dataclasses import replace

import numpy as np

from kpi.bases import from_record
from kpi.bases.base import DenseBasis
from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array, dots, push, rms
from kpi.numerics.function import Function
from kpi.numerics.graph import join
from kpi.numerics.integrator import integrate
from kpi.numerics.loop import Loop
from kpi.numerics.points import Stream, spread_with_corners
from kpi.problem.model import Model
from kpi.solvers.candidate import Candidate
from kpi.solvers.settings import Method
from kpi.stages.fitted import Fitted, fit_on
from kpi.stages.generator import exact_generator, snapshot_generator
from kpi.stages.lift import Lifted
from kpi.stages.sample import Samples

_TOLERANCE = 1e-8
_MAX_ITERATIONS = {"nested": 300, "simultaneous": 40}


def iterate_on_samples(
    problem: Model,
    method: Method,
    fitted: Fitted,
    start: Loop,
    scheme: str,
    exact_only: bool = False,
) -> Candidate:
    """Evaluate and improve until V stops changing on the samples.

    With ``exact_only``, give up once it is plain that the basis does not hold the value function.
    """
    game, settings, lifted = problem.game, method.settings, fitted.lifted
    basis, z = from_record(problem, lifted.basis), game.frame.to_scaled(fitted.samples.states)
    gain = fitted.generator.gain[..., : game.m + game.p]
    tolerance = settings.tolerance or _TOLERANCE
    limit = settings.max_iterations or _MAX_ITERATIONS[scheme]
    nested = scheme == "nested" and game.p > 0

    loop = replace(start, adversary=False) if nested else start
    inputs = loop.motion(z).inputs.copy()
    steps: list[Array] = []
    changes: list[float] = []
    residuals: list[float] = []
    # V on the samples, in orthonormal coordinates: now, and when the control last moved.
    last = outer = np.zeros(basis.size)
    outer_change = 1.0
    for _ in range(limit):
        matrix = _generator(method, basis, fitted, loop, z, inputs)
        running = fitted.cost.projection + lifted.orthonormal.T @ game.input_cost(inputs)
        v = _evaluate(matrix, running, len(steps))
        value = lifted.triangle @ v
        slope = basis.slope_from(v)(lifted.table)
        best = game.best_inputs(gain, slope)
        isaacs = dots(slope, fitted.generator.drift + push(gain, best)) + fitted.cost.values
        residuals.append(rms(isaacs + game.input_cost(best)) / (rms(fitted.cost.values) or 1.0))
        steps.append(v)
        changes.append(_change(value, last))
        last = value
        if residuals[-1] > 1e8 * max(residuals[0], 1):
            raise SolveError(
                Status.NOT_CONVERGED,
                f"the iteration diverged: after {len(steps)} steps its residual was "
                f"{residuals[-1]:.2g}. {_advice(method, game.p > 0)}",
            )
        # The adversary alone moves until it has converged, as measured against the control's step.
        if nested and changes[-1] > max(tolerance, 1e-3 * outer_change):
            held = loop.control or loop.controls
            loop = Loop(game, basis.slope(v), held, adversary=True)
            inputs = np.hstack([inputs[:, : game.m], best[:, game.m :]])
            continue
        # With a residual of zero, one more step would only confirm that nothing changes.
        solved = settings.generator == "exact" and residuals[-1] < 1e-5 * tolerance
        outer_change = _change(value, outer)
        if solved or max(outer_change, changes[-1]) <= tolerance:
            used = {"sampling": "region", "samples": len(z), "scheme": scheme}
            used |= {"basis": method.basis, "tolerance": tolerance, "max_iterations": limit}
            return Candidate(basis, steps, changes, residuals, used)
        patience = 2 if basis.size < 500 else 1
        halved = len(steps) <= patience or residuals[-1] < max(1e-5, residuals[-1 - patience] / 2)
        if exact_only and not nested and not halved:
            raise SolveError(Status.NOT_CONVERGED, f"the residual stalled at {residuals[-1]:.2g}.")
        outer, inputs = value, best
        loop = Loop(game, basis.slope(v), adversary=not nested)
        if nested:
            inputs[:, game.m :] = 0
    raise SolveError(
        Status.NOT_CONVERGED,
        f"after {limit} iteration(s) V still changed by {changes[-1]:.2g} of its size, against a "
        f"tolerance of {tolerance:g}. {_advice(method, game.p > 0)}",
    )


def iterate_on_paths(problem: Model, method: Method, start: Loop, scheme: str) -> Candidate:
    """The same on samples along trajectories, drawn anew under each policy from a wider box."""
    game = problem.game
    rng = np.random.default_rng([method.settings.seed, Stream.TRAJECTORIES])
    for share in (0.35, 0.6, 0.8, 1, 1):
        starts = share * spread_with_corners(game.frame.box, max(60, method.samples // 4), rng)
        rollout = start.rollout(
            starts, start.pace(starts), max_rounds=1500, radius=0.02, record=True
        )
        paths = rollout.paths
        z = paths.values[rollout.settled[paths.start], : game.n]
        if len(z) < method.samples:
            raise SolveError(
                Status.NOT_CONVERGED,
                f"too few starts in {share:.0%} of the region settle to sample their "
                f"trajectories. {_advice(method, game.p > 0)}",
            )
        samples = Samples(game.frame.to_user(rng.choice(z, method.samples, replace=False)))
        candidate = iterate_on_samples(
            problem, method, fit_on(problem, method.basis, samples), start, scheme
        )
        start = candidate.loop(problem, adversary=True)
    candidate.settings["sampling"] = "trajectories"
    return candidate


def _generator(
    method: Method, basis: DenseBasis, fitted: Fitted, loop: Loop, z: Array, inputs: Array
) -> Array:
    kind, time_step = method.settings.generator, method.settings.time_step
    if kind == "exact":
        return exact_generator(basis, fitted.lifted, fitted.generator, inputs)
    if kind == "logarithm":
        exact = exact_generator(basis, fitted.lifted, fitted.generator, inputs)
        _refuse_aliasing(exact, fitted.lifted, method)
    flow = integrate(
        Function.of(lambda y: join([loop.at(y).velocity, 0]), z.shape[1]),
        z,
        time_step,
        states=z.shape[1],
        tolerance=1e-10,
        max_rounds=1000,
    )
    if (flow.time < time_step * (1 - 1e-9)).any():
        raise SolveError(
            Status.NOT_CONVERGED,
            "a policy of the iteration ran away from a sample within one time step. "
            + _advice(method, loop.game.p > 0),
        )
    return snapshot_generator(kind, basis, fitted.lifted, flow.values, time_step)


def _evaluate(matrix: Array, running_cost: Array, done: int) -> Array:
    """The coefficients that solve the evaluation equation L v = -cost."""
    try:
        v = np.linalg.solve(matrix, -running_cost)
        if np.abs(v).max() < 1e100:
            return v
    except np.linalg.LinAlgError:
        pass
    raise SolveError(
        Status.NOT_CONVERGED,
        f"the evaluation equation of iteration {done + 1} has no finite solution. Try another "
        "basis or initial control, or leave the settings to the solver.",
    )


def _change(value: Array, before: Array) -> float:
    return float(np.linalg.norm(value - before) / (np.linalg.norm(value) or 1.0))


def _refuse_aliasing(exact: Array, lifted: Lifted, method: Method) -> None:
    fastest = np.abs(np.linalg.eigvals(np.linalg.solve(lifted.triangle, exact)).imag).max()
    if fastest * method.settings.time_step >= np.pi:
        raise SolveError(
            Status.NOT_CONVERGED,
            f"the lifted closed loop rotates at {fastest:.3g} rad per unit of time, which a "
            f"time_step of {method.settings.time_step:g} aliases. Keep it under "
            f"{np.pi / fastest:.3g}, or use the generator 'exact'.",
        )


def _advice(method: Method, game: bool) -> str:
    tries = [
        "more iterations",
        "another basis",
        "another initial control",
        "leaving the settings to the solver",
    ]
    if method.settings.generator != "exact":
        tries.append("a shorter time_step")
    if game:
        tries.append("a larger gamma, though this does not show that gamma is too small")
    return f"Try {', '.join(tries[:-1])}, or {tries[-1]}."
