"""The default solver beside that of the first release, and the global optimum of the pendulum."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

import kpi
from benchmarks import Row
from benchmarks.reference import CASES, PROBLEMS, load, simulated_cost
from kpi.numerics.cores import steady_round_off, threads
from kpi.numerics.riccati import linear_design
from kpi.solvers.series import expand

_ROOT, _RELEASE = Path(__file__).parents[1], "b396a0d"
_TARGETS = {"pendulum_swing_up": "5, aim 30"} | dict.fromkeys(
    ["lorenz", "van_der_pol_ring"], "10, aim 100"
)
# The first solve loads the libraries and the compiled code, and is not timed.
_TIMED = """
import json, sys, time, warnings, kpi
warnings.simplefilter("ignore")
first, *files = sys.argv[1:]
kpi.solve(kpi.Problem.from_file(first))
seconds = []
for file in files:
    problem, begun = kpi.Problem.from_file(file), time.perf_counter()
    kpi.solve(problem)
    seconds.append(time.perf_counter() - begun)
print(json.dumps(seconds))
"""
_COLD = "import sys, kpi; kpi.evaluate(kpi.solve(kpi.Problem.from_file(sys.argv[1])))"


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", _RELEASE, "kpi"], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        rows = [*_against(Path(old)), _cold(Path(old))]
    return [*rows, _two_cores(), *_series(), _pendulum()]


def _python(root: Path, script: str, names: list[str], cores: int = 1) -> str:
    settings = {"PYTHONPATH": str(root), "KPI_THREADS": str(cores), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-c", script, *(str(PROBLEMS / f"{n}.yaml") for n in names)]
    return subprocess.run(
        command, env=os.environ | settings, capture_output=True, text=True, check=True
    ).stdout


def _seconds(root: Path, names: list[str], cores: int = 1) -> Any:
    return np.array(json.loads(_python(root, _TIMED, ["scalar_game", *names], cores)))


def _against(old: Path) -> list[Row]:
    ours, theirs = _seconds(_ROOT, [*CASES]), _seconds(old, [*CASES])
    rows = [
        (
            f"`{name}`",
            f"{b / a:.1f} times faster ({a:.2f} s against {b:.1f} s)",
            _TARGETS.get(name, "1"),
        )
        for name, a, b in zip(CASES, ours, theirs, strict=True)
    ]
    mean = np.exp(np.log(theirs / ours).mean())
    return [*rows, ("Their geometric mean", f"{mean:.1f} times faster", "5, aim 20")]


def _cold(old: Path) -> Row:
    def longest(root: Path) -> Any:
        seconds = []
        for name in "f16", "planar_hjb", "planar_game", "quartic_game":
            begun = time.perf_counter()
            _python(root, _COLD, [name])
            seconds.append(time.perf_counter() - begun)
        return np.array(seconds)

    longest(old)  # which writes its bytecode
    extra = (longest(_ROOT) - longest(old)).max()
    return "The paper's cases from a new process", f"at most {extra:.1f} s longer", "2 s"


def _two_cores() -> Row:
    names = ["van_der_pol_limited"] * 3
    ratio = _seconds(_ROOT, names).min() / _seconds(_ROOT, names, min(threads(), 2)).min()
    return (
        "`van_der_pol_limited` on two cores",
        f"{ratio:.2f} times faster than on one",
        "1.5, aim 1.9",
    )


def _series() -> list[Row]:
    rows = []
    for name, degree, quoted in ("van_der_pol_ring", 6, 0.06), ("lorenz", 8, 0.54):
        game, seconds = load(name)._model.game, []
        with steady_round_off():
            for _ in range(5):
                begun = time.perf_counter()
                [*expand(game, linear_design(game), degree)]
                seconds.append(time.perf_counter() - begun)
        measured = (
            f"{min(seconds) * 1e3:.1f} ms, {quoted / min(seconds):.0f} times QQR's quoted speed"
        )
        rows.append((f"The series of `{name}` to degree {degree}", measured, "5, aim 50"))
    return rows


def _pendulum() -> Row:
    problem, (starts, optima) = load("pendulum_swing_up"), pendulum_optima(100)
    law = kpi.solve(problem).control  # a grid has no seed but that of its judge
    excess = np.array([simulated_cost(problem, law, start) for start in starts]) / optima - 1
    measured = f"worst {excess.max():+.1e}, median {np.median(excess):+.1e}"
    return "`pendulum_swing_up` over its optimum, from 100 starts", measured, "0.5%, aim 0.1%"


def pendulum_optima(count: int, rays: int = 12_000) -> tuple[Any, Any]:
    """Starts across the region, each with the cheapest of the extremals that pass it.

    Every extremal that ends at rest is followed backwards from there, so none of kpi is used.
    """
    P = scipy.linalg.solve_continuous_are([[0, 1], [9.81, -0.1]], [[0], [1]], np.eye(2), 1)
    turn = np.linspace(0, 2 * np.pi, rays, endpoint=False)
    x = 0.002 * np.linalg.solve(np.linalg.cholesky(P).T, [np.cos(turn), np.sin(turn)])
    y = np.vstack([x, 2 * P @ x, np.sum(x * (P @ x), axis=0)])

    def backwards(y: Any) -> Any:
        angle, rate, p, q, _ = y
        velocity = rate, 9.81 * np.sin(angle) - 0.1 * rate - q / 2
        costate = 2 * angle + 9.81 * np.cos(angle) * q, 2 * rate + p - 0.1 * q
        return np.array([-velocity[0], -velocity[1], *costate, angle**2 + rate**2 + q**2 / 4])

    passed, h = [], 0.005
    for _ in range(1400):
        k = [backwards(y)]
        for share in 0.5, 0.5, 1:
            k.append(backwards(y + share * h * k[-1]))
        y = y + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])
        y = y[:, y[4] < 100]
        passed.append(y[:, (np.abs(y[0]) < 3.1) & (np.abs(y[1]) < 1)].T)
    points = np.vstack(passed)
    tree, chosen = KDTree(points[:, :2]), []
    for target in np.random.default_rng(0).uniform([-3.1, -1], [3.1, 1], (count, 2)):
        reach = tree.query(target)[0] + 0.04 * (12_000 / rays) ** 0.5
        near = points[tree.query_ball_point(target, reach)]
        there = near[:, 4] + np.sum(near[:, 2:4] * (target - near[:, :2]), axis=1)
        chosen.append(near[there.argmin()])
    return np.array(chosen)[:, :2], np.array(chosen)[:, 4]
