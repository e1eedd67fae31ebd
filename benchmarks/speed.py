"""The library's speed on one thread, each figure against a baseline from the same run."""

import resource
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import kpi
from benchmarks import Row
from benchmarks.reference import load, simulated_cost
from kpi.numerics.arrays import Array

_CALLS = 200_000
_DRIVER = """
#include <stdio.h>
#include <time.h>
void kpi_control(const double *x, double *u);
int main(void) {
    double x[16] = {0}, u[16], sum = 0;
    clock_t begun = clock();
    for (int k = 0; k < CALLS; k++) { x[0] = 0.3 * k / CALLS; kpi_control(x, u); sum += u[0]; }
    printf("%g %g", (double)(clock() - begun) / CLOCKS_PER_SEC / CALLS, sum);
}
"""


def run() -> list[Row]:
    with ProcessPoolExecutor(
        1, get_context("spawn")
    ) as fresh:  # so that its peak memory is its own
        rows = fresh.submit(_large_basis).result()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = kpi.solve(load("f8_stall"), basis={"degree": 8}, tolerance=1e-3)
        return [_small_basis(), *rows, _rollouts(solution), *_exported(solution)]


def _best(times: int, *works: Callable[[], object]) -> list[float]:
    """The least time of each, taken in turns so that a busy moment hits all alike."""
    seconds = np.empty((times, len(works)))
    for repeat, index in np.ndindex(seconds.shape):
        begun = time.perf_counter()
        works[index]()
        seconds[repeat, index] = time.perf_counter() - begun
    return seconds.min(axis=0).tolist()


def _random_features() -> Callable[[Array], Array]:
    """Policy iteration on 200 random tanh features at 800 samples, in 10 least-squares steps."""
    rng = np.random.default_rng(0)
    W, b, x = rng.standard_normal((200, 2)), rng.standard_normal(200), rng.uniform(-1, 1, (800, 2))
    drift = np.column_stack([x[:, 1], 19.6 * np.sin(x[:, 0]) - 4 * x[:, 1]])
    bend, at_rest = 1 - np.tanh(x @ W.T + b) ** 2, 1 - np.tanh(b) ** 2
    along_f, along_g = bend * (drift @ W.T), bend * (40 * W[:, 1])
    fixed = np.vstack([np.tanh(b), at_rest * W.T])  # V and its gradient are zero at rest
    u = -1.2 * x[:, 0] - 0.7 * x[:, 1]
    for _ in range(10):
        rows = np.vstack([along_f + u[:, None] * along_g, fixed])
        v = np.linalg.lstsq(rows, np.r_[-np.sum(x**2, axis=1) - 2 * u**2, 0, 0, 0])[0]
        u = -along_g @ v / 4
    return lambda points: np.tanh(points @ W.T + b) @ v


def _small_basis() -> Row:
    problem = load("damped_pendulum")

    def solve() -> kpi.Solution:
        return kpi.solve(problem, basis={"degree": 8}, sampling="region")

    corner = np.ones((1, 2))
    assert abs(_random_features()(corner) - solve().value(corner)) < 1e-5
    ours, theirs = _best(15, solve, _random_features)
    residual = kpi.evaluate(solve()).metrics["residual"]
    return (
        "`damped_pendulum`, degree 8, against random-feature policy iteration",
        f"{theirs / ours:.0f} times faster ({ours * 1e3:.1f} ms against {theirs * 1e3:.0f} ms), "
        f"residual {residual:.1e}",
        "15 times, aim 50; residual under 1e-7",
    )


def _large_basis() -> list[Row]:
    problem, solutions = load("spring_chain"), []

    def solve() -> None:
        solutions.append(kpi.solve(problem, basis={"degree": 4}, sampling="region"))

    def algebra() -> None:
        """One QR, a projection for the drift, and a projection and an LU for each iteration."""
        orthonormal, _ = scipy.linalg.qr(matrix, mode="economic", check_finite=False)
        square = orthonormal.T @ matrix
        for _ in solutions[0].history:
            np.linalg.solve(orthonormal.T @ matrix, square[0])

    with threadpool_limits(1):
        solve()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        shape = solutions[0].settings["samples"], len(solutions[0].coefficients)
        matrix = np.asfortranarray(np.random.default_rng(0).standard_normal(shape))
        ours, bare = _best(2, solve, algebra)
    error = kpi.evaluate(solutions[0], starts=20).metrics["value_error"]
    return [
        (
            "`spring_chain`, degree 4, against its products and factorisations alone",
            f"{ours / bare:.2f} times ({ours:.1f} s against {bare:.1f} s), {peak:.2f} GB, "
            f"value_error {error:.0e}",
            "2 times, 1.5 GB, 1e-8",
        )
    ]


def _rollouts(solution: kpi.Solution) -> Row:
    frame, loop = solution.problem._model.frame, solution._answer.loop()
    z = np.random.default_rng(0).uniform(-0.8, 0.8, (300, len(frame.rest)))
    pace = loop.pace(z)
    ours, scipys = _best(
        2,
        lambda: loop.rollout(z, pace, 1e-9, radius=1e-6),
        lambda: [
            simulated_cost(solution.problem, solution.control, x) for x in frame.to_user(z[:10])
        ],
    )
    return (
        "300 rollouts of `f8_stall` at degree 8, against SciPy's LSODA one at a time, both to 1e-9",
        f"{30 * scipys / ours:.0f} times faster ({ours:.2f} s)",
        "",
    )


def _exported(polynomial: kpi.Solution) -> list[Row]:
    radial = kpi.solve(load("van_der_pol_limited"), basis={"rbf": 300}, tolerance=1e-2)
    rows = []
    for name, solution in (
        ("`f8_stall`, degree 8", polynomial),
        ("`van_der_pol_limited`, 300 radial functions", radial),
    ):
        with tempfile.TemporaryDirectory() as folder:
            kpi.export(solution, Path(folder) / "controller.c")
            (Path(folder) / "main.c").write_text(_DRIVER)
            command = ["cc", "-O2", f"-DCALLS={_CALLS}", "main.c", "controller.c", "-lm"]
            subprocess.run(command, cwd=folder, check=True)
            seconds = float(subprocess.check_output([Path(folder) / "a.out"]).split()[0])
        x = np.full(len(solution.problem.states), 0.1)
        (python,) = _best(200, lambda: solution.control(x))  # noqa: B023
        measured = f"{seconds * 1e6:.2f} µs, {python / seconds:.0f} times faster than `control`"
        rows.append((f"One call of exported C: {name}", measured, ""))
    return rows
