"""The runs of Krolicki, Sutavani and Vaidya, with the settings that the default workflow uses."""

import numpy as np
import pytest

import kpi
from benchmarks.reference import load

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PLANAR = {
    "basis": ["x1^2*x2", "x1^2", "x1*x2", "x2^2", "x1^2*x2^2", "x1^4", "x2^4"],
    "time_step": 0.01,
    "samples": 50,
    "initial_control": [0],
}
PRINTED_START = "(x2*(cos(2*x1) + 2)^2/4 - x2*(sin(4*x1) + 2)^2/(4*gamma^2))/(cos(2*x1) + 2)"
SETTINGS = {
    "f16": {
        "basis": ["x1^2", "x1*x2", "x1*x3", "x2^2", "x2*x3", "x3^2"],
        "time_step": 0.15,
        "samples": 10,
        "initial_control": {"poles": [-2, -1, -0.5]},
    },
    "planar_hjb": PLANAR,
    "planar_game": PLANAR,
    "quartic_game": {
        "basis": ["x1", "x2", "x1^2*x2", "x1^3", "x2^2", "x2^3", "x1^4"],
        "time_step": 0.025,
        "samples": 100,
        "initial_control": [f"-{PRINTED_START}"],
    },
}
F16 = [1.65726722, 2 * 1.39543676, -2 * 0.16606451, 1.65733910, -2 * 0.18036154, 0.43706023]


def coefficients(name, **changes):
    solution = kpi.solve(load(name), **SETTINGS[name] | changes)
    assert solution.status == "converged"
    assert list(solution.coefficients) == SETTINGS[name]["basis"]
    return np.array([*solution.coefficients.values()])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("name", "target", "within"),
    [
        ("f16", [1.7293, 2.7756, -0.343, 1.733, -0.373, 0.544], 0.005),
        ("planar_hjb", [0, 0.505, 0, 1.00, 0.005, 0, 0], 0.01),
        ("planar_game", [0, 0.504, -0.002, 1.005, 0.003, 0.001, 0.003], 0.01),
        ("quartic_game", [0, 0, 0, 0, 0.5, 0, 0.25], 0.088),
    ],
)
def test_the_published_coefficients(name, target, within, seed):
    assert np.abs(coefficients(name, generator="difference", seed=seed) - target).max() < within


@pytest.mark.parametrize("scheme", ["nested", "simultaneous"])
@pytest.mark.parametrize(
    ("name", "exact"),
    [("planar_hjb", [0, 0.5, 0, 1, 0, 0, 0]), ("quartic_game", [0, 0, 0, 0, 0.5, 0, 0.25])],
)
def test_the_exact_generator_gives_the_exact_answer(name, exact, scheme):
    assert np.abs(coefficients(name, scheme=scheme) - exact).max() < 1e-9


@pytest.mark.parametrize("generator", ["exact", "logarithm"])
def test_the_f16_has_no_bias_with_these_generators(generator):
    solution = kpi.solve(load("f16"), **SETTINGS["f16"], generator=generator)
    assert [*solution.coefficients.values()] == pytest.approx(F16, abs=2e-8)
    assert kpi.evaluate(solution, starts=20).metrics["coefficient_error"] < 1e-9


def test_the_difference_generator_is_of_first_order():
    errors = [
        np.abs(coefficients("f16", generator="difference", time_step=step) - F16).max()
        for step in (0.02, 0.01, 0.005)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([1, 1], abs=0.03)


def test_the_reported_error_is_the_distance_from_the_exact_coefficients():
    solution = kpi.solve(load("f16"), **SETTINGS["f16"], generator="difference")
    report = kpi.evaluate(solution, starts=20)
    misses = np.subtract([*solution.coefficients.values()], F16)
    assert [*report.coefficient_errors.values()] == pytest.approx(misses, abs=1e-7)
    assert report.metrics["coefficient_error"] == pytest.approx(0.108, abs=0.001)
    assert solution.settings["scheme"] == "nested"
    assert len(report.history) == len(solution.history) == report.metrics["iterations"]
    assert {(r.controller, r.adversary) for r in report.responses} == {
        (name, adversary) for name in ("initial", "linear", "computed") for adversary in (0, 1)
    }


@pytest.mark.parametrize("generator", ["difference", "exact"])
def test_the_printed_start_of_example_3_is_refused(generator):
    with pytest.raises(kpi.SolveError, match="unstable") as error:
        coefficients("quartic_game", generator=generator, initial_control=[PRINTED_START])
    assert error.value.status == "inadmissible_start"
