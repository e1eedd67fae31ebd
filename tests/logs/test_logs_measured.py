"""Logs of real rigs, which are not part of this project.

The pendulum was measured by the DFKI RIC Underactuated Robotics Lab and the rotary one by the DECAR
group. The stage is the EMPS benchmark, and the heater is APMonitor's temperature control lab.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from pendulum_logs import Learned
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import kpi

DATA = Path(__file__).parents[3] / "shared" / "data"
RIG = DATA / "pendulum_rig"
# a, b and c of velocity' = a sin(position) + b velocity + c torque, from an independent fit
FITS = {"ilqr.csv": (-20.5, -0.21, 5.3), "direct_collocation.csv": (-20.5, -0.01, 5.0)}

pytestmark = [
    pytest.mark.skipif(not RIG.is_dir(), reason="the measured logs are not part of this project"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


@pytest.fixture(scope="module", params=FITS)
def solved(request):
    problem = kpi.Problem(
        states=["position", "velocity"],
        controls=["torque"],
        disturbances=["push"],
        data={
            "files": [RIG / request.param],
            "drift_terms": ["sin(position)", "velocity"],
            "gain_terms": [1],
        },
        dynamics={"velocity": "push"},
        equilibrium={"position": "pi"},
        cost={"state": [10, 1], "control": 1},
        gamma=1,
        region={"position": [2.3, 4.0], "velocity": [-3, 3]},
    )
    return request.param, kpi.solve(problem)


def test_the_coefficients(solved):
    name, solution = solved
    x, u = [[np.pi / 2, 0], [0, 1], [0, 0]], [[0], [0], [1]]
    a, b, c = solution.problem.dynamics(x, u)[:, 1]
    assert a == pytest.approx(FITS[name][0], rel=0.02)
    assert b == pytest.approx(FITS[name][1], abs=0.03)
    assert c == pytest.approx(FITS[name][2], rel=0.06)


def test_the_controller_balances_the_model_of_the_other_log(solved):
    name, solution = solved
    ((a, b, c),) = (fit for other, fit in FITS.items() if other != name)
    A, inputs = np.array([[0, 1], [-a, b]]), np.array([[0, 0], [c, 1]])
    gain = c * solve_continuous_are(A, inputs, np.diag([10, 1]), np.diag([1, -1]))[1]

    def cost(control, start):
        def rate(t, y):
            u = control(y[:2])
            running = 10 * (y[0] - np.pi) ** 2 + y[1] ** 2 + u**2
            return [y[1], a * np.sin(y[0]) + b * y[1] + c * u, running]

        end = solve_ivp(rate, [0, 5], [*start, 0], rtol=1e-6, atol=1e-8).y[:, -1]
        np.testing.assert_allclose(end[:2], [np.pi, 0], atol=1e-3)
        return end[2]

    for start in [(2.3, -3), (2.3, 3), (4, -3), (4, 3), (2.8, 0)]:
        linear = cost(lambda x: -gain @ (x - [np.pi, 0]), start)
        assert cost(lambda x: solution.control(x)[0], start) <= 1.05 * linear


def measured(name, keys=None, **data):
    path = DATA / name
    data = yaml.safe_load(path.read_text())["data"] | data
    return kpi.Problem.from_file(path).replace(data=data, **keys or {})


def test_the_pushes_are_named_and_the_rest_fits():
    whole = Learned(measured("pendulum_rig/pushed.yaml"))
    assert "fit" in whole.checks and "misses 51%" in whole.notes
    assert whole.record["held_back_fit"]["velocity"] == pytest.approx(1 - 0.51**2, abs=0.03)
    pushes = yaml.safe_load(re.search(r"data.leave_out: (\[.*\])", whole.notes)[1])
    np.testing.assert_allclose(pushes, [[18, 18.25], [22, 22.25]], atol=0.1)
    rest = Learned(measured("pendulum_rig/pushed.yaml", leave_out=pushes))
    # The first 9 s hold no push, and give -19.5 and 4.07.
    np.testing.assert_allclose(rest.coefficients[[0, 2]], [-19.5, 4.07], rtol=0.12)
    assert not rest.checks and rest.record["held_back_fit"]["velocity"] > 0.96


def test_the_stage_has_its_published_friction_and_no_spring():
    model = Learned(measured("positioning_stage/problem.yaml"))
    rates = model.problem.dynamics([[0, 0.5], [0, -0.5], [0, 0.5]], [[0], [0], [1]])
    published = 0.270 + np.array([-2.81, 2.81, 0.19])
    np.testing.assert_allclose(rates, np.c_[[0.5, -0.5, 0.5], published], atol=0.05)
    assert not model.checks
    cubic = Learned(measured("positioning_stage/problem.yaml", drift_terms={"degree": 3}))
    assert cubic.checks == ["terms"] and "dry friction" in cubic.notes


def test_the_heater_s_lag_is_named_and_can_be_modelled():
    named = Learned(measured("heater/problem.yaml"))
    assert named.checks == ["lag"] and "^" not in named.notes
    lag = named.record["lag"]
    keys = {
        "states": ["T1", "T2", "a", "b"],
        "dynamics": {"a": f"(Q1 - a)/{lag}", "b": f"(Q2 - b)/{lag}"},
        "cost": {"state": [1, 1, 0, 0], "control": 0.01},
        "region": {"T1": [34, 44], "T2": [27, 34], "a": [0, 100], "b": [0, 100]},
        "equilibrium": {"T1": 40, "T2": 32},
    }
    with pytest.raises(kpi.InputError, match="come nearest to rest at") as error:
        Learned(measured("heater/problem.yaml", keys, gain_terms=[]))
    keys["equilibrium"] |= yaml.safe_load(re.search(r"rest at (\{.*\})", str(error.value))[1])
    model = Learned(measured("heater/problem.yaml", keys, gain_terms=[]))
    assert not model.checks and model.record["held_back_fit"]["T1"] > 0.98


def test_the_rotary_pendulum_is_one_trajectory_with_or_without_rates(tmp_path):
    alone = Learned(measured("rotary_pendulum/problem.yaml"))
    assert alone.rig["outputs"] == ["theta", "alpha"] and not alone.checks
    assert alone.rig["noise"]["alpha"] == pytest.approx(2 * np.pi / 2048 / np.sqrt(12), rel=0.05)
    log = pd.read_csv(DATA / "rotary_pendulum" / "log.csv", skipinitialspace=True)
    log[["dtheta", "dalpha"]] = np.gradient(log[["theta", "alpha"]], log["t"], axis=0)
    log.to_csv(tmp_path / "log.csv")
    both = Learned(measured("rotary_pendulum/problem.yaml", files=[tmp_path / "log.csv"]))
    assert alone.record["trajectories"] == both.record["trajectories"] == 1
    effects = (model.problem.dynamics([0, 0.05, 0, 0], [1]) for model in (alone, both))
    np.testing.assert_allclose(*effects, rtol=0.1)


def test_the_rotary_pendulum_is_verified_on_its_two_encoders():
    solution = kpi.solve(measured("rotary_pendulum/problem.yaml"))
    assert kpi.evaluate(solution, starts=20).verified
    assert solution.controller().step([0.1, 0]).shape == (1,)
