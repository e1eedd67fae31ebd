import math
import pickle

import numpy as np
import pytest
from scipy.interpolate import interp1d
from support import PENDULUM, pendulum, scalar

import kpi

TWO = {"controls": ["u", "v"], "dynamics": {"x": "u + v"}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dynamcs": {}}, ["unknown key 'dynamcs'", "'dynamics'"]),
        ({"cost": {"state": 1, "contrl": 1}}, ["cost", "'control'"]),
        ({"cost": {"state": 1}}, ["cost.control", "missing"]),
        ({"dynamics": {"x": "-xx + u"}}, ["dynamics.x", "unknown name 'xx'", "'x'"]),
        ({"dynamics": {"x": "sine(x) + u"}}, ["dynamics.x", "'sine'", "'sin"]),
        ({"dynamics": {"x": "2x + u"}}, ["dynamics.x", "product with *"]),
        ({"dynamics": {"x": "-0,5*x + u"}}, ["dynamics.x", "decimals"]),
        ({"dynamics": {}}, ["'x' has no equation"]),
        ({"dynamics": []}, ["'x' has no equation"]),
        ({"dynamics": ["x' = k*u"]}, ["equation 1: unknown name 'k' in 'x' = k*u'"]),
        ({"cost": {"state": "xx^2", "control": 1}}, ["cost.state", "Did you mean 'x'"]),
        ({"cost": {"state": 1, "control": "1 + x^2"}}, ["must be a constant, and 'x' varies"]),
        ({"parameters": {"w": np.array([1, np.nan])}}, ["parameters.w", "not nan"]),
        ({"dynamics": {"x": "1 + x*u"}}, ["equilibrium", "'x' changes at the rate 1"]),
        ({"dynamics": {"x": "1 + u"}, "equilibrium": {"u": 0}}, ["not an equilibrium"]),
        (
            {"dynamics": {"x": "0.5 - x^2 + 0*u"}, "equilibrium": {"x": 0.6}},
            ["not an equilibrium", "can rest at {x: 0.707106781, u: 0}"],
        ),
        ({"dynamics": {"x": "1 + sin(x + pi)*u"}}, ["not an equilibrium"]),
        ({"dynamics": {"x": "2 + u"}, "limits": [-1, 1]}, ["limits", "must be -2"]),
        ({"dynamics": {"x": "log(x + 0.5) + u"}}, ["dynamics.x", "not finite at x = -1"]),
        ({"dynamics": {"x": "x/(x - 0.3) + u"}}, ["dynamics.x", "divides by zero"]),
        ({"dynamics": {"x": "tan(2*x) + u"}}, ["not finite in the region"]),
        ({"dynamics": {"x": "sqrt(abs(x)) + u"}}, ["no finite slope"]),
        ({"dynamics": {"x": "x/0 + u"}}, ["not a finite real number"]),
        ({"cost": {"state": -1, "control": 1}}, ["cost.state", "negative"]),
        ({"cost": {"state": "x^2 - 2*x^4", "control": 1}}, ["cost.state", "negative", "x = "]),
        ({"cost": {"state": "1 + x^2", "control": 1}}, ["must be zero"]),
        ({"cost": {"state": [1, 2], "control": 1}}, ["cost.state", "do not fit 1 state"]),
        ({"cost": {"state": 1, "control": 0}}, ["cost.control", "positive definite"]),
        ({**TWO, "cost": {"state": 1, "control": [[1, 2], [2, 1]]}}, ["positive definite"]),
        ({**TWO, "cost": {"state": 1, "control": [[1, 0.5], [0, 1]]}}, ["not symmetric"]),
        ({"disturbances": ["w"]}, ["gamma", "needs gamma"]),
        ({"disturbances": ["w"], "gamma": -2}, ["gamma", "positive"]),
        ({"gamma": 2}, ["gamma", "disturbances"]),
        ({"region": [1, -1]}, ["region", "lower end first"]),
        ({"region": [1, 2]}, ["region", "leaves out its equilibrium"]),
        ({"region": {"y": [-1, 1]}}, ["region", "unknown name 'y'"]),
        ({"region": [-1, math.inf]}, ["region", "not finite"]),
        ({"controls": ["x"]}, ["already declared"]),
        ({"states": ["x y"]}, ["cannot be a name"]),
        ({"exact_value": "log(x)"}, ["exact_value", "not finite"]),
    ],
)
def test_bad_input_names_the_place_and_the_cause(changes, words):
    with pytest.raises(kpi.InputError) as error:
        scalar(**changes)
    assert isinstance(error.value, ValueError)
    for word in words:
        assert word in str(error.value)


def test_an_error_names_the_file(tmp_path):
    (tmp_path / "p.yaml").write_text("states: [x]\ncontrol: [u]\n")
    with pytest.raises(kpi.InputError, match=r"p\.yaml: unknown key 'control'.*'controls'"):
        kpi.Problem.from_file(tmp_path / "p.yaml")


@pytest.mark.parametrize(
    "text", ["open('{}', 'w')", "__import__('os').mkdir('{}')", "x.real", "[x][0]", "x if x else 1"]
)
def test_expressions_are_never_run(text, tmp_path):
    with pytest.raises(kpi.InputError):
        scalar(dynamics={"x": text.format(tmp_path / "made")})
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("name", ["S", "I", "E", "N", "beta", "lambda", "gamma", "pi", "a0", "exp"])
def test_a_declared_name_is_the_users_variable(name):
    problem = scalar(states=[name], dynamics={name: f"-2*{name} + {name}^3 + u"})
    assert problem.dynamics([0.5], [1.0]) == pytest.approx([0.125])


def test_expressions_follow_the_rules_of_paper():
    text = "-x^2*x + 2^-1*x**2 - x/2/4 + 2^3^2*x/512 + abs(x)*min(x, k) + u"
    problem = scalar(parameters={"half": "1/2", "k": "half/2"}, dynamics={"x": text})
    x = np.linspace(-1, 1, 9)
    expected = -(x**3) + x**2 / 2 - x / 8 + x + abs(x) * np.minimum(x, 0.25)
    assert problem.dynamics(x[:, None], [0])[:, 0] == pytest.approx(expected)


def test_the_size_of_what_sympy_thinks_may_be_complex():
    problem = scalar(dynamics={"x": "x*abs(exp(asin(x/2))) + u"})
    assert problem.dynamics([1], [0]) == pytest.approx([math.exp(math.pi / 6)])


def test_trim_holds_the_equilibrium_and_the_controller_includes_it():
    solution = kpi.solve(pendulum(), basis={"degree": 6}, sampling="region")
    torque = 9.81 * math.sin(2.5)
    assert solution.problem.equilibrium["torque"] == pytest.approx(torque)
    assert solution.control([2.5, 0]) == pytest.approx([torque])
    assert solution.value([2.5, 0]) == 0


@pytest.mark.parametrize("vectorised", [True, False])
def test_a_python_function_gives_the_same_answer_as_equations(vectorised):
    sin = np.sin if vectorised else math.sin
    keys = {key: value for key, value in PENDULUM.items() if key != "dynamics"}
    keys["cost"] = {"state": lambda x: 10 * (x[0] - 2.5) ** 2 + x[1] ** 2, "control": 1}
    problem = kpi.Problem.from_functions(
        lambda x, u: [x[1], -9.81 * sin(x[0]) - 0.5 * x[1] + u[0]], **keys
    )
    solutions = [
        kpi.solve(p, basis={"degree": 6}, sampling="region") for p in (problem, pendulum())
    ]
    assert solutions[0].coefficients == pytest.approx(solutions[1].coefficients, abs=1e-7)
    assert "Near the equilibrium, torque = " in str(solutions[0])


def test_a_function_that_mixes_its_points_is_called_point_by_point():
    problem = kpi.Problem.from_functions(
        lambda x, u: -x * np.sum(x**2) - x + u,
        states=["x"],
        controls=["u"],
        cost={"state": 1, "control": 1},
        region=[-1, 1],
    )
    assert problem.dynamics([[1.0], [2.0]], [0])[:, 0] == pytest.approx([-2, -10])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, u: [1, 2], "must return 1"),
        (lambda x: x, "fails at the equilibrium"),
        (lambda x, u: math.sqrt(0.5 + x[0]) + u[0], "not finite"),
    ],
)
def test_bad_functions_are_refused(function, words):
    with pytest.raises(kpi.InputError, match=words):
        kpi.Problem.from_functions(
            function, states=["x"], controls=["u"], cost={"state": 1, "control": 1}, region=[-1, 1]
        )


def test_arrays_and_tuples_serve_as_lists_and_a_problem_pickles():
    problem = pendulum(cost={"state": np.diag([10.0, 1.0]), "control": np.int64(1)}, limits=(-9, 9))
    again = pickle.loads(pickle.dumps(problem))
    assert again._model.definition() == problem._model.definition()
    assert again.equilibrium == problem.equilibrium


@pytest.mark.parametrize(("mass", "upright"), [(1, 0), (1e-6, 0), (1e5, 0), (1, math.pi)])
def test_a_quadrotor_is_trimmed_although_some_rates_have_no_drift(mass, upright):
    tilt = "(a + pi)" if upright else "(a)"
    problem = kpi.Problem(
        states=["vx", "vz", "a", "r"],
        controls=["left", "right"],
        dynamics={
            "vx": f"-(left + right)*sin{tilt}/{mass}",
            "vz": f"(left + right)*cos{tilt}/{mass} - 9.81",
            "a": "r",
            "r": f"20*(left - 2*right)/{mass}",
        },
        cost={"state": 1, "control": 1},
        region=[-4, 4],
        equilibrium={"a": upright},
    )
    trim = [problem.equilibrium[name] for name in problem.controls]
    assert trim == pytest.approx(9.81 * mass * np.array([2, 1]) / 3, rel=1e-9)


def test_a_function_with_a_table_that_ends_with_the_region():
    flow = interp1d([0, 0.5, 1.5, 2], [0, 0.35, 0.65, 0.7])
    keys = {"states": ["h"], "controls": ["u"], "cost": {"state": 1, "control": 1}}
    problem = kpi.Problem.from_functions(
        lambda x, u: [u[0] - flow(x[0])], **keys, region=[0, 2], equilibrium={"h": 1}
    )
    assert np.isnan(problem.dynamics([2.1], [0])).all()
    assert problem.dynamics([2], [0]) == pytest.approx([-0.7])


def test_coupled_limits_give_the_minimum_of_the_quadratic_program():
    from scipy.optimize import lsq_linear

    rng = np.random.default_rng(1)
    for _ in range(5):
        root = rng.standard_normal((4, 4))
        game = scalar(
            controls=list("abcd"),
            dynamics={"x": "a + b + c + d"},
            cost={"state": 1, "control": root.T @ root},
            limits={"a": [-1, 1], "b": [-0.5, None], "c": [-2, 0.1]},
        )._model.game
        targets = 2 * rng.standard_normal((30, 4))
        bounds = game.low, game.high
        best = [lsq_linear(root, root @ target, bounds, "bvls", 1e-14).x for target in targets]
        assert game.players[0].nearest(targets) == pytest.approx(np.array(best), abs=1e-7)
