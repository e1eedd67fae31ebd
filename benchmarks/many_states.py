"""Far starts and fields with no settings, and how time and memory grow with the states."""

import resource
import runpy
import time
from pathlib import Path
from typing import Any

import numpy as np

import kpi
from benchmarks import Row, side_by_side
from benchmarks.reference import linear_design, load, simulated_cost
from kpi.numerics.riccati import least_linear_gamma
from kpi.problem.problem import model_of

SEEDS = 0, 1, 2
SIZES = 32, 64, 128, 256
STARTS = {
    "cart_pole_swing_up": [0, np.pi, 0, 0],
    "acrobot": [0.1, 0.2, 0.2, 0.4],
    "quadrotor": [0.8] * 12,
}
# The states, the best cost known from the hard start, and the excess that is allowed.
CASES = {
    "cart_pole_swing_up": (4, 35.556, 0.1),
    "acrobot": (4, 314.934, 0.25),
    "quadrotor": (12, 15.358, 0.02),
    "allen_cahn": (129, 301.18, 0.01),
    "burgers": (64, 2.133, 0.01),
}


def run() -> list[Row]:
    jobs = [(name, states, seed) for name, (states, *_) in CASES.items() for seed in SEEDS]
    jobs += [("burgers", size, 0) for size in SIZES if size != CASES["burgers"][0]]
    jobs += [("burgers, limited", 64, 1), ("burgers, game", 64, 1)]
    return side_by_side(measure, *zip(*jobs, strict=True), fresh=True)


def case(name: str, states: int) -> tuple[kpi.Problem, Any]:
    if name in STARTS:
        return load(name), STARTS[name]
    generators = runpy.run_path(str(Path(__file__).parents[1] / "config/fields/generate.py"))
    keys, hard = generators[name.split(",")[0]](states)
    if name.endswith("limited"):
        keys["limits"] = [-0.5, 0.5]
    if name.endswith("game"):  # a disturbance on the unstable patch
        keys |= {"disturbances": ["d"], "dynamics": {"x": keys["dynamics"]["x"] + " + alpha*d"}}
        keys["gamma"] = 1.9 * least_linear_gamma(model_of(kpi.Problem(**keys, gamma=1e3)).game)
    return kpi.Problem(**keys), hard


def measure(name: str, states: int, seed: int) -> Row:
    problem, start = case(name, states)
    begun = time.process_time()
    solution = kpi.solve(problem, seed=seed)
    solved, peak = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    report = kpi.evaluate(solution, seed=seed)
    judged, cost = time.process_time(), simulated_cost(problem, solution.control, start)
    seen = f"cost {cost:.6g}"
    if not seed:
        seen += f" (linear {simulated_cost(problem, linear_design(solution), start):.6g})"
    seen += f", by {solution.settings['solver']} in {solved - begun:.0f} s, {peak / 1e6:.2f} GB, "
    seen += f"{'' if report.verified else 'NOT '}verified in {judged - solved:.0f} s"
    for metric in "worst_excess", "measured_gain":
        seen += f", {metric} {report.metrics[metric]:.3g}" if report.metrics[metric] else ""
    target = f"gamma {problem.gamma:.4g}" if np.isfinite(problem.gamma) else "verified"
    if name in CASES and CASES[name][0] == states:
        target = f"within {CASES[name][2]:.0%} of {CASES[name][1]}"
    return f"{name}, {states} states, seed {seed}", seen, target
