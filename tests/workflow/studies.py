"""A small study on disk, and the real commands run on it."""

import csv
import json
import os
import re
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import warm

REPOSITORY = Path(__file__).parents[2]
ODD_NAME = "=1+1/../é 'x' {y}"
GAME = """\
states: [x]
controls: [u]
disturbances: [w]
parameters: {k: 2}
dynamics: {x: -x + k*u + w}
cost: {state: 1, control: 1}
gamma: 5
region: [-1, 1]
"""
LOGGED = """\
states: [x]
controls: [u]
data: {files: [log.csv], drift_terms: [x], gain_terms: [1]}
cost: {state: 1, control: 1}
region: [-1, 1]
"""
CONFIG = f"""\
figures: false
experiments:
  game:
    problem: game.yaml
    method: &method {{basis: {{degree: 2}}, sampling: region}}
    evaluation: &quick {{starts: 20}}
    sweep: {{gamma: [0.1, 2, 5]}}
  "{ODD_NAME}":
    problem: logged.yaml
    method: *method
    evaluation: *quick
"""


def simulated_log(pole: float) -> str:
    """x' = pole*x + u, under an input that steps at random."""
    step, x, lines = 0.05, 0.0, ["time,x,u"]
    for row, u in enumerate(np.repeat(np.random.default_rng(0).uniform(-3, 3, 40), 10)):
        lines.append(f"{row * step:.2f},{x:.12g},{u:.12g}")
        x = np.exp(pole * step) * x + np.expm1(pole * step) / pole * u
    return "\n".join(lines) + "\n"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition: Callable[[], Any], process: subprocess.Popen) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, "the process ended first"
        assert time.monotonic() < deadline, "the process hangs"
        time.sleep(0.01)


def environment(**changes: str) -> dict[str, str]:
    # Whatever store the developer uses, tests keep to their own. Bytecode halves each start.
    dropped = ("MLFLOW_", "SNAKEMAKE_", "PYTHONDONTWRITEBYTECODE", "PYTHONPATH")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    return kept | {"OPENBLAS_NUM_THREADS": "1", "MLFLOW_DISABLE_TELEMETRY": "true"} | changes


def drained(process: subprocess.Popen) -> subprocess.Popen:
    threading.Thread(target=process.stdout.read, daemon=True).start()
    return process


def jobs(output: str) -> Counter[str]:
    """How many jobs of each of the workflow's rules finished."""
    return Counter(re.findall(r"(?m)^\[ *\d+/\d+\] (\S+)", output))


@dataclass
class Study:
    folder: Path
    python: str = sys.executable

    @classmethod
    def write(cls, folder: Path) -> "Study":
        (folder / "config").mkdir(parents=True)
        files = {"config.yaml": CONFIG, "game.yaml": GAME, "logged.yaml": LOGGED}
        for name, text in (files | {"log.csv": simulated_log(-1)}).items():
            (folder / "config" / name).write_text(text, encoding="utf-8")
        return cls(folder)

    def add_code(self) -> None:
        """Make it a checkout of its own, whose library a test may edit."""
        shutil.copy(REPOSITORY / "Snakefile", self.folder)
        for name in ("kpi", "workflow", "profiles"):
            shutil.copytree(REPOSITORY / name, self.folder / name)

    def copy(self, folder: Path) -> "Study":
        return Study(shutil.copytree(self.folder, folder), self.python)

    def edit(self, name: str, old: str, new: str) -> None:
        text = (self.folder / name).read_text(encoding="utf-8")
        assert old in text
        (self.folder / name).write_text(text.replace(old, new), encoding="utf-8")

    def append(self, name: str, text: str) -> None:
        with (self.folder / name).open("a", encoding="utf-8") as file:
            file.write(text)

    def files(self) -> dict[Path, tuple[bytes, int]]:
        """The content and time of everything that the workflow writes."""
        found = [*self.folder.glob("results/**/*"), *self.folder.glob("mlflow.db")]
        return {f: (f.read_bytes(), f.stat().st_mtime_ns) for f in found if f.is_file()}

    def start(self, module: str, *arguments: str, **variables: str) -> subprocess.Popen:
        return subprocess.Popen(
            [self.python, "-m", module, *arguments],
            cwd=self.folder,
            env=environment(**variables),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            start_new_session=True,
        )

    def run(self, module: str, *arguments: str, code: int = 0, **variables: str) -> str:
        process = self.start(module, *arguments, **variables)
        try:
            output, _ = process.communicate(timeout=600)
        finally:
            process.kill()
        assert process.returncode == code, output
        return output

    def snakemake(self, *arguments: str, code: int = 0, **variables: str) -> str:
        """With the target `summary`, a test that is not about MLflow saves its start-up."""
        arguments = *arguments, "--cores", "1"
        if self.python != sys.executable:
            return self.run("snakemake", *arguments, code=code, **variables)
        ended, output = warm.snakemake(self.folder, arguments, environment(**variables))
        assert ended == code, output
        return output

    def rows(self) -> dict[str, dict[str, str]]:
        with (self.folder / "results/summary.csv").open(encoding="utf-8-sig", newline="") as file:
            return {row["run"]: row for row in csv.DictReader(file)}

    def numbers(self) -> dict[str, dict[str, str]]:
        """The summary without its run times."""
        return {
            run: {name: cell for name, cell in row.items() if not name.startswith("seconds_")}
            for run, row in self.rows().items()
        }

    def logged_run(self) -> str:
        (name,) = (name for name in self.rows() if not name.startswith("game"))
        return name

    def solution(self, run: str) -> dict[str, Any]:
        return json.loads((self.folder / "results/runs" / run / "solution.json").read_bytes())

    def query(self, sql: str, database: str = "mlflow.db") -> list[tuple]:
        address = f"{(self.folder / database).as_uri()}?mode=ro"
        with closing(sqlite3.connect(address, uri=True, timeout=60)) as connection:
            return connection.execute(sql).fetchall()

    def tracked(self, database: str = "mlflow.db") -> list[tuple]:
        """Each MLflow run's name and status, and how many values it holds."""
        counts = ", ".join(
            f"(SELECT count(*) FROM {table} WHERE run_uuid = runs.run_uuid)"
            for table in ("params", "metrics")
        )
        return self.query(f"SELECT name, status, {counts} FROM runs ORDER BY name", database)
