"""The hard plants with no settings, for three seeds, with costs from SciPy's integrator."""

import resource
import time
from itertools import product
from typing import Any

import numpy as np
from scipy.integrate import solve_bvp, solve_ivp

import kpi
from benchmarks import Row, side_by_side
from benchmarks.reference import CASES, Case, linear_design, load, simulated_cost

SEEDS = 0, 1, 2
METRICS = {
    "scalar_game": {"value_error": 1e-4},
    "van_der_pol_game": {"residual": 1e-2, "measured_gain": 3},
}
# Plants with no published cost: the file, what is changed in it, and a start.
FURTHER: dict[str, tuple[str, dict[str, Any], list[float]]] = {
    "cart_pole": ("cart_pole", {}, [0, 1, 0, 0]),
    "cart_pole, heavy pole": (
        "cart_pole",
        {"parameters": {"M": 0.5, "m": 0.6, "l": 1.2, "g": 9.81}},
        [0.5, -0.9, 0, 0],
    ),
    "rigid_body": ("rigid_body", {}, [0.8, -0.6, 0.7, 0.5, 0.5, -0.8]),
    "pendulum_swing_up, on the Moon": (
        "pendulum_swing_up",
        {"parameters": {"gravity": 1.62, "damping": 0.3}},
        [2.8, 0],
    ),
    "lorenz, in other units and time": (
        "lorenz",
        {
            "dynamics": {
                "x": "1e3*(10*(1e-4*y - x) + 1e-4*u)",
                "y": "1e3*(28e4*x - y - 0.1*x*z)",
                "z": "1e3*(1e9*x*y - 8*z/3)",
            },
            "cost": {"state": [1e11, 1e3, 1e-7], "control": 1e3},
            "region": {"x": [-12e-4, 12e-4], "y": [-12, 12], "z": [-12e5, 12e5]},
        },
        [1e-3, 10, 1e6],
    ),
}


def run() -> list[Row]:
    names = [*CASES, *METRICS, *FURTHER]
    runs = iter(side_by_side(_solve, *zip(*product(names, SEEDS), strict=True), fresh=True))
    return [row for name in names for row in _rows(name, [next(runs) for _ in SEEDS])]


def _solve(name: str, seed: int) -> dict[str, Any]:
    file, changes, start = FURTHER.get(name, (name, {}, []))
    problem = load(file).replace(**changes)
    kpi.solve(load("scalar_game"))  # which loads the compiled code
    begun = time.perf_counter()
    solution = kpi.solve(problem, seed=seed)
    seconds = time.perf_counter() - begun
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    report = kpi.evaluate(solution, seed=seed)
    cases = [Case(start, _pontryagin(solution, start), 1e-2)] if start else CASES.get(name, [])
    laws = solution.control, linear_design(solution)
    costs = [[simulated_cost(problem, law, case.start) for law in laws] for case in cases]
    found = {"seconds": seconds, "peak": peak, "cases": cases, "costs": costs}
    return found | {"verified": report.verified} | report.metrics


def _pontryagin(solution: kpi.Solution, start: list[float]) -> float:
    """The cost of the extremal nearest to the computed path, by SciPy's collocation."""
    game, loop = solution.problem._model.game, solution._answer.loop()
    z, n = game.frame.to_scaled(np.array([start])), game.n
    end = loop.rollout(z, loop.pace(z), radius=1e-4).flow.time[0]
    unit = solution.value(start)
    guess = solve_ivp(
        lambda t, y: end * loop.motion(y[None]).velocity[0], (0, 1), z[0], rtol=1e-9, atol=1e-12
    )

    def rates(time: Any, y: Any) -> Any:
        """Of the state, the costate over ``unit``, and the cost over ``unit``."""
        state, costate = y[:n].T, unit * y[n:-1].T
        drift, gain = game.fields(state)
        u = game.best_inputs(gain, costate)
        velocity = drift + (gain @ u[:, :, None])[:, :, 0]
        moves = 1e-5 * np.eye(n)
        slopes = [
            (game.isaacs(state + d, costate) - game.isaacs(state - d, costate)) / 2e-5
            for d in moves
        ]
        cost = game.state_cost(state) + game.input_cost(u)
        return end * np.vstack([velocity.T, -np.array(slopes) / unit, cost / unit])

    def ends(first: Any, last: Any) -> Any:
        return np.r_[first[:n] - z[0], last[n:-1], first[-1]]

    initial = np.vstack([guess.y, loop.slope(guess.y.T).T / unit, np.zeros(len(guess.t))])
    found = solve_bvp(rates, ends, guess.t, initial, tol=1e-5, max_nodes=20_000)
    return float(unit * found.y[-1, -1]) if found.success else np.nan


def _rows(name: str, runs: list[dict[str, Any]]) -> list[Row]:
    def span(values: list[float], style: str) -> str:
        return " to ".join(dict.fromkeys(f"{v:{style}}" for v in (min(values), max(values))))

    def over(key: str, style: str) -> str:
        return span([run[key] for run in runs], style)

    rows = [
        (
            f"`{name}`",
            f"verified {sum(run['verified'] for run in runs)} of {len(runs)}; "
            f"{over('settled_share', '.1%')} settle; cost_ratio {over('cost_ratio', '.3f')}; "
            f"{over('seconds', '.1f')} s; {max(run['peak'] for run in runs):.2f} GB",
            "99% settle; 60 s; 2 GB",
        )
    ]
    for index, case in enumerate(runs[0]["cases"]):
        excess = [run["costs"][index][0] / run["cases"][index].optimum - 1 for run in runs]
        costs = span([run["costs"][index][0] for run in runs], ".7g")
        rows.append(
            (
                f"from {', '.join(f'{x:.3g}' for x in case.start)}",
                f"cost {costs} ({span(excess, '+.1e')}); linear {runs[0]['costs'][index][1]:.6g}",
                f"{case.optimum:.7g}, within {case.within:.2%}",
            )
        )
    return rows + [
        (key, over(key, ".3g"), f"{most:g}") for key, most in METRICS.get(name, {}).items()
    ]
