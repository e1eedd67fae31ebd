"""Features together, on the pendulum of `benchmarks.pairs`, which runs every pair of them."""

import numpy as np
import pytest
from scipy.integrate import odeint
from support import SCALAR, scalar

import kpi
from benchmarks.pairs import attempt

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WRITTEN = "definitions mass angles vectors starts set_point limits"
SERIES = {"solver": "series", "basis": {"degree": 2}}


@pytest.mark.parametrize(
    ("features", "outcome"),
    [
        (f"{WRITTEN} game state_limits delay outputs", "verified"),
        (f"{WRITTEN} game logs", "verified"),
        (f"{WRITTEN} friction state_limits", "verified"),
        ("angles starts set_point limits non_affine joint_cost", "verified"),
        ("mass angles vectors coupled game state_limits", "verified"),
        ("definitions mass angles vectors starts limits uncertainty outputs", "verified"),
        ("function angles starts set_point limits state_limits game delay", "verified"),
        ("untraced angles set_point limits", "verified"),
        ("set_point uncertainty", "no integral action"),
        ("state_limits uncertainty", "pass a limit on a state"),
        ("friction untraced", "not recognised in a function that cannot be traced"),
        ("friction game", "No gain holds, because of dry friction"),
        ("function uncertainty", "refused: uncertainty: a plant given as a function"),
        ("function logs", "refused: data: a plant given as a function"),
    ],
)
def test_features_work_together_or_say_why_not(features, outcome):
    assert outcome in attempt(features.split())


@pytest.mark.parametrize(
    ("features", "withheld", "noticed"),
    [
        ("joint_cost sample_time", "joint_cost", "off Riccati's"),
        ("delay outputs", "delay", "off Riccati's"),
        ("state_limits angles", "state_limits", "the speed reaches"),
        ("uncertainty limits", "uncertainty", "the range was not tried"),
    ],
)
def test_the_benchmark_notices_a_key_that_is_ignored(features, withheld, noticed):
    with pytest.raises(AssertionError, match=noticed):
        attempt(features.split(), withheld=withheld)


def logged(folder, rate, low=-1.0, high=1.0):
    rng, rows = np.random.default_rng(0), []
    for trial, x in enumerate(rng.uniform(-1, 1, 6)):
        for step, u in enumerate(np.repeat(rng.uniform(low, high, 10), 8)):
            rows.append([trial, 0.05 * step, x + rng.normal(0, 2e-3), u])
            x = odeint(lambda x, _, u: rate(x, u), x, [0, 0.05], (u,))[-1, 0]
    np.savetxt(folder / "log.csv", rows, delimiter=",", header="trial,time,x,u", comments="")
    terms = {"drift_terms": [1, "x"], "gain_terms": [1]}
    return {"files": [str(folder / "log.csv")], "episode": "trial"} | terms


def test_logs_add_to_the_whole_of_an_input_that_is_not_affine(tmp_path):
    data = logged(tmp_path, lambda x, u: u**2 - x, 0, 1.5)
    keys = {"equilibrium": {"x": 0.5}, "region": [0.2, 0.8], "limits": [0, 2]}
    learned = kpi.solve(scalar(dynamics={"x": "u^2"}, data=data, **keys), **SERIES).problem
    x, u = np.array([[0.2], [0.8], [0.5]]), np.array([[0], [0.7], [1.5]])
    assert learned.dynamics(x, u) == pytest.approx(u**2 - x, abs=0.005)
    assert learned.equilibrium["u"] == pytest.approx(0.5**0.5, abs=0.005)


def test_a_joint_cost_keeps_its_trim_where_the_logs_miss_it_a_little(tmp_path):
    keys = {"dynamics": {}, "data": logged(tmp_path, lambda x, u: u - x + 0.004)}
    solution = kpi.solve(scalar(**keys, cost="x^2 + x*u + u^2"), **SERIES)
    assert solution.problem.equilibrium == pytest.approx({"x": 0, "u": 0})
    assert "That was subtracted" in solution.notes[0]
    with pytest.raises(kpi.InputError, match="give under 'equilibrium' each control"):
        scalar(**keys, cost="(x - 0.2)^2 + (u - 0.2)^2", equilibrium={"x": 0.2})


def test_a_range_may_move_the_trim_that_a_cost_is_written_about():
    keys = {"parameters": {"a": 1}, "dynamics": {"x": "u - a*x"}, "equilibrium": {"x": 0.2}}
    problem = scalar(**keys, cost="(x - 0.2)^2 + (u - 0.2)^2", uncertainty={"a": [0.998, 1.002]})
    assert kpi.evaluate(kpi.solve(problem, **SERIES), starts=20).verified


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"dynamics": {"x": "u + 0.1*sign(u) - x"}}, "jumps as u passes its trim"),
        ({"definitions": {"unused": "a*x"}}, "do not use this parameter"),
        ({"data": {"files": ["log.csv"], "gain_terms": ["a"]}}, "does not vary with it"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keys, reason):
    with pytest.raises(kpi.InputError, match=reason):
        scalar(parameters={"a": 1}, uncertainty={"a": [0.5, 2]}, **keys)


def test_a_parameter_counts_as_used_through_others():
    keys = {"parameters": {"µ": 1, "b": "2*μ²"}, "definitions": {"push": "b*u"}}
    problem = scalar(**keys, dynamics=["x' = push*abs(u) + u"], uncertainty={"µ": [0.5, 2]})
    assert problem.dynamics([0], [1]) == pytest.approx([3])


def test_logs_cannot_be_added_to_a_function_afterwards():
    keys = {key: value for key, value in SCALAR.items() if key != "dynamics"}
    with pytest.raises(kpi.InputError, match="cannot be learned"):
        kpi.Problem.from_functions(lambda x, u: u, **keys).replace(data={"files": ["log.csv"]})
