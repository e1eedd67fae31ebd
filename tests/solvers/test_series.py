import math

import numpy as np
import pytest
from scipy.integrate import quad
from support import SCALAR, scalar

import kpi
from benchmarks.reference import CASES, load, simulated_cost
from kpi.numerics.monomials import level, slope_matrix
from kpi.numerics.spectrum import LinearGenerator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def monomials(z, degree):
    return (z[:, None] ** level(z.shape[1], degree).exponents).prod(axis=2)


@pytest.mark.parametrize("A", [np.eye(3, k=1) - np.eye(3), [[-1, 9, 0], [-9, -1, 2], [0, 1, -30]]])
@pytest.mark.parametrize("degree", [3, 6, 12])
def test_the_generator_is_inverted_even_with_one_eigenvector(A, degree):
    rng, A = np.random.default_rng(degree), np.array(A, dtype=float)
    rate, z = rng.standard_normal(len(level(3, degree).last)), rng.uniform(-1, 1, (30, 3))
    found = LinearGenerator(A).solve(rate, degree)
    slope = monomials(z, degree - 1) @ slope_matrix(found, 3, degree).T
    assert np.sum(slope * (z @ A.T), axis=1) == pytest.approx(
        monomials(z, degree) @ rate, abs=1e-10
    )


@pytest.mark.parametrize("degree", [3, 5, 7])
def test_the_residual_has_the_next_order_on_a_critically_damped_game(degree):
    """Under both players the loop is x'' + 2x' + x = 0."""
    problem = kpi.Problem(
        states=["x", "v"],
        controls=["u"],
        disturbances=["w"],
        dynamics={"x": "v", "v": "exp(x) - 1 - x + v*atan(x)/(1 + v) + cos(v)*u + w"},
        cost={"state": "8/3*(1 - cos(x)) + 8/3*v^2", "control": 1},
        gamma=2,
        region=[-0.2, 0.2],
    )
    answer = kpi.solve(problem, solver="series", basis={"degree": degree})._answer
    assert np.poly(answer.loop(adversary=True).jacobian) == pytest.approx([1, 2, 1])
    z = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    far, near = (answer.problem.game.isaacs(s * z, answer.slope(s * z)) for s in (0.4, 0.2))
    assert np.log2(np.linalg.norm(far) / np.linalg.norm(near)) == pytest.approx(degree + 1, abs=0.1)


def test_a_closed_form():
    """For x' = f + u, the slope of V is 2 * (f + sign(x) * sqrt(f^2 + x^2))."""
    solution = kpi.solve(scalar(dynamics={"x": "sin(x) + u"}))
    exact = quad(lambda x: 2 * (np.sin(x) + np.hypot(np.sin(x), x)), 0, 1)[0]
    assert solution.settings["solver"] == "series"
    assert solution.value([1]) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(("name", "degree"), [("planar_hjb", 2), ("quartic_game", 4)])
def test_a_polynomial_value_is_returned_as_that(name, degree):
    solution = kpi.solve(load(name))
    assert (solution.settings["solver"], solution.settings["basis"]) == (
        "series",
        {"degree": degree},
    )
    assert sum(abs(number) > 1e-12 for number in solution.coefficients.values()) == 2


@pytest.mark.parametrize("region", [[-7, 7], [0, 2 * np.pi]])
def test_an_angle_is_judged_within_half_a_turn_however_wide_its_region(region):
    """The series diverges short of a whole turn, where the law never uses it."""
    cost = {"state": "2*(1 - cos(x))", "control": 1}
    problem = scalar(dynamics={"x": "sin(x)/2 + u"}, angles=["x"], cost=cost, region=region)
    solution = kpi.solve(problem, solver="series")
    exact = quad(lambda x: np.sin(x) + np.hypot(np.sin(x), 4 * np.sin(x / 2)), 0, 2)[0]
    assert solution.value([2 - 2 * np.pi]) == pytest.approx(exact, rel=1e-3)
    assert solution.notes == []


def test_a_series_that_diverges_in_the_region_is_tamed(tmp_path):
    problem, (case,) = load("van_der_pol_ring"), CASES["van_der_pol_ring"]
    solution = kpi.solve(problem)
    assert solution.settings["basis"] == {"tamed": 6}
    assert simulated_cost(problem, solution.control, case.start) <= 4.424190
    assert kpi.evaluate(solution, starts=100).verified
    solution.save(tmp_path / "s.json")
    x, moves = np.random.default_rng(0).uniform(-0.35, 0.35, 8), 1e-6 * np.eye(8)[4:6]
    loaded = kpi.Solution.load(tmp_path / "s.json")
    slope = (loaded.value(x + moves) - loaded.value(x - moves)) / 2e-6
    assert solution.control(x) == pytest.approx(-slope / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"solver": "series", "samples": 100}, "samples: the solver 'series' has no use"),
        ({"solver": "series", "basis": {"rbf": 5}}, "basis: the solver 'series' needs"),
        ({"basis": {"grid": 20}, "initial_control": ["-x"]}, "initial_control: the solver 'grid'"),
        ({"basis": {"grid": 20, "degree": 3}}, "does not go with"),
        ({"solver": "trajectories", "sampling": "region"}, "is for the solver 'projection'"),
        ({"solver": "ladder"}, "solver"),
    ],
)
def test_a_setting_that_a_solver_cannot_honour_is_refused(settings, words):
    with pytest.raises(kpi.InputError, match=words):
        kpi.solve(scalar(), **settings)


@pytest.mark.parametrize("settings", [{"solver": "series"}, {"basis": {"tamed": 4}}])
def test_a_function_that_cannot_be_traced_is_refused_a_series(settings):
    keys = {key: SCALAR[key] for key in ("states", "controls", "cost", "region")}
    problem = kpi.Problem.from_functions(lambda x, u: [math.sin(x[0]) + u[0]], **keys)
    with pytest.raises(kpi.InputError, match=r"no series.*cannot be traced"):
        kpi.solve(problem, **settings)


@pytest.mark.parametrize("solver", ["series", "grid", "trajectories", "projection"])
def test_each_solver_by_name_and_again_from_its_own_settings(solver):
    solution = kpi.solve(scalar(), solver=solver)
    assert {attempt["solver"] for attempt in solution.attempts} == {solver}
    for found in solution, kpi.solve(scalar(), **solution.settings):
        assert found.value([0.7]) == pytest.approx((np.sqrt(2) - 1) * 0.49, rel=1e-4)
