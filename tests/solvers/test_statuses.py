"""No wrong answer is called converged, and no bad setting passes."""

import pickle
from types import SimpleNamespace

import pytest
from support import linear, scalar

import kpi
from benchmarks.reference import load

REGION = {"sampling": "region"}


@pytest.mark.parametrize(
    ("problem", "settings", "status", "words"),
    [
        (lambda: load("f16").replace(gamma=1), {}, "gamma_too_small", "3.464686"),
        (lambda: load("f16").replace(gamma=3), {}, "gamma_too_small", "Raise gamma"),
        (
            lambda: load("f16").replace(gamma=3),
            {"generator": "difference", "time_step": 0.15, "initial_control": [0]},
            "gamma_too_small",
            "gamma = 3",
        ),
        (lambda: linear([[2, 0], [0, 1]], [[0], [1]]), {}, "not_stabilizable", "eigenvalue 2"),
        (lambda: linear([[0, 0], [0, 1]], [[0], [1]]), {}, "not_stabilizable", "eigenvalue 0"),
        (lambda: scalar(dynamics={"x": "x^3 + 0*u"}), {}, "not_stabilizable", "imaginary axis"),
        (scalar, {"initial_control": ["2*x"]}, "inadmissible_start", "rate 1"),
        (scalar, {"initial_control": ["x + x^3"]}, "inadmissible_start", "to rest from x = "),
        (scalar, {"initial_control": ["1 - x"]}, "inadmissible_start", "equilibrium"),
        (scalar, {"initial_control": {"poles": [1]}}, "inadmissible_start", "unstable"),
        (lambda: load("duffing"), {"max_iterations": 1}, "not_converged", "1 iteration"),
        (
            lambda: load("planar_game"),
            {"basis": {"degree": 4}, "max_iterations": 2, **REGION},
            "not_converged",
            "does not show that gamma is too small",
        ),
        (scalar, {"basis": ["x^3"], **REGION}, "invalid_value", "negative"),
        (
            lambda: linear([[0, 10], [-10, 0]], [[0], [1]]),
            {"generator": "logarithm", "time_step": 0.3, "basis": {"degree": 2}},
            "not_converged",
            "aliases",
        ),
    ],
)
def test_failures_have_a_status_and_a_reason(problem, settings, status, words):
    with pytest.raises(kpi.SolveError) as error:
        kpi.solve(problem(), **settings)
    assert error.value.status == status
    assert words in str(error.value)
    assert pickle.loads(pickle.dumps(error.value)).status == status


@pytest.mark.parametrize("degree", [2, 4, 6, 8])
@pytest.mark.parametrize("name", ["pendulum_swing_up", "duffing"])
def test_a_fit_on_the_region_of_a_hard_plant_fails_or_warns(name, degree, recwarn):
    try:
        solution = kpi.solve(load(name), basis={"degree": degree}, **REGION)
    except kpi.SolveError as error:
        assert error.status in ("not_converged", "invalid_value")
    else:
        assert [str(warning.message) for warning in recwarn] == solution.notes != []


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sample": 10}, "unknown key 'sample'.*'samples'"),
        ({"generator": "diference"}, "generator.*'difference'"),
        ({"generator": "difference"}, "time_step.*needs one"),
        ({"generator": "logarithm", "time_step": 0}, "time_step: must be positive"),
        ({"basis": {"degre": 3}}, "basis.*'degree'"),
        ({"basis": {"degree": 1}}, "at least 2"),
        ({"basis": []}, "basis: expected"),
        ({"basis": ["x^2", "y^2"]}, "basis: unknown name 'y'"),
        ({"basis": ["x^2", "x^4", "3*x^2 - x^4"]}, r"dependent, since '3\*x\^2 - x\^4'"),
        ({"basis": ["x^2", "x^2"]}, "dependent"),
        ({"basis": ["sin(x)^2", "cos(x)^2"]}, "dependent"),
        ({"basis": [1, "x^2"]}, "'1' is constant"),
        ({"basis": ["log(x)"]}, "not finite"),
        ({"basis": ["x^2", "log(x)"], "sampling": "trajectories"}, "not finite"),
        ({"basis": ["x^2", "2*x^2"], "solver": "trajectories"}, "dependent"),
        ({"basis": {"degree": 6}, "samples": 4}, "4 samples cannot fit 5 terms"),
        ({"basis": {"rbf": 10**6}}, "terms is 1,000,001"),
        ({"samples": 10**12}, "limit"),
        ({"seed": -1}, "seed"),
        ({"initial_control": ["x", "x"]}, "2 expression"),
        ({"initial_control": ["u"]}, "unknown name 'u'"),
        ({"initial_control": {"poles": [-1, -2]}}, "2 poles for 1 states"),
        ({"initial_control": {"poles": ["-1+1j"]}}, "no partner"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(kpi.InputError, match=words):
        kpi.solve(scalar(), **settings)


def test_the_projection_refuses_state_limits_on_a_learned_plant_too():
    problem = load("planar_from_logs").replace(limits={"x1": [-2, 2]})
    with pytest.raises(kpi.InputError, match="projection needs"):
        kpi.solve(problem, **REGION)


def test_samples_too_few_for_radial_functions_still_fit_the_quadratics():
    problem = scalar(states={"x": 32}, dynamics={"x": "-x + u"})
    solution = kpi.solve(problem, sampling="trajectories", samples=1320)
    assert solution.settings["basis"] == {"degree": 2}
    assert solution.value([1] * 32) == pytest.approx(33**0.5 - 1, rel=1e-3)


def test_least_gamma_is_as_precise_as_asked(monkeypatch):
    """The verdict is one that passes from gamma = 1.5 on, so that the answer is known."""
    monkeypatch.setattr(
        "kpi.attenuation.evaluate",
        lambda answer: SimpleNamespace(verified=answer.problem.gamma >= 1.5, findings=["low"]),
    )
    problem = scalar(disturbances=["w"], dynamics={"x": "-x + 0*u + w"}, gamma=5)
    assert kpi.least_gamma(problem, precision=1e-5).gamma == pytest.approx(1.5, rel=1e-5)


def test_a_state_of_the_wrong_shape_is_refused():
    with pytest.raises(kpi.InputError, match=r"shape \(2,\).*x1, x2, x3"):
        kpi.solve(load("f16")).control([1, 2])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"basis": {"rbf": 20}, "sampling": "region", "samples": 300, "seed": 3},
        {"basis": {"rbf": 20}, "sampling": "trajectories", "tolerance": 1e-3},
        {"basis": {"degree": 4}, "sampling": "trajectories", "scheme": "nested"},
        {"basis": ["x1^2", "x2^2", "x1*x2"], "sampling": "trajectories", "initial_control": ["0"]},
        {
            "generator": "difference",
            "time_step": 0.01,
            "sampling": "trajectories",
            "tolerance": 1e-3,
        },
        {"generator": "logarithm", "time_step": 0.01, "scheme": "simultaneous"},
        {"samples": 40, "tolerance": 1e-3},
    ],
)
def test_given_settings_are_kept_and_the_others_recorded(settings):
    solution = kpi.solve(load("planar_game"), **settings)
    assert solution.settings.items() >= settings.items()
    assert all(solution.settings[key] for key in ("basis", "samples", "sampling", "scheme"))
    assert solution.value([0.6, -0.5]) == pytest.approx(0.5 * 0.36 + 0.25, rel=0.03)
