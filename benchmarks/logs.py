"""Time and memory from a CSV log to a learned plant."""

import json
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import kpi

ROOT = Path(__file__).parents[1]
_STEPS = 1000  # rows in a trial


def run() -> list[tuple[str, str, str]]:
    """Rows of (work, measured, target)."""
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_measured(Path(folder) / f"{rows}.csv", rows) for rows in (10**5, 10**6))
    work = "A million rows of CSV (planar_hjb, noise 0.01)"
    return [
        (f"{work}: read, learn and solve, in CPU time", f"{large['seconds']:.1f} s", "under 30 s"),
        ("The same: peak memory", f"{large['bytes'] / 1e9:.2f} GB", "under 1 GB"),
        ("The same: value_error", f"{large['value_error']:.1e}", "at most 1e-2"),
        (
            "A million rows against 100,000: time",
            f"{large['seconds'] / small['seconds']:.1f} times",
            "about 10 times or less",
        ),
    ]


def _measured(path: Path, rows: int) -> dict[str, float]:
    """Each step has its own process, since a child starts with its parent's peak memory."""
    command = [sys.executable, "-m", "benchmarks.logs", str(path)]
    subprocess.run([*command, str(rows)], cwd=ROOT, check=True)
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def _plant() -> kpi.Problem:
    return kpi.Problem.from_file(ROOT / "config" / "problems" / "planar_hjb.yaml")


def _write(path: str, rows: int) -> None:
    simulate = runpy.run_path(str(ROOT / "config" / "logs" / "simulate.py"))["simulate"]
    log = simulate(_plant(), trials=rows // _STEPS, steps=_STEPS - 1, step=0.005, noise=0.01)
    log.to_csv(path, index=False)


def _solve(path: str) -> dict[str, float]:
    problem = _plant().replace(dynamics={}, data={"files": [path], "episode": "trial"})
    start = time.process_time()
    solution = kpi.solve(problem)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "bytes": peak * (1 if sys.platform == "darwin" else 1024),
        "value_error": kpi.evaluate(solution, starts=20).metrics["value_error"],
    }


if __name__ == "__main__":  # `run` writes and solves in processes of their own
    match sys.argv[1:]:
        case [path, rows]:
            _write(path, int(rows))
        case [path]:
            print(json.dumps(_solve(path)))
