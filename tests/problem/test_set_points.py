import math

import pytest
from scipy.optimize import brentq
from support import pendulum, scalar

import kpi
from kpi.pipeline import solve_quietly
from kpi.problem.problem import model_of

BOOST = {
    "states": ["i", "v"],
    "controls": ["d"],
    "dynamics": {"i": "(12 - (1 - d)*v)/100e-6", "v": "((1 - d)*i - v/10)/220e-6"},
    "equilibrium": {"v": 24},
    "limits": [0, 1],
    "region": {"i": [0, 10], "v": [0, 30]},
}
REACTOR = {
    "states": ["c", "T"],
    "definitions": {"r": "7.2e10*exp(-8750/T)*c"},
    "dynamics": {"c": "1 - c - r", "T": "350 - T + (5e4*r + 500*(u - T))/239"},
    "region": {"c": [0.1, 1], "T": [315, 380]},
}


def test_what_the_set_point_leaves_out_is_solved_for_noted_and_saved(tmp_path):
    problem = scalar(**BOOST)
    assert problem.equilibrium == pytest.approx({"i": 4.8, "v": 24, "d": 0.5}, rel=1e-12)
    assert problem.equilibrium["v"] == 24
    solution = solve_quietly(model_of(problem), {"solver": "series"})
    solution.save(tmp_path / "solution.json")
    assert (
        "solved for: {i: 4.8, v: 24, d: 0.5}"
        in kpi.Solution.load(tmp_path / "solution.json").notes[0]
    )


def test_a_state_that_can_be_anything_stays_at_zero():
    dynamics = {"x": "v - 2", "v": "i - v^2", "i": "u - i"}
    problem = scalar(states=["x", "v", "i"], dynamics=dynamics, region=[-5, 5])
    assert problem.equilibrium == pytest.approx({"x": 0, "v": 2, "i": 4, "u": 4}, abs=1e-12)


def test_a_rounded_point_is_moved_with_a_note_and_a_wrong_one_is_not():
    problem = scalar(**REACTOR, equilibrium={"c": 0.5, "T": 350, "u": 300})
    c, T, u = problem.equilibrium.values()
    assert problem.dynamics([c, T], [u]) == pytest.approx([0, 0], abs=1e-10)
    assert [c, T, u] == pytest.approx([0.5, 350, 300], rel=1e-4)
    assert "cannot quite rest at {c: 0.5, T: 350, u: 300}" in model_of(problem).notes[0]
    with pytest.raises(kpi.InputError, match=r"not an equilibrium.*It can rest at"):
        scalar(**REACTOR, equilibrium={"c": 0.7, "T": 350, "u": 300})


def test_several_rest_points_are_listed():
    def heat(T):
        k = 7.2e10 * math.exp(-8750 / T)
        return 350 - T + (5e4 * k / (1 + k) + 500 * (300 - T)) / 239

    with pytest.raises(kpi.InputError, match=r"3 rest points.*Which is meant") as error:
        scalar(**REACTOR, equilibrium={"u": 300})
    for ends in (315, 340), (340, 360), (360, 380):
        assert f"T: {brentq(heat, *ends):.9g}" in str(error.value)


def test_a_set_point_beyond_the_limits_is_not_moved_to_them():
    with pytest.raises(kpi.InputError, match=r"limits: d must be -0.0084"):
        scalar(**BOOST | {"equilibrium": {"v": 11.9}})
    with pytest.raises(kpi.InputError, match=r"limits: torque must be 5.87"):
        pendulum(limits=[-5.86, 5.86])


@pytest.mark.parametrize(
    ("rate", "limits", "trim"),
    [
        ("sin(u) - 0.5", None, math.pi / 6),
        ("1e-6*u^2/(2 + x)^2 - 9", None, 6000),
        ("u^2 - 9", [-5, 0], -3),
        ("log(u) + 4", [0, None], math.exp(-4)),
    ],
)
def test_a_control_that_is_not_affine_is_trimmed_least_and_within_its_limits(rate, limits, trim):
    problem = scalar(dynamics={"x": rate}, limits=limits)
    assert problem.equilibrium == pytest.approx({"x": 0, "u": trim}, rel=1e-10)


def test_spare_controls_share_a_trim_that_the_limits_allow():
    keys = {"controls": ["u", "v"], "dynamics": {"x": "u + v - 3"}}
    _, u, v = scalar(**keys, limits={"u": [-1, 1], "v": [-3, 3]}).equilibrium.values()
    assert u + v == pytest.approx(3) and abs(u) <= 1 and abs(v) <= 3
