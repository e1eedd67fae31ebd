"""Limits on states, against the double integrator's known braking distance."""

import shutil

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kpi
from benchmarks.gallery import c_error
from benchmarks.reference import load
from kpi.numerics.loop import Loop, linear_loop
from kpi.numerics.riccati import linear_design
from kpi.verdict.limits import breaches, judge_limits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MASS = {
    "states": ["x", "v"],
    "controls": ["u"],
    "dynamics": {"x": "v", "v": "u"},
    "cost": {"state": [1, 0], "control": 30},
    "limits": {"u": [-2, 2], "x": [-1, 1]},
    "region": {"x": [-1, 1], "v": [-2, 2]},
}
STARTS = np.random.default_rng(0).uniform(-1, 1, (150, 2))


def judged(loop_of, **changes):
    model = kpi.Problem(**MASS | changes)._model
    loop = loop_of(model.game, linear_design(model.game))
    z = np.pad(STARTS, [(0, 0), (0, model.game.n - 2)])
    return judge_limits(model, loop, z, loop.pace(z), np.random.default_rng(0))


def guarded(game, design):
    return Loop(game, design.slope, true=True)


@pytest.mark.parametrize("loop_of", [guarded, linear_loop])
def test_the_hopeless_starts_are_those_that_full_braking_cannot_stop(loop_of):
    outcome, hopeless = judged(loop_of)
    x, v = (STARTS * [1, 2]).T
    assert (hopeless == (np.abs(x + v * np.abs(v) / 4) > 1)).all()
    assert f"From {hopeless.sum()} of 150 starts no input" in outcome.notes[0]
    # The linear design has no guard, and breaks limits that it could have kept.
    assert [check for check, *_ in outcome.failures] == ["limits"] * (loop_of is linear_loop)


@pytest.mark.parametrize(
    "changes",
    [
        {"limits": {"x": [-1.02, 1.02]}},
        {"limits": {"u": [-2, 2], "x": [-2.1, 2.1], "v": [-2, 2]}},
        {"dynamics": {"x": "v", "v": "tan(u)"}, "limits": {"u": [-1.2, 1.2], "v": [-2, 2]}},
        {
            "states": ["x", "v", "a"],
            "dynamics": {"x": "v", "v": "a", "a": "8*(u - a)"},
            "cost": {"state": [1, 0, 0], "control": 30},
            "limits": {"u": [-2, 2], "x": [-2.4, 2.4]},
            "region": {"x": [-1, 1], "v": [-2, 2], "a": [-1, 1]},
        },
        {
            "controls": ["u", "brake"],
            "dynamics": {"x": "v + 0.1*brake", "v": "u + brake"},
            "cost": {"state": [99, 0], "control": [1, 9]},
            "limits": {"u": [-9, 9], "brake": [-1, 1], "v": [-2, 2]},
        },
    ],
    ids=["unlimited force", "position and speed", "not affine", "a lag", "two controls"],
)
def test_the_guard_keeps_what_can_be_kept(changes):
    assert judged(guarded, **changes)[0].metrics["kept_share"] == 1


def test_a_peak_between_two_steps_is_seen():
    game = kpi.Problem(**MASS | {"limits": {"x": [-1, 1]}})._model.game
    loop = linear_loop(game, linear_design(game))
    start, K = np.array([0.63, 0.5]), linear_design(game).K[0] / [1, 2]
    path = solve_ivp(lambda t, x: [x[1], K @ x], (0, 5), start, max_step=2e-3)
    seen = breaches(loop, start[None] / [1, 2], loop.pace(STARTS))
    assert 1 + seen.depth[0] == pytest.approx(path.y[0].max(), abs=2e-5)


def test_the_speed_limit_is_kept_at_nearly_the_least_cost(tmp_path):
    kpi.solve(load("speed_limit"), solver="series").save(tmp_path / "solution.json")
    solution = kpi.Solution.load(tmp_path / "solution.json")

    def rate(t, y):
        u = solution.control(y[:2])[0]
        return [y[1], u, y[0] ** 2 + 0.1 * (y[1] ** 2 + u**2)]

    path = solve_ivp(rate, (0, 15), [5, 0.9, 0], rtol=1e-7, atol=1e-9)
    assert -1 <= path.y[1].min() < -0.999
    assert path.y[2, -1] == pytest.approx(66.444, rel=1e-3)
    report = kpi.evaluate(solution, starts=50)
    assert report.verified
    assert report.metrics["kept_share"] == 1 > report.metrics["linear_settled_share"]
    if shutil.which("cc"):
        assert c_error(solution) < 1e-9


def test_a_held_input_keeps_the_limit_between_samples():
    solution = kpi.solve(load("speed_limit").replace(sample_time=0.2), solver="series")
    controller, x, speeds = solution.controller(), np.array([5, 0.9]), []
    for _ in range(60):
        u = controller.step(x)[0]
        x = x + 0.2 * np.array([x[1] + 0.1 * u, u])
        speeds.append(x[1])
    assert -1 <= min(speeds) < -0.99


def test_hopeless_starts_do_not_deny_the_verdict():
    report = kpi.evaluate(kpi.solve(kpi.Problem(**MASS), solver="series"), starts=60)
    assert "limits" not in [finding.check for finding in report.findings]
    assert report.metrics["kept_share"] == report.metrics["keepable_share"] < 1
    assert report.metrics["settled_share"] == 1


def test_a_game_says_that_its_limits_were_checked_with_no_disturbance():
    game = {"disturbances": ["w"], "dynamics": {"x": "v", "v": "u + w"}, "gamma": 50}
    report = kpi.evaluate(kpi.solve(kpi.Problem(**MASS | game), solver="series"), starts=20)
    assert "were checked with no disturbance" in " ".join(report.notes)
