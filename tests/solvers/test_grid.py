import json

import numpy as np
import pytest
from scipy.integrate import quad
from support import linear, scalar

import kpi
from benchmarks.core import pendulum_optima
from benchmarks.reference import load, simulated_cost
from kpi.numerics.function import Function
from kpi.numerics.graph import lookup
from kpi.numerics.spline import Axis
from kpi.solvers.settings import resolve
from kpi.stages.fitted import fit_on
from kpi.stages.sample import sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def spline(axis, values, z):
    def body(z):
        first, weights = axis.weights(z)
        return weights @ lookup(axis.padded(axis.fitted(values)), first + np.arange(4))

    return Function.of(body, 1)(z[:, None])[:, 0]


@pytest.mark.parametrize("period", [0, 2 * np.pi])
def test_the_spline_has_order_four_on_uneven_nodes(period):
    def error(count):
        even = np.linspace(-np.pi, np.pi, count, endpoint=False)
        nodes, z = even + 0.3 * np.sin(even), np.linspace(-2, 2, 999) * (4 if period else 1)
        return np.abs(
            spline(Axis(nodes, period), np.exp(np.sin(nodes)), z) - np.exp(np.sin(z))
        ).max()

    assert np.log2(error(60) / error(120)) == pytest.approx(4, abs=0.3)


def test_the_spline_does_not_ring_at_a_cliff():
    nodes = np.linspace(-1, 1, 30)
    found = spline(Axis(nodes, 0), 0.01 * nodes + (nodes > 0), np.linspace(-1.5, 1.5, 999))
    assert np.diff(found).min() > 0


def test_the_pendulum_is_globally_optimal():
    problem, (starts, optima) = load("pendulum_swing_up"), pendulum_optima(8, rays=3000)
    law = kpi.solve(problem).control
    assert [simulated_cost(problem, law, start) for start in starts] == pytest.approx(
        optima, rel=1e-3
    )


def test_a_smooth_value_is_found_to_four_digits():
    """For x' = f + u, the slope of V is 2 * (f + sign(x) * sqrt(f^2 + x^2))."""
    solution = kpi.solve(scalar(dynamics={"x": "x^3 + u"}, region=[-2, 2]))
    exact = [quad(lambda x: 2 * (x**3 + np.hypot(x**3, x)), 0, end)[0] for end in (0.5, 1, 2)]
    assert solution.settings["solver"] == "grid"
    assert solution.value([[0.5], [1], [-2]]) == pytest.approx(exact, rel=1e-4)


def test_three_states_against_riccati():
    problem = linear([[0, 1, 0], [0, 0, 1], [0.5, -1, -1]], [[0], [0], [1]])
    report = kpi.evaluate(kpi.solve(problem, basis={"grid": 15}), starts=40)
    assert report.verified
    assert report.metrics["value_error"] < 0.01
    assert report.metrics["cost_ratio"] < 1.001


def test_games_that_differ_in_gamma_share_their_transitions():
    def staged(gamma):
        problem = load("scalar_game").replace(gamma=gamma)._model
        method = resolve(problem, {})
        return fit_on(problem, method.basis, sample(problem, method.samples, gamma, method.basis))

    first, second = staged(1), staged(3)
    assert np.array_equal(first.generator.ends, second.generator.ends)
    assert np.array_equal(first.cost, second.cost)


def test_the_number_of_cores_changes_no_digit(monkeypatch):
    found = []
    for cores in "1", "3":
        monkeypatch.setenv("KPI_THREADS", cores)
        solutions = (
            kpi.solve(load("duffing"), basis=b, tolerance=1e-2)
            for b in ({"grid": 40}, {"degree": 6})
        )
        found.append([solution.coefficients for solution in solutions])
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda file: file["coefficients"].pop(), "coefficients"),
        (lambda file: file["basis"]["nodes"][0].reverse(), "nodes that rise"),
        (lambda file: file["basis"].update(knee=0), "knee"),
    ],
)
def test_a_damaged_grid_is_refused(change, words, tmp_path):
    kpi.solve(scalar(), basis={"grid": 12}).save(tmp_path / "s.json")
    content = json.loads((tmp_path / "s.json").read_text())
    change(content)
    (tmp_path / "s.json").write_text(json.dumps(content))
    with pytest.raises(kpi.InputError, match=words):
        kpi.Solution.load(tmp_path / "s.json")


def test_too_many_states_are_refused_at_once():
    with pytest.raises(kpi.InputError, match="more than 4 states"):
        kpi.solve(load("rigid_body"), solver="grid")


def test_long_work_shows_progress_when_redirected(monkeypatch, capsys):
    monkeypatch.setattr("kpi.solvers.progress._INTERVAL", 0)
    kpi.least_gamma(linear([[-1]], [[1]], [[1]], gamma=1))
    assert "s: trial 1, gamma 0.70746: series: " in capsys.readouterr().err


def test_a_value_that_is_zero_everywhere():
    problem = scalar(dynamics={"x": "-x - x^3 + u"}, cost={"state": 0, "control": 1})
    assert kpi.solve(problem, solver="grid").value([0.8]) == 0
