"""Plants as engineers write them, with no settings: cost by SciPy's integrator, verdict and C.

`python -m benchmarks gallery` prints the rows. `python -m benchmarks.gallery_figures` draws them.
"""

import ctypes
import math
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import kpi
from benchmarks import Row, side_by_side
from benchmarks.reference import Case, linear_design, load, simulated_cost

SEEDS = 0, 1, 2
# The optima are by collocation, which is local and good to 3e-4.
CASES = {
    "weak_pendulum": [Case([math.pi, 0], 62.0521, 1e-2), Case([2, 0], 42.3699, 1e-2)],
    "bicycle": [Case([5, 1.2], 79.52, 1e-3)],
    "f8_full": [Case([0.5, 0, 0], 0.0811797, 2e-2)],
    "reactor": [Case([0.8, 350], 4.4921, 1e-2)],
    "boost_converter": [Case([0, 0], 0.107896, 1e-2)],
    "quarter_car": [Case([0.1, 1, 0, 0], 13.5176, 1e-3)],
    "speed_limit": [Case([5, 0.9], 66.444, 5e-2)],
    "sticking_stage": [],
}
_SHOWN = "cost_ratio", "linear_settled_share", "kept_share", "sticking_band"


def run() -> list[Row]:
    return [row for part in side_by_side(rows, CASES) for row in part]


def rows(name: str) -> list[Row]:
    problem, solutions, seconds = load(name), [], []
    for seed in SEEDS:
        begun = time.process_time()
        solutions.append(kpi.solve(problem, seed=seed))
        seconds.append(time.process_time() - begun)
    found = []
    for start, optimum, within in CASES[name]:
        worst = max(simulated_cost(problem, solution.control, start) for solution in solutions)
        linear = simulated_cost(problem, linear_design(solutions[0]), start)
        measured = f"{worst:.6g} at worst ({worst / optimum - 1:+.3%}); linear design {linear:.6g}"
        where = ", ".join(f"{x:.3g}" for x in start)
        found.append((f"`{name}` from {where}", measured, f"{optimum:g}, within {within:.1%}"))
    reports = [kpi.evaluate(s, seed=seed) for s, seed in zip(solutions, SEEDS, strict=True)]
    seen = [f"{sum(r.verified for r in reports)} of {len(SEEDS)} verified"]
    for metric in _SHOWN:
        if values := [value for r in reports if (value := r.metrics[metric]) is not None]:
            seen.append(f"{metric} {min(values):.3f} to {max(values):.3f}")
    seen += [f"C differs by {max(map(c_error, solutions)):.0e}", f"{max(seconds):.1f} CPU s"]
    return [*found, (f"`{name}`, on the region", "; ".join(seen), "all verified; C within 1e-9")]


def c_error(solution: kpi.Solution) -> float:
    """The exported C against Python in the region, as a share of the largest control."""
    low, high = np.array([*solution.problem.region.values()]).T
    x = np.random.default_rng(0).uniform(low, high, (2000, len(low)))
    expected = solution.control(x)
    u = np.full(expected.shape, np.nan)
    with tempfile.TemporaryDirectory() as folder:
        kpi.export(solution, Path(folder, "controller.c"))
        flags = (
            "-std=c99 -pedantic -Wall -Wextra -Werror -O1 -shared -fPIC controller.c -o c.so -lm"
        )
        subprocess.run(["cc", *flags.split()], cwd=folder, check=True)
        function = ctypes.CDLL(f"{folder}/c.so").kpi_control
        for state, row in zip(x, u, strict=True):
            function(state.ctypes, row.ctypes)
    return float(np.abs(u - expected).max() / np.abs(expected).max())
