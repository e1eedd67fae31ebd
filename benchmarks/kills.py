"""Kill sweeps at random moments, between edits, and look for anything stale, lost or doubled."""

import csv
import json
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

ROOT = Path(__file__).parents[1]
STUDIES = 2  # side by side
KILLS, BETWEEN_CHECKS = 50, 5  # in each
GAMMAS = (2, 5)
RUNS = [f"game-gamma={gamma}" for gamma in GAMMAS]
WEIGHTS = (1, 2, 3)  # few, so that many an edit is undone
PROBLEM = """\
{{states: [x], controls: [u], disturbances: [w], dynamics: {{x: -x + u + w}},
 cost: {{state: 1, control: {}}}, region: [-1, 1]}}"""
CONFIG = f"""\
figures: false
experiments:
  game: {{problem: game.yaml, method: {{basis: {{degree: 2}}, sampling: region}},
         evaluation: {{starts: 20}}, sweep: {{gamma: {[*GAMMAS]}}}}}"""
# A user's own rule, which takes a while to write its output.
OWN_RULE = """
rule copy:
    input: "results/runs/{run}/solution.json"
    output: "copies/{run}.json"
    shell: "head -c 99 {input} > {output}; sleep 0.1; tail -c +100 {input} >> {output}"
"""


def run() -> list[tuple[str, str, str]]:
    with ThreadPoolExecutor(STUDIES) as threads:
        faults = [fault for own in threads.map(_study, range(STUDIES)) for fault in own]
    found = ", ".join(faults) or "nothing stale, lost or doubled"
    return [(f"{STUDIES * KILLS} kills at random moments", found, "nothing")]


def _study(seed: int) -> list[str]:
    rng, faults, kills = random.Random(seed), [], 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "kpi.cli", "init", name], stdout=subprocess.DEVNULL)
        (folder / "config/config.yaml").write_text(CONFIG)
        with (folder / "Snakefile").open("a") as file:
            file.write(OWN_RULE)
        while kills < KILLS:
            due = min(kills + BETWEEN_CHECKS, KILLS)
            while kills < due:
                weight = rng.choice(WEIGHTS)
                (folder / "config/game.yaml").write_text(PROBLEM.format(weight))
                if rng.random() < 0.4:
                    shutil.rmtree(folder / "results/cache", ignore_errors=True)
                before = _results(folder)
                kills += _killed(folder, rng)
                faults += [f"lost {file.name}" for file in before - _results(folder)]
            process = _start(folder)
            output = process.communicate()[0]
            if process.returncode:
                raise RuntimeError(output)
            faults += _faults(folder, weight)
    return faults


def _start(folder: Path) -> subprocess.Popen[str]:
    targets = ["study", *(f"copies/{run}.json" for run in RUNS)]
    return subprocess.Popen(
        [sys.executable, "-m", "snakemake", *targets, "--cores", "1"],
        cwd=folder,
        env={name: value for name, value in os.environ.items() if "MLFLOW" not in name},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def _killed(folder: Path, rng: random.Random) -> bool:
    """After a random number of jobs and a wait of 1 ms to 3 s, unless it has ended by then."""
    process = _start(folder)
    assert process.stdout
    total = next((line.split()[1] for line in process.stdout if line.startswith("total ")), "1")
    for _ in range(rng.randrange(int(total))):
        next((line for line in process.stdout if " done" in line or "] " in line), None)
    time.sleep(10 ** rng.uniform(-3, 0.5))
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    output = process.communicate()[0]
    if process.returncode > 0:
        raise RuntimeError(output)
    return process.returncode < 0


def _results(folder: Path) -> set[Path]:
    """Reading them fails if one is half-written."""
    files = {*folder.glob("results/runs/*/[!.]*.json")}
    for file in files:
        json.loads(file.read_bytes())
    return files | {*folder.glob("results/summary.csv")}


def _faults(folder: Path, weight: float) -> list[str]:
    """Against Riccati's equation, after a sweep that was left to finish."""
    with (folder / "results/summary.csv").open() as file:
        rows = {row["run"]: row for row in csv.DictReader(file)}
    with closing(sqlite3.connect(folder / "mlflow.db")) as store:
        tracked = store.execute(
            "SELECT value, status, artifact_uri, run_uuid IN "
            "(SELECT run_uuid FROM tags WHERE key = 'superseded') "
            "FROM tags JOIN runs USING (run_uuid) WHERE key = 'kpi.key'"
        ).fetchall()
        repeats = store.execute(
            "SELECT 1 FROM metrics GROUP BY run_uuid, key, step HAVING count() > 1"
        )
        faults = ["a doubled metric"] * len(repeats.fetchall())
    faults += ["a doubled run"] * (len(tracked) - len({key for key, *_ in tracked}))
    current = {
        key: Path(uri) for key, status, uri, old in tracked if not old and status == "FINISHED"
    }
    if {*current} != {row["key"] for row in rows.values()} or len(current) < sum(
        not r[3] for r in tracked
    ):
        return [*faults, "MLflow's current runs are not the summary's"]
    for name, gamma in zip(RUNS, GAMMAS, strict=True):
        s = 1 / weight - 1 / gamma**2
        own = folder / "results/runs" / name
        for file in (
            own / "solution.json",
            folder / f"copies/{name}.json",
            current[rows[name]["key"]] / "solution.json",
        ):
            value = json.loads(file.read_bytes())["coefficients"]["x^2"]
            faults += [f"stale {file.parent.name}"] * (abs(value - ((1 + s) ** 0.5 - 1) / s) > 1e-9)
        key = json.loads((own / "metrics.json").read_bytes())["key"]
        faults += ["a stale summary"] * (key != rows[name]["key"])
    return faults
