"""Sweeps that are run once and shared, also between the processes of pytest-xdist."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from collections.abc import Callable
from pathlib import Path

import pytest
from filelock import FileLock
from studies import REPOSITORY, Study, environment

import kpi

PACKAGED = ("kpi", "workflow", "profiles", "Snakefile", "pyproject.toml", "README.md", "LICENSE")


@pytest.fixture(scope="session")
def once(tmp_path_factory) -> Callable[[str, Callable[[Path], None]], Path]:
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def build(name: str, fill: Callable[[Path], None]) -> Path:
        with FileLock(root / f"{name}.lock"):
            if not (root / f"{name}.done").exists():
                shutil.rmtree(root / name, ignore_errors=True)
                fill(root / name)
                (root / f"{name}.done").touch()
        return root / name

    return build


@pytest.fixture(scope="session")
def finished(once) -> Study:
    """The small study after its first sweep, whose output is in first.txt. Only to be read."""

    def fill(folder: Path) -> None:
        study = Study.write(folder)
        # This fills Numba's cache once, where each of the copy's workers would compile anew.
        kpi.evaluate(kpi.solve(kpi.Problem.from_file(folder / "config/game.yaml")), starts=20)
        study.add_code()
        (folder / "first.txt").write_text(study.run("snakemake", "--cores", "8"), encoding="utf-8")

    return Study(once("études de cas, 100%20", fill))


@pytest.fixture
def study(finished, tmp_path) -> Study:
    return finished.copy(tmp_path / "déplacé ici")


@pytest.fixture(scope="session")
def install() -> Callable[[Path, str], Study]:
    """Install the project in a new environment, from a wheel or a git URL, and start a study."""

    def call(*command: object, folder: Path) -> None:
        subprocess.run([*map(str, command)], cwd=folder, env=environment(), check=True)

    def install(folder: Path, kind: str) -> Study:
        source, python = folder / "source", folder / "env/bin/python"
        source.mkdir(parents=True)
        for name in PACKAGED:
            copy = shutil.copytree if (REPOSITORY / name).is_dir() else shutil.copy
            copy(REPOSITORY / name, source / name)
        shutil.copy(REPOSITORY / ".gitignore", source)
        venv.create(folder / "env", symlinks=True)
        # The dependencies are borrowed, so no network is needed. The checkout is not on this path.
        (packages,) = folder.glob("env/lib/python*/site-packages")
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        if kind == "wheel":
            call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", folder=source)
            (target,) = map(str, source.glob("dist/*.whl"))
        else:
            git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
            for step in ("init", "-q"), ("add", "."), ("commit", "-qm", "test", "--no-gpg-sign"):
                call(*git, *step, folder=source)
            target = f"git+{source.as_uri()}"
        options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache"]
        uv = [sys.executable, "-m", "uv", "pip", "install", "--python", python]
        call(*uv, *options, target, folder=folder)
        shutil.rmtree(source)
        call(folder / "env/bin/kpi", "init", "study", folder=folder)
        return Study(folder / "study", str(python))

    return install


@pytest.fixture(scope="session")
def starter(once, install) -> Study:
    """The starter study, with figures, run from an installed wheel."""

    def fill(folder: Path) -> None:
        study = install(folder, "wheel")
        # Not the true value, but it gives the runs a coefficient_error to be sorted by.
        study.edit("config/problems/pendulum.yaml", "\nregion:", "\nexact_value: angle^2\nregion:")
        (study.folder / "first.txt").write_text(study.snakemake(), encoding="utf-8")
        # This supersedes both runs in MLflow, and solves nothing again.
        study.edit("config/problems/pendulum.yaml", "parameters: {", "parameters: {unused: 1, ")
        study.snakemake()

    folder = once("from a wheel", fill)
    return Study(folder / "study", str(folder / "env/bin/python"))
