import json
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import linear, scalar

import kpi
from benchmarks.reference import load
from kpi.bases.polynomial import Polynomials
from kpi.solution.answer import Answer
from kpi.solution.figures import CAPTIONS, save_figures

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def spoil(tmp_path):
    """The solution, with some coefficients replaced in its file."""

    def spoiled(solution, changes):
        solution.save(tmp_path / "s.json")
        content = json.loads((tmp_path / "s.json").read_text())
        content["coefficients"] |= changes
        (tmp_path / "s.json").write_text(json.dumps(content))
        return kpi.Solution.load(tmp_path / "s.json")

    return spoiled


def checks(report):
    assert report.verified == (not report.findings)
    assert all(finding.state is not None for finding in report.findings)
    return {finding.check for finding in report.findings}


def test_a_quadratic_value_function_on_the_f8():
    report = kpi.evaluate(kpi.solve(load("f8_stall"), basis={"degree": 2}), starts=100)
    assert checks(report) & {"settles", "value"}
    assert str(report).startswith("NOT verified")


@pytest.mark.parametrize(
    ("rate", "coefficient", "expected"),
    [
        ("-x + u", -0.1, {"positive", "value"}),
        ("x + u", 0.5, {"stable"}),
        ("x + u", 8, {"value"}),
        ("x + u", 0, {"positive", "stable"}),
    ],
)
def test_spoiled_coefficients(spoil, rate, coefficient, expected):
    solution = kpi.solve(scalar(dynamics={"x": rate}))
    assert kpi.evaluate(solution, starts=20).verified
    report = kpi.evaluate(spoil(solution, {"x^2": coefficient}), starts=20)
    assert checks(report) == expected
    assert report.metrics["residual"] > 0.5
    assert report.metrics["verified_share"] < 0.6


@pytest.mark.parametrize(("dip", "expected"), [(-5e-4, set()), (-0.02, {"positive"})])
def test_a_dip_of_v_counts_only_beyond_round_off(spoil, dip, expected):
    flat = scalar(cost={"state": "4*x^4 + 4*x^6", "control": 1})  # V = x^4
    solution = spoil(kpi.solve(flat, basis=["x^2", "x^4"]), {"x^2": dip})
    assert checks(kpi.evaluate(solution, starts=20)) == expected


def test_a_controller_worse_than_the_linear_design_says_so(spoil):
    report = kpi.evaluate(spoil(kpi.solve(scalar(dynamics={"x": "x + u"})), {"x^2": 3}), starts=20)
    assert report.metrics["cost_ratio"] == pytest.approx((10 / 4) / (1 + np.sqrt(2)), rel=1e-4)
    assert "more than the linear design" in str(report)


def test_a_gain_above_gamma_is_found(spoil):
    """With u = -kx, x' = -x + u + w has the gain sqrt(1 + k^2)/(1 + k)."""
    solution = kpi.solve(scalar(disturbances=["w"], dynamics={"x": "-x + u + w"}, gamma=0.75))
    report = kpi.evaluate(spoil(solution, {"x^2": 0.3}), starts=20)
    true = np.sqrt(1.09) / 1.3
    assert "gain" in checks(report)
    assert report.metrics["small_signal_gain"] == pytest.approx(true, rel=1e-5)
    assert 0.97 * true < report.metrics["measured_gain"] <= true
    assert report.metrics["dissipation_violation"] > 0


def test_a_gain_that_is_too_high_only_far_from_rest_is_found():
    problem = scalar(disturbances=["w"], dynamics={"x": "-x + u + (1 + 3*x^2)*w"}, gamma=3)
    solution = kpi.solve(problem, basis={"degree": 2}, sampling="region")
    tight = kpi.Solution(
        Answer(problem.replace(gamma=1)._model, solution._answer.basis, solution._answer.result)
    )
    report = kpi.evaluate(tight, starts=20)
    assert report.metrics["small_signal_gain"] < 1 < report.metrics["measured_gain"]
    assert "gain" in checks(report)


def test_a_steady_disturbance_that_outlasts_a_saturated_input_is_found():
    """At x = 5 with u = -1, w = 1.5 holds the plant, and the output's square is 25 + 1."""
    keys = {"disturbances": ["w"], "dynamics": {"x": "-0.1*x + u + w"}, "limits": [-1, 1]}
    solution = kpi.solve(scalar(**keys, gamma=2.6, region=[-5, 5]), basis={"degree": 4})
    report = kpi.evaluate(solution, starts=20)
    assert report.metrics["measured_gain"] == pytest.approx(np.sqrt(26) / 1.5, rel=1e-5)
    assert "gain" in checks(report)
    assert "steady disturbance" in str(report)


def test_a_large_cost_on_another_state_hides_no_gain():
    """At x = 1 with v = -0.3, w = 0.5 holds the plant."""
    problem = scalar(
        states=["p", "x"],
        controls=["u", "v"],
        disturbances=["w"],
        dynamics={"p": "-p + u", "x": "-0.2*x + v + w"},
        region={"p": [-1000, 1000], "x": [-1, 1]},
        limits={"v": [-0.3, 0.3]},
        gamma=1.8,
    )
    report = kpi.evaluate(kpi.solve(problem, basis={"degree": 2}, sampling="region"), starts=20)
    assert report.metrics["dissipation_violation"] < 1e-4
    assert report.metrics["measured_gain"] > 0.999 * np.sqrt(1.09) / 0.5
    assert "gain" in checks(report)


def test_a_resonance_that_saturation_brings_back_is_found():
    """The loop is overdamped near rest, and rings at 10 once v is at its limit."""
    problem = scalar(
        states=["T", "y", "r"],
        controls=["u", "v"],
        disturbances=["w"],
        dynamics={"T": "-T + u + w", "y": "10*r", "r": "-10*y - r + 25*v + 5*w"},
        cost={"state": [1, 0, 1], "control": 1},
        limits={"v": [-0.05, 0.05]},
        gamma=1,
    )
    solution = kpi.solve(problem, basis={"degree": 2}, tolerance=0.5)

    def rates(t, y):
        u, w = solution.control(y[:3]), 0.5 * np.sin(10 * t)
        return [*problem.dynamics(y[:3], u, [w]), y[0] ** 2 + y[2] ** 2 + u @ u, w**2]

    path = solve_ivp(rates, (0, 15), np.zeros(5), rtol=1e-6, max_step=0.1).y
    assert np.abs(path[:3]).max() < 1
    report = kpi.evaluate(solution, starts=20)
    assert report.metrics["measured_gain"] > np.sqrt(path[3, -1] / path[4, -1]) > 1.5
    assert "gain" in checks(report)


def passive(dynamics, gamma):
    """A plant that its control cannot reach, with the linearised game's V."""
    keys = {"states": [*dynamics], "disturbances": ["w"], "dynamics": dynamics, "gamma": gamma}
    near = kpi.solve(scalar(**keys, region=[-0.1, 0.1]), basis={"degree": 2}, sampling="region")
    wide = near.problem.replace(region=[-2, 2])
    return kpi.Solution(Answer(wide._model, Polynomials(wide._model, 2), near._answer.result))


def test_an_unstable_steady_state_counts():
    """Only w = x/(1 + x^2) holds x, past x = 1 unstably. At x = 2 the gain is 1 + x^2."""
    report = kpi.evaluate(passive({"x": "-x/(1 + x^2) + 0*u + w"}, 4.9), starts=20)
    assert report.metrics["measured_gain"] == pytest.approx(5, rel=1e-5)
    assert "gain" in checks(report)


@pytest.mark.parametrize("speed", [0.01, 300])
def test_a_resonance_that_only_large_swings_have_is_found(speed):
    """w = v/(1 + r^2) keeps the circle of radius r, with a gain of sqrt(2)*(1 + r^2)."""
    dynamics = {"x": f"{speed}*v", "v": f"{speed}*(-x - v/(1 + x^2 + v^2) + 0*u + w)"}
    report = kpi.evaluate(passive(dynamics, 6.5), starts=20)
    # No orbit passes the corners, where r^2 is 8.
    assert 0.97 * np.sqrt(2) * 5 < report.metrics["measured_gain"] < np.sqrt(2) * 9
    assert "gain" in checks(report)
    assert "of period" in str(report)


@pytest.mark.parametrize("seed", range(4))
def test_the_searches_reach_and_never_pass_the_gain_of_a_linear_loop(seed, spoil):
    rng = np.random.default_rng(seed)
    A, B, H = rng.standard_normal((3, 3, 3))
    # Limits that are never reached keep the loop linear, and the search from being skipped.
    problem = linear(A - A.T - 0.3 * np.eye(3), B[:, :1], H[:, :2], gamma=50, limits=[-1e3, 1e3])
    solution = kpi.solve(problem, basis={"degree": 2}, sampling="region")
    term, number = next(iter(solution.coefficients.items()))
    metrics = kpi.evaluate(spoil(solution, {term: 1.2 * number}), starts=20).metrics
    assert metrics["dissipation_violation"] > 1e-3
    assert 0.98 < metrics["measured_gain"] / metrics["small_signal_gain"] < 1 + 1e-5


def test_a_path_far_outside_the_region_is_reported_and_shown():
    """From the corner (1, 1), x = (1 + 20t)exp(-t), which peaks at 20 exp(-0.95)."""
    report = kpi.evaluate(kpi.solve(linear([[-1, 20], [0, -1]], [[0], [0]])), starts=20)
    assert report.verified
    (far,) = re.findall(r"far outside .* = (\S+)\. Check", " ".join(report.notes))
    assert abs(float(far)) == pytest.approx(20 * np.exp(-0.95), rel=0.02)
    assert np.abs(report.responses[-1].states).max() == pytest.approx(abs(float(far)), rel=0.02)


@pytest.mark.parametrize("frequency", [0.01, 300])
def test_a_sharp_resonance_is_measured_at_any_time_scale(frequency):
    A = frequency * np.array([[0, 1], [-1, -0.05]])
    B = frequency * np.array([[0], [1]])
    solution = kpi.solve(linear(A, B, B, gamma=50, cost={"state": 1, "control": 400}))
    K = solution.control(np.eye(2)).T
    s = 1j * frequency * np.linspace(0.9, 1.1, 4001)[:, None, None]
    response = np.vstack([np.eye(2), 20 * K]) @ np.linalg.solve(s * np.eye(2) - A - B @ K, B[None])
    true = np.linalg.norm(response, axis=1).max()
    metrics = kpi.evaluate(solution, starts=20).metrics
    assert metrics["small_signal_gain"] == pytest.approx(true, rel=1e-4)
    assert 0.8 * true < metrics["measured_gain"] < 1.001 * true


def test_the_report_says_that_it_is_no_proof_and_leaves_out_what_does_not_apply():
    report = kpi.evaluate(kpi.solve(load("damped_pendulum")), starts=20)
    assert "not a proof" in str(report)
    assert report.metrics["measured_gain"] is report.metrics["value_error"] is None
    with pytest.raises(kpi.InputError, match="'starts'"):
        kpi.evaluate(kpi.Solution(report._solution), start=50)


@pytest.mark.parametrize("name", ["f16", "scalar_game"])
def test_figures(name, tmp_path):
    from matplotlib.image import imread

    solution = kpi.solve(load(name))
    paths = save_figures(solution._answer, kpi.evaluate(solution, starts=20), tmp_path, "run")
    assert {path.stem for path in paths} == CAPTIONS.keys() - {"fit"}
    assert all(imread(path)[:, :, :3].std() > 0.05 for path in paths)


def test_least_gamma_of_the_f16():
    least = kpi.least_gamma(load("f16"))
    assert least.lower_bound == pytest.approx(3.464686, rel=1e-6)
    assert least.lower_bound < least.gamma < 1.001 * 3.464686
    assert least.solution.problem.gamma == least.gamma
    assert least.solution.notes == []


def test_least_gamma_rises_above_the_bound_where_the_region_demands_it():
    """The gain of x' = -x + (1 + x^2)w, held at |x| = 1, is 2, and near rest it is 1."""
    problem = scalar(disturbances=["w"], dynamics={"x": "-x + 0*u + (1 + x^2)*w"}, gamma=np.inf)
    least = kpi.least_gamma(problem, precision=0.05, basis={"degree": 8}, sampling="region")
    assert least.lower_bound == pytest.approx(1)
    assert 1.9 < least.gamma < 2.3
    assert (least.gamma, "verified") in least.trials


def test_least_gamma_where_the_equations_use_gamma():
    """x' = -x + w/gamma has the gain 1/gamma, which is at most gamma from 1 on."""
    problem = scalar(disturbances=["w"], dynamics={"x": "-x + 0*u + w/gamma"}, gamma=5)
    assert kpi.least_gamma(problem).gamma == pytest.approx(1, rel=1e-3)


def test_least_gamma_refuses_what_has_none():
    with pytest.raises(kpi.SolveError) as error:
        kpi.least_gamma(linear([[2, 0], [0, 1]], [[0], [1]], [[1], [1]], gamma=5))
    assert error.value.status == "not_stabilizable"
    with pytest.raises(kpi.InputError, match="no disturbances"):
        kpi.least_gamma(scalar())


def test_v_is_judged_within_half_a_turn_where_the_law_reads_it():
    cost = {"state": "2*(1 - cos(x))", "control": 1}
    problem = scalar(dynamics={"x": "sin(x)/2 + u"}, angles=["x"], cost=cost, region=[0, 2 * np.pi])
    solution = kpi.solve(problem, solver="series", basis={"degree": 8})
    assert kpi.evaluate(solution, starts=20).metrics["residual"] < 0.1
