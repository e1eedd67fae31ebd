import ctypes
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import scalar

import kpi
from benchmarks.reference import load
from kpi.problem.problem import model_of
from kpi.solution.answer import Answer
from kpi.solution.solution import answer_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parent / "fixtures" / "format_1"


def awkward():
    """Names that mean something in C or Python, every function, trim, and coupled limits."""
    gain = (
        "2 + tanh(int) + sign(θ - 3)*min(int, 0.1)*max(θ, 0)/9 + atan2(int, 2)/9 + asinh(int)^3/9"
    )
    gain += " + (abs(int)^1.5 + sqrt(2*θ + 9) + log(3 + int)*exp(-θ) + 1/(2 + int)^2 + 2^int)/9"
    problem = kpi.Problem(
        states=["int", "θ"],
        controls=["u", "lambda", "N"],
        dynamics={"int": f"θ - int + ({gain})*u + 0.2", "θ": "-θ + lambda + 0.5*N + 0.1*u"},
        cost={"state": 9, "control": [[2, 1.2, 0.3], [1.2, 1, 0.1], [0.3, 0.1, 1]]},
        limits={"u": [-0.6, 0.5], "lambda": [-0.7, None]},
        region=[-1, 1],
    )
    return kpi.solve(problem, basis={"degree": 4}, sampling="region")


SOLUTIONS = {
    "awkward": awkward,
    "scalar": lambda: kpi.solve(scalar()),
    "no_gain": lambda: kpi.solve(scalar(dynamics={"x": "-x + 0*u"}), basis=["x^2"]),
    "grid": lambda: kpi.solve(load("van_der_pol_limited"), basis={"grid": 24}, tolerance=1),
    "tamed": lambda: kpi.solve(load("rigid_body"), basis={"tamed": 4}),
    "large": lambda: kpi.solve(
        load("van_der_pol_game"), basis={"degree": 12, "rbf": 150}, tolerance=1
    ),
    **{
        name: lambda name=name: kpi.Solution.load(FIXTURES / f"{name}.json")
        for name in ("polynomial", "radial", "listed", "learned")
    },
}


@pytest.fixture(scope="module", params=SOLUTIONS)
def case(request):
    solution = SOLUTIONS[request.param]()
    low, high = np.array([*solution.problem.region.values()]).T
    x = np.random.default_rng(0).uniform(low, high, (200, len(low)))
    return solution, x, pytest.approx(solution.control(x), rel=1e-9, abs=1e-9)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_c_agrees_with_python(case, tmp_path):
    solution, x, expected = case
    kpi.export(solution, tmp_path / "controller.c")
    flags = "-std=c99 -pedantic -Wall -Wextra -Werror -O2 -shared -fPIC controller.c -o c.so -lm"
    subprocess.run(["cc", *flags.split()], cwd=tmp_path, check=True)
    function = ctypes.CDLL(str(tmp_path / "c.so")).kpi_control
    u = np.full((len(x), len(solution.problem.controls)), np.nan)
    for state, row in zip(x, u, strict=True):
        function(state.ctypes, row.ctypes)
    assert u == expected
    assert "alloc" not in (tmp_path / "controller.c").read_text("ascii")


def test_the_module_agrees_and_needs_only_numpy(case, tmp_path):
    solution, x, expected = case
    kpi.export(solution, tmp_path / "controller.py")
    script = (
        "import json, sys; sys.modules.update(kpi=None, scipy=None, sympy=None); import controller;"
        "x = json.load(sys.stdin);"
        "print([controller.control(x).tolist(), controller.control(x[0]).tolist()])"
    )
    command = [sys.executable, "-c", script]
    printed = subprocess.check_output(command, input=str(x.tolist()), cwd=tmp_path, text=True)
    rows, first = json.loads(printed)
    assert np.array(rows) == expected
    assert first == pytest.approx(rows[0])


def test_an_unknown_language_is_refused(tmp_path):
    with pytest.raises(kpi.InputError, match=r"\.c or \.py"):
        kpi.export(kpi.solve(scalar()), tmp_path / "controller.rs")


def test_a_law_that_calls_the_cost_function_is_refused(tmp_path):
    stored = answer_of(kpi.solve(scalar()))
    problem = scalar(cost=lambda x, u: math.pow(x[0], 2) + math.cosh(u[0]) - 1)
    solution = kpi.Solution(Answer(model_of(problem), stored.basis, stored.result))
    with pytest.raises(kpi.InputError, match="calls the Python function"):
        kpi.export(solution, tmp_path / "controller.c")


def test_the_head_gives_each_signals_rest_and_limits(tmp_path):
    kpi.export(kpi.Solution.load(FIXTURES / "../format_2/limited.json"), tmp_path / "controller.h")
    head = (tmp_path / "controller.h").read_text()
    assert "x[1]: v, 0 at rest, limited to [-0.6, 0.6]" in head
    assert "u[0]: u, 0 at rest, limited to [-1.2, 1.2]" in head


def test_the_head_claims_a_box_only_if_that_was_solved_for(tmp_path):
    for starts, claimed in (None, True), ([[0.5], [-0.2]], False):
        kpi.export(kpi.solve(scalar(starts=starts)), tmp_path / "controller.h")
        assert ("starts in [-1, 1]" in (tmp_path / "controller.h").read_text()) == claimed
