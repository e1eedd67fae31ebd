"""Time responses of the three controllers from one start, for a person to look at."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kpi.errors import SolveError
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node
from kpi.numerics.loop import Loop, linear_loop
from kpi.numerics.riccati import linear_design
from kpi.rig.loop import RigLoop
from kpi.solution.answer import Answer
from kpi.solvers.start import initial_loop

_MOST_ROUNDS = 100_000  # of a response on a rig, all of whose samples are kept


@dataclass(frozen=True)
class Response:
    """In the user's units, a row for each time."""

    controller: str  # initial, linear or computed
    adversary: bool  # whether it meets the computed worst-case disturbance
    time: Array
    states: Array
    controls: Array
    disturbances: Array


def reference_loops(solution: Answer) -> dict[str, Loop]:
    """The initial and the linear controller; neither, if the linearised game has no solution."""
    problem = solution.problem
    try:
        design = linear_design(problem.game, drifting=True)
    except SolveError:
        return {}
    initial = initial_loop(problem, solution.settings.get("initial_control"), design)
    return {"initial": initial, "linear": linear_loop(problem.game, design)}


def responses(
    solution: Answer, starts: Array, settled: NDArray[np.bool_], cost: Array
) -> list[Response]:
    """From the scaled start of least V that fails, as in the finding, or else the costliest."""
    game, computed = solution.problem.game, solution.loop()
    value = np.nan_to_num(solution.value(game.frame.to_user(starts)))
    start = starts[[cost.argmax() if settled.all() else np.where(settled, np.inf, value).argmin()]]
    pace = computed.pace(starts)
    settling = computed.rollout(start, pace, 1e-4, max_rounds=1000, radius=0.01)
    horizon = (
        1.2 * settling.flow.time[0] if settled.all() and settling.settled[0] else 10 / pace.slow
    )
    if solution.problem.rig.sample_time:
        return _on_the_rig(solution, start, horizon)
    found = []
    for name, reference in (reference_loops(solution) | {"computed": computed}).items():
        for adversary in (False, True)[: 1 + bool(game.p)]:
            loop = replace(reference, slope=computed.slope, adversary=adversary, true=True)
            paths = loop.rollout(
                start,
                pace,
                1e-5,
                max_rounds=1500,
                radius=0,
                fence=1e3,
                horizon=horizon,
                longest_step=horizon / 120,
                record=True,
            ).paths
            z = paths.values[:, : game.n]
            u, w = np.split(loop.motion(z).inputs, [game.m], axis=1)
            found.append(
                Response(name, adversary, paths.time, game.frame.to_user(z), game.trim + u, w)
            )
    return found


def _on_the_rig(solution: Answer, start: Array, horizon: float) -> list[Response]:
    """At the samples, with noise. The initial control is no design for a rig, and is left out."""
    problem, game, fitting = solution.problem, solution.problem.game, solution.fitting

    def worst(z: Node, *_: Node) -> Node:
        return solution.loop(adversary=True).at(z).inputs[game.m :]

    found, fence = [], np.tile([-1e3, 1e3], (game.n, 1))
    steps = ({"linear": fitting.linear} if fitting.linear else {}) | {"computed": fitting.step}
    for name, step in steps.items():
        for drive in (None, Function.of(worst, game.n, 1, 1))[: 1 + bool(game.p)]:
            loop = RigLoop(step, problem, fence, drive)
            rounds, rng = max(loop.rounds_in(3, 1), 1000), np.random.default_rng(0)
            span = horizon + 2 * problem.rig.delay
            (trace,) = loop.run(start, span, min(rounds, _MOST_ROUNDS), rng=rng, record=True).trace
            trace = trace[np.isfinite(trace).all(axis=1)]
            z, time, u = trace[:, : game.n], trace[:, game.n], trace[:, -game.m :]
            w = drive(z, 0 * z[:, :1], 0 * z[:, :1]) if drive else np.zeros((len(z), game.p))
            x = game.frame.to_user(z)
            found.append(Response(name, drive is not None, time, x, game.trim + u, w))
    return found
