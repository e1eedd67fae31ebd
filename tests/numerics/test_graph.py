"""Graphs, their derivatives, their series and the machine, against NumPy and differences."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import factorial

import kpi
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.function import Function
from kpi.numerics.graph import ELEMENTWISE, apply, call, join, lookup, piece, variable, where
from kpi.numerics.taylor import Expansion

MATRIX = np.random.default_rng(0).standard_normal((7, 3))
ARGUMENTS = dict.fromkeys(["add", "subtract", "multiply", "divide", "power", "arctan2"], 2)
ARGUMENTS |= {"minimum": 2, "maximum": 2, "where": 3}


def points(op):
    x = np.random.default_rng(1).uniform(0.1, 0.9, (37, 3))
    signed = op in ("absolute", "sign", "floor", "where")
    return x + (op == "arccosh") - 0.5 * signed


def elementwise(op):
    return Function.of(lambda x: apply(op, *[*x][: ARGUMENTS.get(op, 1)]), 3)


def differences(function, x):
    columns = [function(x + move) - function(x - move) for move in 1e-6 * np.eye(x.shape[1])]
    return np.stack(columns, axis=2).reshape(len(x), -1) / 2e-6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("op", ELEMENTWISE)
def test_the_machine_agrees_with_numpy(op):
    x = np.vstack([points(op), [[np.nan, 0.5, 0.5], [0.5, np.nan, 0.5]]])
    expected = ELEMENTWISE[op](*x.T[: ARGUMENTS.get(op, 1)])
    assert elementwise(op).compiled(x)[:, 0] == pytest.approx(expected, rel=1e-14, nan_ok=True)


@pytest.mark.parametrize("op", sorted(ELEMENTWISE.keys() - {"frozen"}))
def test_derivatives_agree_with_differences(op):
    function, x = elementwise(op), points(op)
    slopes = Function.of(lambda x: jacobian(function(x), x), 3)
    assert slopes.compiled(x) == pytest.approx(differences(function, x), rel=1e-6, abs=1e-8)


def test_vectors_tables_and_python_functions():
    table, edges = np.arange(9.0) ** 2, np.array([0.2, 0.3, 0.5, 0.6, 0.8])

    def body(x):
        y, cell = MATRIX @ x, piece(edges, x)
        stepped = lookup(table, cell[0] + np.arange(3)) * lookup(table, cell) * x
        return join([y[::2] * x[1], (y @ y) ** -0.5, y.max(), stepped, call(np.cos, x, 3)])

    def plain(x):
        y, cell = x @ MATRIX.T, np.searchsorted(edges, x, "right")
        stepped = table[cell[:, :1] + np.arange(3)] * table[cell] * x
        return np.c_[
            y[:, ::2] * x[:, 1:2], 1 / np.linalg.norm(y, axis=1), y.max(1), stepped, np.cos(x)
        ]

    function, x = Function.of(body, 3), points("add")
    assert function(x) == pytest.approx(plain(x)) == function.compiled(x)
    slopes = Function.of(lambda x: jacobian(function(x), x), 3)
    assert slopes.compiled(x) == pytest.approx(differences(plain, x), rel=1e-6, abs=1e-6)


def test_a_branch_that_is_not_taken_spoils_no_derivative():
    slope = Function.of(lambda x: jacobian(where(x, x, 2 * x) + where(x, 0, np.inf), x), 1)
    assert slope.compiled(np.array([[1.0], [-1.0]])).tolist() == [[1], [2]]


def test_an_error_in_a_python_function_reaches_the_caller():
    with pytest.raises(KeyError):
        Function.of(lambda x: call(lambda rows: {}[0], x, 1), 1).compiled(np.ones((3, 1)))


@pytest.mark.parametrize(
    ("body", "term"),
    [
        (np.exp, lambda d: 1 / factorial(d)),
        (lambda x: 1 / (1 - x), lambda d: 1),
        (lambda x: np.log(1 + x), lambda d: -((-1) ** d) / d),
        (np.arctan, lambda d: np.sin(np.pi * d / 2) / d),
        (lambda x: np.sqrt(1 + x) * (1 + x) ** -1.5, lambda d: (-1) ** d),
        (lambda x: np.sin(x) ** 2, lambda d: -np.cos(np.pi * d / 2) * 2 ** (d - 1) / factorial(d)),
    ],
)
def test_series_of_functions(body, term):
    x = variable(1)
    expansion = Expansion(1, [y := body(x)], {x: {1: np.eye(1)}})
    parts = [expansion.part(y, degree) for degree in range(1, 12)]
    found = [0 if part is None else part.item() for part in parts]
    assert found == pytest.approx([term(degree) for degree in range(1, 12)], abs=1e-13)


def test_kernels_compile_at_once_in_several_processes_where_no_cache_can_be_written(tmp_path):
    """A file stands where each cache folder would, which stops even the superuser."""
    shutil.copytree(Path(kpi.__file__).parent, tmp_path / "kpi", ignore=lambda *_: ["__pycache__"])
    (tmp_path / "kpi/numerics/compiled/__pycache__").touch()
    (tmp_path / "blocked").touch()
    script = (
        "import numpy, kpi.numerics.function as f;"
        "print(f.Function.of(lambda x: x * x, 1).compiled(numpy.full((1, 1), 3.0)).item())"
    )

    def start(cache):
        settings = os.environ | {
            "PYTHONPATH": str(tmp_path),
            "XDG_CACHE_HOME": str(tmp_path / cache),
        }
        settings.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, "-P", "-c", script]
        return subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, text=True)

    processes = [start(cache) for cache in ("blocked", "shared", "shared")]
    assert [process.communicate()[0] for process in processes] == ["9.0\n"] * 3
    assert start("shared").communicate()[0] == "9.0\n"
    assert sys.platform != "linux" or any((tmp_path / "shared").rglob("*.nbc"))


def test_a_python_function_is_differenced_only_in_the_arguments_that_move():
    counts = []

    def product(rows):
        counts.append(len(rows))
        return rows.prod(axis=1, keepdims=True)

    slope = Function.of(lambda x, u: gradient(call(product, join([x, u]), 1), u), 3, 1)
    assert slope(np.array([[2.0, 3, 4]]), np.array([[5.0]]))[0, 0] == pytest.approx(24)
    assert counts == [2]
