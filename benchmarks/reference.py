"""Published costs of the hard plants, and a simulation that shares no integrator with kpi."""

from collections.abc import Callable, Sequence
from itertools import count
from math import radians
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import kpi
from kpi.verdict.responses import reference_loops

PROBLEMS = Path(__file__).parents[1] / "config" / "problems"
_MOST_CALLS = 300_000  # of the rates. A loop that needs more chatters, as at an angle's cut


class Case(NamedTuple):
    start: Sequence[float]
    optimum: float  # from Pontryagin's boundary-value problem, and not proved global
    within: float


CASES = {
    "pendulum_swing_up": [
        Case([3, 0], 69.4503, 5e-3),
        Case([2, 0], 57.9123, 5e-3),
        Case([1.5, 0], 59.7249, 5e-3),
    ],
    "duffing": [Case([1.5, 0], 2.809424, 1e-6)],
    "van_der_pol_limited": [Case([-2.89086397, 0.27981054], 10.5051, 1e-4)],
    "lorenz": [Case([10, 10, 10], 6908.3128, 1e-7)],
    "van_der_pol_ring": [Case([0.3] * 4 + [0] * 4, 4.424188, 4.5e-7)],
    "f8_stall": [
        Case([radians(25), 0, 0], 0.038988, 1e-4),
        Case([radians(27), 0, 0], 0.056668, 1e-4),
        Case([radians(30), 0, 0], 0.102889, 1e-4),
    ],
    "f8_deep_stall": [Case([radians(35), 0, 0], 0.296590, 1e-3)],
    "allen_cahn": [Case([0.9] * 12, 5.45385, 1e-3)],
}


def load(name: str) -> kpi.Problem:
    return kpi.Problem.from_file(PROBLEMS / f"{name}.yaml")


def linear_design(solution: kpi.Solution) -> Callable[[Any], Any]:
    """The Riccati controller of the solution's problem, as a function of one state."""
    loop, game = reference_loops(solution._answer)["linear"], solution.problem._model.game
    return lambda x: game.trim + loop.controls(game.frame.to_scaled(x[None]))[0]


def simulated_cost(
    problem: kpi.Problem, control: Callable[[Any], Any], start: Sequence[float]
) -> float:
    """The closed loop's cost by SciPy's LSODA, or infinity if it does not come to rest."""
    frame, cost = problem._model.frame, problem._model.running_cost
    scale = np.ptp([*problem.region.values()], axis=1)

    calls = count()

    def rate(time: float, y: Any) -> Any:
        if next(calls) > _MOST_CALLS:
            raise TimeoutError
        x, u = y[:-1], control(y[:-1])
        return [*problem.dynamics(x, u), cost(x[None], u[None])[0, 0]]

    def distance(y: Any) -> float:
        return float(np.abs(frame.wrap(frame.to_scaled(y[:-1])) * frame.scale / scale).max())

    def between_bounds(time: float, y: Any) -> float:
        return min(distance(y) - 1e-6, 100 - distance(y))

    between_bounds.terminal = True  # type: ignore[attr-defined]
    atol = 1e-12 * np.r_[scale, 1]
    try:
        path = solve_ivp(
            rate, (0, 500), [*start, 0], "LSODA", events=between_bounds, rtol=1e-9, atol=atol
        )
    except TimeoutError:
        return np.inf
    return float(path.y[-1, -1]) if distance(path.y[:, -1]) < 1e-4 else np.inf
