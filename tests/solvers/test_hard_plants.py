"""No settings, and costs from SciPy. The slower plants and further seeds are in `make bench`."""

import io
import sys

import numpy as np
import pytest
from scipy.integrate import quad
from support import scalar

import kpi
from benchmarks.reference import CASES, load, simulated_cost


@pytest.mark.parametrize(
    "name", ["pendulum_swing_up", "duffing", "van_der_pol_limited", "lorenz", "f8_stall"]
)
def test_near_optimal_on_the_whole_region(name):
    solution = kpi.solve(load(name))
    for case in CASES[name]:
        cost = simulated_cost(solution.problem, solution.control, case.start)
        assert cost <= case.optimum * (1 + case.within)
    report = kpi.evaluate(solution)
    assert report.verified
    assert report.metrics["settled_share"] == 1
    assert report.metrics["cost_ratio"] < 1
    assert solution.notes == []
    assert solution.settings["basis"] in [attempt["basis"] for attempt in solution.attempts]


@pytest.mark.parametrize("seed", range(3))
def test_the_scalar_game(seed):
    solution = kpi.solve(load("scalar_game"), seed=seed)
    report = kpi.evaluate(solution, starts=60)
    assert solution.value([6]) == pytest.approx(51.148554, rel=1e-3)
    assert report.metrics["value_error"] < 1e-4
    assert report.verified


def test_the_van_der_pol_game():
    report = kpi.evaluate(kpi.solve(load("van_der_pol_game")))
    assert report.metrics["residual"] < 1e-2
    assert 1 < report.metrics["measured_gain"] < 3
    assert report.verified


def test_an_easy_plant_stops_before_any_trajectory_is_fitted():
    solution = kpi.solve(load("damped_pendulum"))
    assert solution.value([[1, 0], [1, 1]]) == pytest.approx([1.355277, 1.510801], abs=1e-5)
    assert [attempt["solver"] for attempt in solution.attempts] == ["series"]


def test_a_saturating_input_against_its_closed_form():
    """For x' = u with |u| <= 1, V is x^2 inside the limit and |x|^3/3 + |x| - 1/3 outside."""
    solution = kpi.solve(scalar(dynamics={"x": "u"}, limits=[-1, 1], region=[-3, 3]))
    assert solution.value([[0.5], [-3]]) == pytest.approx([0.25, 9 + 3 - 1 / 3], rel=0.01)
    assert solution.control([[0.5], [-3]])[:, 0] == pytest.approx([-0.5, 1], abs=0.02)


@pytest.mark.parametrize("power", [2, 3])
def test_radial_functions_give_an_even_value_only_on_an_even_problem(power):
    """For x' = f + u, the slope of V is 2 * (f + sign(x) * sqrt(f^2 + x^2))."""
    problem = scalar(dynamics={"x": f"x^{power} + u"}, region=[-0.9, 0.9])
    solution = kpi.solve(problem, basis={"rbf": 20})
    for start in -0.9, 0.9:
        exact, _ = quad(lambda x: 2 * (x**power + np.sign(x) * np.hypot(x**power, x)), 0, start)
        assert simulated_cost(problem, solution.control, [start]) == pytest.approx(exact, rel=1e-3)
    x = np.linspace(0.1, 0.9, 9)[:, None]
    assert np.allclose(solution.value(x), solution.value(-x), rtol=1e-9) == (power == 3)


def test_other_units_and_another_clock_give_the_same_controller():
    problem = kpi.Problem(
        states=["x", "v"],
        controls=["u"],
        parameters={"a": 1e-6, "b": 1e3, "c": 1e4},
        dynamics={"x": "c*a*v/b", "v": "c*b*(x/a - (x/a)^3 - 0.2*v/b + u/50)"},
        cost={"state": ["c/a^2", "c/b^2"], "control": "c/2500"},
        region={"x": ["-2*a", "2*a"], "v": ["-2*b", "2*b"]},
    )
    solution = kpi.solve(problem, tolerance=1e-3)
    cost = simulated_cost(problem, solution.control, [1.5e-6, 0])
    assert cost == pytest.approx(CASES["duffing"][0].optimum, rel=1e-3)


def test_the_same_seed_gives_the_same_numbers_and_a_terminal_shows_progress(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    quiet = kpi.solve(load("scalar_game"), seed=5)
    monkeypatch.setattr("kpi.solvers.progress._DELAY", 0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert kpi.solve(load("scalar_game"), seed=5).coefficients == quiet.coefficients
    assert "% settle" in sys.stderr.getvalue()


def test_an_actuator_too_weak_for_its_region():
    """x' = x + u with |u| <= 1 can be brought back from |x| < 1 and from nowhere else."""
    problem = scalar(dynamics={"x": "x + u"}, limits=[-1, 1], region=[-2, 2])
    with pytest.warns(UserWarning, match="only part of the region") as caught:
        solution = kpi.solve(problem, basis={"degree": 6})
    edge = float(str(caught[0].message).split(", ")[-1].rstrip("]."))
    assert 0.7 < edge < 1
    report = kpi.evaluate(solution)
    assert not report.verified
    assert report.metrics["settled_share"] == pytest.approx(0.5, abs=0.02)
    (finding,) = [finding for finding in report.findings if finding.check == "settles"]
    assert abs(finding.state["x"]) >= 1
    assert "widen the limits" in finding
    x = np.linspace(-2, 2, 401)
    assert (
        0.5 < np.abs(x[solution.value(x[:, None]) < report.metrics["verified_level"]]).max() < 1.02
    )


def test_a_start_that_no_step_improves_says_so():
    """No controller meets this gamma on the region, so V stays at Riccati's P x^2."""
    keys = {"disturbances": ["w"], "dynamics": {"x": "-0.1*x + u + w"}, "limits": [-0.1, 0.1]}
    with pytest.warns(UserWarning, match="No step improved"):
        solution = kpi.solve(scalar(**keys, gamma=3), basis={"degree": 2})
    assert solution.value([1]) == pytest.approx(np.roots([1 / 9 - 1, -0.2, 1]).max())
    assert not kpi.evaluate(solution, starts=20).verified
