import runpy
from math import pi

import numpy as np
import pytest
from support import pendulum

import kpi
from kpi.solution.solution import answer_of

WRAPPING = {"angles": "angle", "cost": {"state": "2*(1 - cos(angle - 2.5)) + rate^2", "control": 1}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"angles": ["angel"]}, "angles: unknown name 'angel'. Did you mean 'angle'"),
        ({"cost": {"state": 1, "control": 1}}, r"cost.state: not periodic.*cos\(angle - 2.5\)"),
        ({"dynamics": {"angle": "rate", "rate": "sin(angle/2) + torque"}}, "dynamics.rate: not pe"),
        ({"dynamics": {"angle": "rate", "rate": "angle*torque"}}, "dynamics.rate: not periodic"),
    ],
)
def test_what_tells_one_turn_from_the_next_is_refused(changes, words):
    with pytest.raises(kpi.InputError, match=words):
        pendulum(**WRAPPING | changes)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_value_the_controller_its_export_and_settling_wrap(tmp_path):
    solution = kpi.solve(pendulum(**WRAPPING), basis={"degree": 4}, sampling="region")
    solution.save(tmp_path / "solution.json")
    solution = kpi.Solution.load(tmp_path / "solution.json")
    kpi.export(solution, tmp_path / "controller.py")
    exported = runpy.run_path(str(tmp_path / "controller.py"))["control"]
    x = np.array([2.9, 0.4])
    for turns in -3, 1, 40:
        turned = x + np.array([2 * pi * turns, 0])
        assert solution.value(turned) == pytest.approx(solution.value(x))
        assert solution.control(turned) == pytest.approx(solution.control(x))
        assert exported(turned) == pytest.approx(solution.control(x))
    loop = answer_of(solution).loop()
    z = loop.game.frame.to_scaled(np.array([x, turned]))
    cost = loop.rollout(z, loop.pace(z[:1])).cost
    assert cost == pytest.approx([solution.value(x)] * 2, rel=1e-2)
