"""Controllers on simulated rigs that share no code with kpi, and the time of a step in C."""

import subprocess
import tempfile
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from math import cos, pi, sin
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import odeint

import kpi
from benchmarks import Row
from benchmarks.reference import load
from kpi.solution.solution import answer_of
from kpi.verdict.margins import margins

COUNT = 2 * pi / 2048  # of the encoder
ENCODER = {"sample_time": 0.01, "outputs": ["angle"], "noise": {"angle": COUNT / 12**0.5}}
_TIMER = """
#include <stdio.h>
#include <time.h>
#include "controller.c"

int main(void)
{
    kpi_state s;
    double y[KPI_OUTPUTS], u[KPI_CONTROLS], sum = 0.0;
    const clock_t start = clock();
    kpi_reset(&s);
    for (int k = 0; k < 200000; k++) {
        for (int i = 0; i < KPI_OUTPUTS; i++) y[i] = 1e-3 * fabs(k % 2000 - 1000.0);
        kpi_step(&s, y, u);
        sum += u[0];
    }
    printf("%g %g", (double)(clock() - start) / CLOCKS_PER_SEC / 200000, sum);
    return 0;
}
"""


def sampled_pendulum(x: Any, u: Any) -> list[float]:
    """The rates, and then the running cost."""
    cost = x[0] ** 2 + x[1] ** 2 + 0.1 * u[0] ** 2
    return [x[1], 19.6 * sin(x[0]) - 4 * x[1] + 40 * u[0], cost]


def weak_pendulum(x: Any, u: Any) -> list[float]:
    cost = 2 * (1 - cos(x[0])) + x[1] ** 2 + u[0] ** 2
    return [x[1], 9.81 * sin(x[0]) - 0.1 * x[1] + u[0], cost]


def encoder(x: Any) -> list[float]:
    return [COUNT * round(x[0] / COUNT)]


def simulate(
    plant: Callable[[Any, Any], Any],
    step: Callable[[Any], Any],
    start: Sequence[float],
    sample_time: float,
    duration: float,
    delay: float = 0.0,
    sense: Callable[[Any], Any] = lambda x: x,
    idle: Sequence[float] = (0.0,),
) -> Any:
    """The states and the cost so far at each sample, by SciPy's LSODA."""
    whole = int(delay / sample_time + 1e-9)
    first = max(delay - whole * sample_time, 0)
    inputs, path = deque([idle] * (whole + 2), whole + 2), [np.r_[start, 0.0]]
    for _ in range(round(duration / sample_time)):
        y = path[-1]
        inputs.append(step(sense(y[:-1])))
        for u, span in ((inputs[0], first), (inputs[1], sample_time - first)):
            if span > 1e-9 * sample_time:
                y = odeint(lambda y, _, u=u: plant(y, u), y, [0, span], rtol=1e-9, atol=1e-11)[1]
        path.append(y)
        if not np.abs(y[:-1]).max() < 1e3:
            break
    return np.array(path)


def step_in_c(solution: kpi.Solution) -> str:
    with tempfile.TemporaryDirectory() as folder:
        kpi.export(solution, Path(folder, "controller.c"))
        Path(folder, "timer.c").write_text(_TIMER)
        subprocess.run(["cc", "-O2", "timer.c", "-o", "timer", "-lm"], cwd=folder, check=True)
        seconds = subprocess.check_output([Path(folder, "timer")], text=True).split()[0]
    return f"{1e6 * float(seconds):.2f} µs"


def run() -> list[Row]:
    warnings.simplefilter("ignore", UserWarning)
    solution = kpi.solve(load("sampled_pendulum"))
    cost = simulate(sampled_pendulum, solution.controller().step, [1, 1], 0.02, 12)[-1, -1]
    rows = [
        ("`sampled_pendulum` at 50 Hz, from 1, 1", f"{cost:.5f}", "1.0577, the linear design's"),
        ("Its `kpi_step`", step_in_c(solution), ""),
    ]
    answer = answer_of(kpi.solve(solution.problem.replace(sample_time=None)))
    margins(answer)
    began = time.process_time()
    margins(answer)
    spent = time.process_time() - began
    rows.append(("The margins of its continuous law", f"{1e3 * spent:.0f} ms", "30 ms"))

    solution = kpi.solve(load("weak_pendulum").replace(**ENCODER))
    for start, optimum in (([pi, 0], 62.0521), ([2, 0], 42.3699)):
        step = solution.controller().step
        cost = simulate(weak_pendulum, step, start, 0.01, 15, sense=encoder)[-1, -1]
        work = f"`weak_pendulum` at 100 Hz on 2,048 counts, for 15 s from {start[0]:.3g}, 0"
        rows.append((work, f"{cost:.2f}, {cost / optimum - 1:.1%} over the optimum", "10%"))
    began = time.process_time()
    verdict = "verified" if kpi.evaluate(solution).verified else "NOT verified"
    rows.append(("Its verdict", f"{verdict}, in {time.process_time() - began:.1f} s", "verified"))
    return [*rows, ("Its `kpi_step`, with the observer", step_in_c(solution), "")]
