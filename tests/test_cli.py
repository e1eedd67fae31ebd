import json
import subprocess
import sys

import pytest
from support import SCALAR

import kpi
from benchmarks.reference import PROBLEMS
from kpi.cli import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problems = {
        "good": SCALAR,
        "typo": SCALAR | {"regoin": [-1, 1]},
        "stuck": SCALAR | {"dynamics": {"x": "x + 0*u"}},
        "weak": SCALAR | {"dynamics": {"x": "x + u"}, "limits": [-0.9, 0.9]},
    }
    for name, keys in problems.items():
        (tmp_path / f"{name}.yaml").write_text(json.dumps(keys))


def test_solve_prints_writes_and_exports(tmp_path, capsys):
    assert main(["solve", "good.yaml", "--degree", "4", "--seed", "2", "--out", "out"]) == 0
    printed = capsys.readouterr().out
    for words in ("V = 0.414214*x^2", "u = -0.414214*x", "Verified", "against the linear design"):
        assert words in printed
    settings = kpi.Solution.load("out/solution.json").settings
    assert (settings["basis"], settings["seed"]) == ({"degree": 4}, 2)
    assert json.loads((tmp_path / "out" / "metrics.json").read_text())["verified"] is True
    assert (tmp_path / "out" / "region.png").stat().st_size > 5000
    assert main(["export", "out/solution.json", "controller.c"]) == 0
    assert "void kpi_control(const double *x, double *u)" in (tmp_path / "controller.c").read_text()
    assert main(["export", "out/metrics.json", "other.c"]) == 2
    assert "Use the solution.json beside it" in capsys.readouterr().err


def test_least_gamma(capsys):
    assert main(["solve", str(PROBLEMS / "f16.yaml"), "--least-gamma"]) == 0
    assert "lower bound 3.464686" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("solve typo.yaml", 2, "'region'"),
        ("solve absent.yaml", 2, "absent.yaml: cannot be read"),
        ("solve .", 2, "cannot be read"),
        ("solve good.yaml --samples many", 2, "samples"),
        ("solve good.yaml --basis {degree:", 2, "--basis"),
        ("solve good.yaml --basis [x^2] --degree 2", 2, "one of them"),
        ("solve good.yaml --out good.yaml/results", 2, "not a folder"),
        ("solve good.yaml --least-gamma", 2, "no disturbances"),
        ("export good.yaml controller.c", 2, "not a solution file"),
        ("solve stuck.yaml", 3, "not_stabilizable"),
        ("solve weak.yaml --degree 2", 4, "NOT verified"),
    ],
)
def test_exit_codes(arguments, code, words, capsys):
    assert main(arguments.split()) == code
    assert words in "".join(capsys.readouterr())


def test_help_and_import_load_nothing_heavy():
    script = (
        "import sys, kpi.cli\ntry: kpi.cli.main(['solve', '--help'])\nfinally: print(*sys.modules)"
    )
    words = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "--least-gamma" in words
    assert not {"numpy", "sympy", "pydantic", "yaml"} & set(words)
