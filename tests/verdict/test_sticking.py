"""Dry friction, against closed forms."""

import re

import numpy as np
import pytest
from support import scalar

import kpi
from kpi.numerics.function import Function
from kpi.numerics.loop import Loop, Pace

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PACE = Pace(slow=1, fast=1, stiff=False, horizon=100, rounds=3000)


def block(rate, **keys):
    usual = {"cost": {"state": [4, 1], "control": 1}, "region": [-2, 2]}
    return kpi.Problem(
        states=["x", "v"], controls=["u"], dynamics={"x": "v", "v": rate}, **usual | keys
    )


def coasting(problem, start):
    game = problem._model.game
    idle = Function.of(lambda z: 0 * z, game.n)
    flow = Loop(game, idle, true=True).rollout(game.frame.to_scaled(np.array([start])), PACE).flow
    return game.frame.to_user(flow.values[0, : game.n]), flow.rounds[0]


def test_a_block_on_a_spring_loses_twice_the_friction_a_swing_and_sticks():
    end, rounds = coasting(block("-x - 0.2*sign(v) + u"), [1.75, 0])
    assert end == pytest.approx([1.75 - 4 * 0.4, 0], abs=1e-3)
    assert rounds < 1000


def test_two_contacts_stick_together():
    """A block on a block: they first slide until they share a speed, and then stop as one."""
    problem = kpi.Problem(
        states=["x", "v", "top"],
        controls=["u"],
        dynamics={"x": "v", "v": "u - 0.5*sign(v) + sign(top - v)", "top": "-sign(top - v)"},
        cost={"state": 1, "control": 1},
        region=[-4, 4],
    )
    # They meet at time 2/3 and speed 4/3, and then slow down at the rate 1/4.
    assert coasting(problem, [0, 1, 2])[0] == pytest.approx([7 / 9 + 32 / 9, 0, 0], abs=3e-3)


@pytest.mark.parametrize("term", ["-sign(v)*v^2", "-sign(x)", "0.1*sign(v)"])
def test_a_sign_that_cannot_hold_the_plant_is_no_friction(term):
    assert block(f"{term} + u")._model.game.friction is None


def test_the_band_is_where_the_control_is_weaker_than_the_friction():
    solution = kpi.solve(block("-0.5*sign(v) + u"), solver="series", basis={"degree": 2})
    report = kpi.evaluate(solution, starts=40)
    assert report.metrics["settled_share"] == 1
    note = next(note for note in report.notes if "Dry friction" in note)
    band = [*map(float, re.search(r"x in \[(.*?), (.*?)\]", note).groups())]
    assert band == pytest.approx([-0.25, 0.25], rel=5e-3)  # Riccati's gain on x is 2
    assert report.metrics["sticking_band"] == pytest.approx(0.125, rel=5e-3)


def test_a_plant_that_sticks_far_off_is_denied_with_the_cause():
    problem = block("-3*sign(v) + u")
    report = kpi.evaluate(kpi.solve(problem, solver="series", basis={"degree": 2}), starts=40)
    assert any("Dry friction holds it there" in finding for finding in report.findings)


def test_no_gain_holds_for_a_plant_that_sticks():
    problem = block("-0.5*sign(v) + u + w", disturbances=["w"], gamma=5)
    report = kpi.evaluate(kpi.solve(problem, solver="series", basis={"degree": 2}), starts=20)
    assert any("No gain holds" in finding for finding in report.findings)


def test_friction_that_slides_at_rest_leaves_the_linear_design_alone():
    problem = scalar(dynamics={"x": "-x - sign(x) + u"}, equilibrium={"x": 1}, region=[-1, 2])
    solution = kpi.solve(problem, solver="series", basis={"degree": 2})
    assert solution.control([1.1]) == pytest.approx([2 - 0.1 * (2**0.5 - 1)])
    assert kpi.evaluate(solution, starts=20).metrics["sticking_band"] == 0
