"""What the workflow adds to the mathematics, and what a second core gains.

Every figure is wall time from an empty folder, with start-up and tracking in SQLite included.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
# The smallest solve there is, so that the difference is not lost in the noise of a large one.
QUICK = {
    "states": ["x"],
    "controls": ["u"],
    "dynamics": {"x": "-x + u"},
    "cost": {"state": 1, "control": 1},
    "region": [-1, 1],
}
METHOD = {"basis": {"degree": 2}, "sampling": "region"}
STARTS = 20
HARD_PLANTS = ("pendulum_swing_up", "f8_stall")
HARD_SEEDS = [0, 1, 2, 3]


def run() -> list[tuple[str, str, str]]:
    return [*overhead(), *second_core()]


def overhead() -> list[tuple[str, str, str]]:
    """On one core, over seeds: no two runs share a stage, and each is seven jobs."""
    rows = []
    for count, target in (100, "at most 0.25 s"), (1000, "no more than at 100"):
        block = {"problem": "quick.yaml", "method": METHOD, "evaluation": {"starts": STARTS}}
        sweep = _sweep({"quick": block | {"sweep": {"seed": [*range(count)]}}}, cpus=1, cores=8)
        loop = _loop(count)
        extra = f"{(sweep - loop) / count:.3f} s more a run ({sweep:.0f} s against {loop:.0f} s)"
        rows.append((f"{count:,} runs against a Python loop, on one core", extra, target))
    return rows


def second_core() -> list[tuple[str, str, str]]:
    experiments = {
        name: {"problem": str(ROOT / f"config/problems/{name}.yaml"), "sweep": {"seed": HARD_SEEDS}}
        for name in HARD_PLANTS
    }
    work = f"{len(HARD_PLANTS) * len(HARD_SEEDS)} hard runs on 2 cores against 1"
    if len(os.sched_getaffinity(0)) < 2:
        return [(work, "not measured: there is one core", "1.6 times faster")]
    one = _sweep(experiments, cpus=1, cores=1)
    rows = []
    for cores, target in (2, "1.6 times faster"), (8, "no slower than --cores 2"):
        two = _sweep(experiments, cpus=2, cores=cores)
        measured = f"{one / two:.2f} times faster ({two:.0f} s against {one:.0f} s)"
        rows.append((f"{work}, with --cores {cores}", measured, target))
    return rows


def _sweep(experiments: dict[str, Any], cpus: int, cores: int) -> float:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "config").mkdir()
        (folder / "config/quick.yaml").write_text(json.dumps(QUICK))
        config = {"figures": False, "experiments": experiments}
        (folder / "config/config.yaml").write_text(json.dumps(config))
        command = ["-m", "snakemake", "-s", str(ROOT / "Snakefile"), "--cores", str(cores)]
        seconds = _timed(command, folder, cpus)
        _, *rows = (folder / "results/summary.csv").read_text().splitlines()
        if not all(",converged," in row for row in rows):
            raise RuntimeError("a run did not converge, so the time is not that of the work")
        return seconds


def _loop(count: int) -> float:
    script = (
        f"import kpi\nproblem = kpi.Problem(**{QUICK})\nfor seed in range({count}):\n"
        f"    kpi.evaluate(kpi.solve(problem, seed=seed, **{METHOD}), starts={STARTS})"
    )
    return _timed(["-c", script], ROOT, cpus=1)


def _timed(arguments: list[str], folder: Path, cpus: int) -> float:
    allowed = sorted(os.sched_getaffinity(0))[:cpus]
    environment = {name: value for name, value in os.environ.items() if "MLFLOW" not in name}
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment | {"OPENBLAS_NUM_THREADS": "1"},
            stdout=log,
            stderr=log,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read()[-3000:])
    return seconds
