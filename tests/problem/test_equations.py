"""Definitions, and equations with a mass matrix."""

import numpy as np
import pytest
from support import scalar

import kpi
from kpi.numerics.structure import digest
from kpi.problem.problem import model_of

PAIR = {"states": ["x", "y"]}


def chain(n):
    """Point masses on unit links, with angles from upright, and the matrix of their masses."""
    links = range(n)
    mass = n - np.maximum.outer(links, links)
    definitions = {f"M{i}{j}": f"{mass[i, j]}*cos(q{i} - q{j})" for i in links for j in links}
    for i in links:
        turning = " + ".join(f"{mass[i, j]}*sin(q{i} - q{j})*w{j}^2" for j in links)
        definitions[f"h{i}"] = f"{turning} - {mass[i, i]}*9.8*sin(q{i})"
    laws = [" + ".join(f"M{i}{j}*w{j}'" for j in links) + f" + h{i} = t{i}" for i in links]
    problem = scalar(
        states=[f"{letter}{i}" for letter in "qw" for i in links],
        controls=[f"t{i}" for i in links],
        definitions=definitions,
        dynamics=[*laws[::-1], *(f"q{i}' = w{i}" for i in links)],
    )
    return problem, mass


def test_a_chain_of_six_links_moves_as_lagrange_says_and_stays_small():
    problem, mass = chain(6)
    for q, w, torque in np.random.default_rng(0).uniform(-4, 4, (20, 3, 6)):
        gaps = q[:, None] - q
        force = torque + 9.8 * np.diag(mass) * np.sin(q) - mass * np.sin(gaps) @ w**2
        expected = np.r_[w, np.linalg.solve(mass * np.cos(gaps), force)]
        assert problem.dynamics(np.r_[q, w], torque) == pytest.approx(expected, rel=1e-10)
    assert len(model_of(problem).known_plant.rate.nodes) < 1000


def test_a_rotation_is_solved_although_each_entry_passes_through_zero():
    equations = ["cos(x)*x' + sin(x)*y′ = u", "-sin(x)*x' + cos(x)*y' = -y"]
    problem = scalar(**PAIR, dynamics=equations)
    for x in np.pi / 2 * np.arange(-4, 5):
        expected = [2 * np.cos(x) + 3 * np.sin(x), 2 * np.sin(x) - 3 * np.cos(x)]
        assert problem.dynamics([x, 3], [2]) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_definitions_that_double_up_are_not_written_out():
    definitions = {f"d{k + 1}": f"(sin(d{k}) + tanh(d{k}))/2" for k in range(60)} | {"d0": "x"}
    problem = scalar(definitions=definitions, dynamics={"x": "(2 + d60)*u"})
    value = 0.5
    for _ in range(60):
        value = (np.sin(value) + np.tanh(value)) / 2
    assert problem.dynamics([0.5], [1]) == pytest.approx([2 + value])
    assert "g(x)" in str(kpi.solve(problem, solver="series", basis={"degree": 2}))


def test_definitions_serve_the_cost_and_the_basis_and_are_saved(tmp_path):
    problem = scalar(
        definitions={"energy": "x^2", "push": "u - x"},
        dynamics=["2*x' = 2*push"],
        cost={"state": "energy", "control": 1},
    )
    kpi.solve(problem, basis=["energy"], sampling="region").save(tmp_path / "solution.json")
    solution = kpi.Solution.load(tmp_path / "solution.json")
    assert solution.coefficients == pytest.approx({"energy": 2**0.5 - 1})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dynamics": ["x' = u"]}, "the state 'y' has no equation"),
        ({"dynamics": ["x' + y' = u"]}, "1 equation.* for the 2 rate.* x', y'.*missing"),
        ({"dynamics": ["x' = u", "y' = x", "y' = u"]}, "y', in equation 2, equation 3.*surplus"),
        ({"dynamics": ["x' + y' = u", "2*x' + 2*y' = x"]}, "singular everywhere.*equation 1, eq"),
        ({"dynamics": ["x' = u", "(x - 0.5)*y' = x"]}, "singular in the region, near x = 0.4|0.5"),
        ({"dynamics": ["x' = u", "x^2*y' = x"]}, "singular in the region, near x = 0,.*equation 2"),
        ({"dynamics": ["x' = u", "y'^2 = x"]}, "equation 2: is not linear"),
        ({"dynamics": ["x' = u", "y = x"]}, "equation 2: holds no primed state"),
        ({"dynamics": ["x' = u", "y' - x"]}, "equation 2: .* needs one = sign"),
        ({"dynamics": ["x' = u", "y' = z"]}, "equation 2: unknown name 'z'"),
        ({"dynamics": ["x'' + x' = u", "y' = x"]}, "equation 1: x'' cannot stand"),
        ({"dynamics": ["x' = u'", "y' = x"]}, "equation 1: u' cannot stand"),
        ({"dynamics": ["x' = u", {"y": "x"}]}, "dynamics: expected a rate for each state"),
        (
            {"definitions": {"a": "b + x", "b": "2*a"}},
            "definitions.a: is circular: a uses b uses a",
        ),
        ({"definitions": {"a": "a"}}, "a uses a"),
        ({"definitions": {"a": "zz"}}, "definitions.a: unknown name 'zz'"),
        ({"definitions": {"x": "y"}}, "definitions: 'x' is already declared"),
        ({"cost": {"state": "(x + u)^2", "control": 1}}, "cost.state: holds an input"),
        ({"cost": "x^2 + y^2"}, "cost: holds no control"),
        ({"cost": "x^2 + 3*x*u + u^2"}, "cost: the cost is negative"),
        ({"cost": "u^2 + w^2", "disturbances": "w", "gamma": 1}, "cost: holds a disturbance"),
        ({"limits": {"x": [0.5, 1]}}, "limits: x is 0 at the equilibrium"),
    ],
)
def test_bad_equations_name_the_place(changes, words):
    with pytest.raises(kpi.InputError, match=words):
        scalar(**PAIR | {"dynamics": {"x": "u", "y": "x"}} | changes)


@pytest.mark.parametrize(
    ("rate", "affine"),
    [
        ("cos(x)*u + v/(2 + x) - w", [1, 1, 1]),
        ("atan(u) + v + w", [0, 1, 1]),
        ("u + v*w", [1, 0, 0]),
        ("u + sign(v - 1) + 1 + max(w, 0)", [1, 0, 0]),
    ],
)
def test_each_input_is_known_to_be_affine_or_not(rate, affine):
    problem = scalar(controls=["u", "v"], disturbances="w", gamma=".inf", dynamics={"x": rate})
    assert model_of(problem).known_plant.affine.tolist() == affine


def test_a_cost_in_one_expression_is_split_where_it_can_be():
    plain, crossed = (model_of(scalar(cost=cost)) for cost in ("x^4 + 3*u^2", "(x + 2*u)^2 + x^2"))
    assert plain.separable and plain.control_weight.item() == 3
    weights = crossed.state_cost.weight, crossed.cross_weight, crossed.control_weight
    assert not crossed.separable and np.ravel(weights).tolist() == [2, 2, 4]


def test_drag_has_a_slope_at_rest_although_its_formula_is_zero_over_zero():
    problem = scalar(**PAIR, dynamics={"x": "u - x*sqrt(x^2 + y^2)", "y": "x - 2*y"})
    assert pytest.approx(np.array([[0, 0], [1, -2]])) == model_of(problem).game.linearisation.A


def test_spellings_of_one_plant_share_a_digest_and_other_plants_do_not():
    def key(rate, **keys):
        return digest(model_of(scalar(dynamics=rate, **keys)).known_plant.rate)

    same = {
        key({"x": "2*u - 2*x*sin(x)"}),
        key(["x' = -sin(x)*x*2 + u + u"]),
        key({"x": "2*push"}, definitions={"s": "sin(x)", "push": "u - s*x"}),
        key({"x": "k*(u - x*sin(x))"}, parameters={"k": 2}),
    }
    rates = "2*u + 2*x*sin(x)", "2*u - 2*x*cos(x)", "2*x - 2*u*sin(x)", "2*u - 2*x^2*sin(x)"
    assert len(same) == 1
    assert len(same | {key({"x": rate}) for rate in rates}) == 5
