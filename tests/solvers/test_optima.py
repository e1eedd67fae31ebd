"""The open-loop optimisers, the fit that they teach, and the verdict on a family of starts."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import minimize_scalar
from support import field, linear, scalar

import kpi
from kpi.numerics.loop import linear_loop
from kpi.numerics.points import Stream
from kpi.numerics.riccati import linear_design
from kpi.problem.family import draw_starts
from kpi.problem.problem import model_of
from kpi.solution.figures import save_figures
from kpi.solution.solution import answer_of
from kpi.solvers.optima.fit import Fit
from kpi.solvers.optima.lessons import Lessons
from kpi.solvers.optima.newton import Newton
from kpi.solvers.optima.secant import Secant
from kpi.solvers.optima.teacher import Teacher
from kpi.verdict.report import starts_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PROBLEMS = Path(__file__).parents[2] / "config/problems"
SWING = {
    "states": ["angle", "rate"],
    "controls": ["torque"],
    "dynamics": {"angle": "rate", "rate": "sin(angle) + torque"},
    "cost": {"state": 1, "control": 1},
    "limits": [-0.6, 0.6],
    "region": {"angle": [-2, 2], "rate": [-0.1, 0.1]},
}


def optimum(problem, x, method):
    game = model_of(problem).game
    design, z = linear_design(game), game.frame.to_scaled(np.array([x]))
    teacher, loop = Teacher(game, design, np.random.default_rng(0)), linear_loop(game, design)
    teacher.shooting = method(game, design)
    with np.errstate(all="ignore"):
        plans = teacher.from_loop(loop, loop.pace(z), z)
        return plans.cost[0], teacher.shooting.slopes(plans)[0][0, 0] / game.frame.scale


@pytest.mark.parametrize("method", [Newton, Secant])
@pytest.mark.parametrize(("limit", "gamma"), [(np.inf, np.inf), (2.2, np.inf), (np.inf, 2)])
def test_an_optimum_is_the_closed_form_value(method, limit, gamma):
    def slope(x):
        """The root of x^2 + p x^3 + min(u^2 + pu) + p^2 / (4 gamma^2) = 0."""
        share = 1 - gamma**-2
        free = 2 * (x**3 + np.sqrt(x**6 + share * x**2)) / share
        return free if free < 2 * limit else (x**2 + limit**2) / (limit - x**3)

    game = {"disturbances": ["w"], "gamma": gamma} if gamma < np.inf else {}
    dynamics = {"x": "x^3 + u" + " + w" * bool(game)}
    problem = scalar(dynamics=dynamics, limits=[-limit, limit], region=[-2, 2], **game)
    cost, costate = optimum(problem, [1.2], method)
    assert cost == pytest.approx(quad(slope, 0, 1.2)[0], rel=5e-3)
    assert costate[0] == pytest.approx(slope(1.2), rel=0.03)


def test_cold_guesses_find_the_acrobots_other_way_up():
    game = model_of(kpi.Problem.from_file(PROBLEMS / "acrobot.yaml")).game
    design, z = linear_design(game), np.ones((4, 4))
    teacher, loop = Teacher(game, design, np.random.default_rng(0)), linear_loop(game, design)
    with np.errstate(all="ignore"):
        plans = teacher.from_loop(loop, loop.pace(z), z)
        assert plans.cost.min() > 800
        teacher.guess_cold(plans, np.arange(4))
    assert plans.cost.min() == pytest.approx(314.934, rel=0.02)  # by collocation


def test_an_angle_and_a_control_that_is_not_affine():
    """The least cost for each unit of the way is the slope of V."""

    def best(x):
        return minimize_scalar(lambda u: (2 - 2 * np.cos(x) + u**2) / np.tanh(u), bounds=(1e-9, 9))

    problem = scalar(
        dynamics={"x": "tanh(u)"},
        angles=["x"],
        cost={"state": "2*(1 - cos(x))", "control": 1},
        region=[-np.pi, np.pi],
    )
    solution = kpi.solve(problem, solver="optima", max_iterations=1)
    for x, turns in (0.3, 0), (1.5, 1), (3, -1):
        here = [x + 2 * np.pi * turns]
        assert solution.value(here) == pytest.approx(quad(lambda s: best(s).fun, 0, x)[0], rel=0.01)
        assert solution.control(here)[0] == pytest.approx(-best(x).x, abs=0.01)


def test_the_fit_recovers_a_known_value_function():
    rng = np.random.default_rng(0)
    z, push = rng.uniform(-1, 1, (3000, 6)), np.ones(6) / 6**0.5
    along = z @ push
    slope = 2 * z + 4 * along[:, None] ** 3 * push
    levers = np.tile(push, (len(z), 1, 1))
    lessons = Lessons(z, (z**2).sum(axis=1) + along**4, slope, levers, np.ones(len(z)))
    fit = Fit(np.eye(6), lessons, 1, rng)
    fit.train(lessons, 400)
    basis = fit.basis()
    assert np.abs(basis.projection[0]) == pytest.approx(push, abs=0.02)
    assert np.abs(basis.slope(np.ones(2))(z) - slope).mean() < 0.01 * np.abs(slope).mean()


@pytest.fixture(scope="module")
def burgers():
    problem, hard = field("burgers", 32, 120)
    return kpi.solve(problem), hard


@pytest.fixture(scope="module")
def report(burgers):
    return kpi.evaluate(burgers[0])


def test_a_field_is_controlled_at_its_open_loop_optimum(burgers, report):
    solution, hard = burgers
    problem, weights = solution.problem, model_of(solution.problem).state_cost

    def rate(time, y):
        u = solution.control(y[:-1])
        return [*problem.dynamics(y[:-1], u), weights.values(y[None, :-1])[0] + 0.5 * u @ u]

    cost = solve_ivp(rate, (0, 20), [*hard, 0], "LSODA", rtol=1e-6, atol=1e-8).y[-1, -1]
    assert solution.settings["solver"] == "optima"
    assert cost == pytest.approx(optimum(problem, hard, Secant)[0], rel=0.01)
    assert solution.value(hard) == pytest.approx(cost, rel=0.05)
    assert report.verified and report.metrics["cost_ratio"] < 0.97
    assert report.metrics["worst_excess"] < 0.03
    assert "no box" in str(report) and len(str(solution)) < 600


def test_near_rest_the_value_is_riccatis(burgers):
    solution, hard = burgers
    game = model_of(solution.problem).game
    z = 1e-4 * game.frame.to_scaled(hard)
    assert solution.value(1e-4 * hard) == pytest.approx(z @ linear_design(game).P @ z, rel=2e-3)


def test_the_verdict_tries_only_starts_that_no_solver_saw(burgers, report):
    model, tried = model_of(burgers[0].problem), starts_in(report).z
    assert len(tried) == 30
    for use in Stream.FIT, Stream.JUDGE:
        seen = draw_starts(model, use, 500, np.random.default_rng(3))
        assert np.abs(seen[:, None] - tried).max(axis=2).min() > 1e-3


def test_a_single_start_is_judged_and_never_fitted():
    model, rng = model_of(scalar(starts=[[0.5]])), np.random.default_rng(0)
    assert draw_starts(model, Stream.VERDICT, 400, rng).tolist() == [[0.5]]
    fitted = draw_starts(model, Stream.FIT, 50, rng)
    assert fitted.min() < 0.5 < fitted.max() and 0.5 not in fitted


def test_a_field_is_saved_exported_and_drawn(burgers, report, tmp_path):
    solution, hard = burgers
    solution.save(tmp_path / "solution.json")
    loaded = kpi.Solution.load(tmp_path / "solution.json")
    assert loaded.control(hard) == pytest.approx(solution.control(hard), rel=1e-12)
    kpi.export(loaded, tmp_path / "law.py")
    exported = runpy.run_path(str(tmp_path / "law.py"))["control"]
    assert exported(hard) == pytest.approx(solution.control(hard), rel=1e-9)
    paths = save_figures(answer_of(solution), report, tmp_path, "burgers")
    assert len(paths) == 4 and all(path.stat().st_size > 10_000 for path in paths)


def test_a_damaged_network_is_refused(burgers, tmp_path):
    path = tmp_path / "solution.json"
    burgers[0].save(path)
    content = json.loads(path.read_text("utf-8"))
    content["basis"]["layers"][1].pop()
    path.write_text(json.dumps(content), "utf-8")
    with pytest.raises(kpi.InputError, match="wrong shapes"):
        kpi.Solution.load(path)


def test_many_linear_states_need_no_fit():
    n = 110
    keys = {"states": {"x": n}, "controls": {"u": n}, "dynamics": {"x": "u - x"}}
    solution = kpi.solve(scalar(**keys))
    assert solution.value(np.ones(n)) == pytest.approx(n * (2**0.5 - 1))
    assert len(solution.attempts) == 1


def test_settings_that_the_solver_cannot_honour_are_refused():
    with pytest.raises(kpi.InputError, match="no use for it"):
        kpi.solve(scalar(), solver="optima", samples=100)
    with pytest.raises(kpi.InputError, match="3 directions among 2"):
        kpi.solve(linear(np.eye(2), np.eye(2)), basis={"directions": 3})


def test_the_worst_excess_of_a_linear_controller_is_its_closed_form():
    problem = scalar(dynamics={"x": "x^3 + u"}, region=[-0.9, 0.9])
    report = kpi.evaluate(kpi.solve(problem, solver="series", basis={"degree": 2}), starts=20)
    best = quad(lambda x: 2 * (x**3 + np.sqrt(x**6 + x**2)), 0, 0.9)[0]
    assert report.metrics["worst_excess"] == pytest.approx(-np.log(1 - 0.81) / best - 1, rel=0.01)
    assert any("an input was found that costs" in note for note in report.notes)


@pytest.mark.parametrize(
    ("problem", "possible"),
    [(SWING, True), (SWING | {"dynamics": {"angle": "rate", "rate": "angle + torque"}}, False)],
)
def test_wider_limits_are_advised_only_if_no_input_will_do(problem, possible):
    solution = kpi.solve(kpi.Problem(**problem), solver="series", basis={"degree": 2})
    (finding,) = (f for f in kpi.evaluate(solution, starts=40).findings if f.check == "settles")
    assert ("An input within the limits brings it to rest" in finding) == possible
    assert ("widen the limits" in finding) != possible
