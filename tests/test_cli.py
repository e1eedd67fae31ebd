import json
import subprocess
import sys
from importlib import metadata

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


def test_gamma_and_any_other_key_can_be_set(tmp_path, capsys):
    game = SCALAR | {"disturbances": ["w"], "dynamics": {"x": "-x + u + w"}}  # with no gamma
    (tmp_path / "game.yaml").write_text(json.dumps(game))
    settings = "--set cost.control=1/2 --set basis.degree=2 --set evaluation.starts=30"
    assert main(f"solve game.yaml --gamma 2 {settings}".split()) == 0
    s = 2 - 1 / 4  # in Riccati's equation, 1 - 2p - sp^2 = 0
    printed = capsys.readouterr().out
    assert f"V = {((1 + s) ** 0.5 - 1) / s:.6g}*x^2" in printed
    assert "30 fresh starts" in printed


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"kpi {metadata.version('koopman-policy-iteration')}\n"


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
        ("solve good.yaml --set cost.control", 2, "expected KEY=VALUE"),
        ("solve good.yaml --set gama=2", 2, "Did you mean 'gamma'?"),
        ("solve good.yaml --set parameters.k=2", 2, "no parameter 'k'"),
        ("solve good.yaml --set definitions.k=2", 2, "no definition 'k'"),
        ("solve good.yaml --seed 1 --set seed=2", 2, "both set seed"),
        ("solve good.yaml --gamma 2 --least-gamma", 2, "both set gamma"),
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
