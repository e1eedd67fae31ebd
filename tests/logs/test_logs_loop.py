"""From a rig's logs to a controller, which is then run on the plant that made them."""

from dataclasses import replace

import numpy as np
import pytest
from pendulum_logs import Learned, log, problem

import kpi
from benchmarks import rigs
from kpi.problem.problem import model_of, problem_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"basis": {"degree": 2}}
FIERCE = {"cost": {"state": [10, 1], "control": 0.001}}


def checks(solution):
    return [finding.check for finding in kpi.evaluate(solution, starts=20).findings]


def test_whatever_is_verified_settles_the_true_plant():
    outcomes = [rigs.outcome(seed) for seed in range(5)]
    assert "falsely verified" not in outcomes and outcomes.count("verified") >= 3


def test_a_controller_that_ignores_the_delay_would_be_caught(tmp_path):
    rig = replace(rigs.draw(0), delay=5, lag=0, weight=1e-3, rate_logged=True, unit_told=True)
    aware = kpi.solve(rig.problem(tmp_path, 0), **QUICK)
    assert rig.settles(aware, 0)
    assert not rig.settles(kpi.solve(aware.problem.replace(delay=0), **QUICK), 0)


@pytest.mark.parametrize(("delay", "allowed"), [(0, [0, 0.03]), (15, [0, 0.15])])
def test_the_controller_must_bear_every_delay_that_the_logs_allow(tmp_path, delay, allowed):
    model = Learned(problem(tmp_path, log(delay=delay), FIERCE))
    record = model.record | {"refits": model.record["refits"][:1]}

    def solved(**changes):
        return kpi.solve(
            problem_of(model_of(model.problem).with_learned(record | changes)), **QUICK
        )

    assert checks(solved()) == [] and checks(solved(delays=allowed)) == ["delay"]


def test_a_controller_that_must_run_faster_than_the_log_says_so(tmp_path):
    solution = kpi.solve(problem(tmp_path, log(step=0.05, rows=100), FIERCE), **QUICK)
    assert any("must run faster" in note for note in kpi.evaluate(solution, starts=20).notes)


def test_the_least_gamma_is_right_only_in_the_right_unit_of_time(tmp_path):
    frame = log().assign(time=lambda frame: frame["time"] * 1000)
    game = {"disturbances": ["push"], "dynamics": {"angle": "rate", "rate": "push"}, "gamma": 0.1}
    with pytest.raises(kpi.SolveError, match="most likely in milliseconds"):
        kpi.solve(problem(tmp_path, frame, game))
    with pytest.raises(kpi.SolveError, match=r"least gamma for it is 0\.(4999|5000)"):
        kpi.solve(problem(tmp_path, frame, game, time_unit="ms"))


def test_what_the_logs_showed_of_the_rig_is_saved(tmp_path):
    solution = kpi.solve(problem(tmp_path, log(delay=2).drop(columns="rate")), **QUICK)
    solution.save(tmp_path / "solution.json")
    (tmp_path / "log.csv").unlink()
    controllers = solution.controller(), kpi.Solution.load(tmp_path / "solution.json").controller()
    for angle in np.linspace(3, 3.1, 5):
        np.testing.assert_array_equal(*(controller.step([angle]) for controller in controllers))
