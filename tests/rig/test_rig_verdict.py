"""The verdict on a rig, and the margins in every report."""

import numpy as np
import pytest
import scipy.linalg
from rigs import GAME, INTEGRATOR, PENDULUM, judged, solved

import kpi
from benchmarks.controllers import simulate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def checks(report):
    return [finding.check for finding in report.findings]


def test_the_margins_of_an_integrator_are_its_closed_forms(tmp_path):
    solution = solved(INTEGRATOR)
    report = judged(solution)
    found = report.metrics["longest_sample_time"], report.metrics["longest_delay"]
    assert found == pytest.approx(0.97 * np.array([2, np.pi / 2]) / 10, rel=0.01)
    for name in ("controller.c", "controller.py"):
        kpi.export(solution, tmp_path / name)
        for text in ((tmp_path / name).read_text(), str(report)):
            assert all(f"{margin:.4g}" in text for margin in found)


def test_the_margins_hold_where_the_gain_grows_away_from_rest():
    # The law is u = -x - x^3, so from x = 3 a hold diverges beyond 0.2, and not at 2 as near rest.
    keys = {"cost": {"state": "(x + x^3)^2", "control": 1}, "region": [-3, 3]}
    solution = solved(INTEGRATOR, 4, **keys)
    metrics = judged(solution).metrics
    assert 0.18 < metrics["longest_sample_time"] <= 0.2
    for share, settles in ((0.95, True), (1.2, False)):
        delay = share * metrics["longest_delay"]
        path = simulate(lambda x, u: [u[0], 0], solution.control, [3], delay / 20, 6, delay)
        assert (abs(path[-1, 0]) < 0.02) == settles


def test_the_delay_margin_counts_the_wait_for_the_first_input():
    # Beyond x = 1 the limited input cannot bring it back, and until it comes x grows as exp(t).
    keys = {"dynamics": {"x": "x + u"}, "limits": [-1, 1], "region": [-0.95, 0.95]}
    found = judged(solved(INTEGRATOR, **keys)).metrics["longest_delay"]
    assert 0.92 < found / -np.log(0.95) <= 1


def test_the_margins_of_a_rig_are_those_of_its_controller_unchanged():
    solution = solved(INTEGRATOR, sample_time=0.1, delay=0.15)
    metrics = judged(solution).metrics

    def size(h, delay):
        path = simulate(lambda x, u: [u[0], 0], solution.controller().step, [1], h, 1500 * h, delay)
        return np.abs(path[-30:, 0]).max()

    h, delay = metrics["longest_sample_time"], metrics["longest_delay"]
    assert size(h, 0.15) < 0.1 < 10 < size(1.1 * h, 0.15)
    assert size(0.1, delay) < 0.1 < 10 < size(0.1, 1.1 * delay)


def test_a_delay_that_loses_starts_is_not_verified():
    # Beyond x = 1 the limited input cannot bring it back, and in the delay x grows by exp(delay).
    keys = INTEGRATOR | {"dynamics": {"x": "x + u"}, "limits": [-1, 1], "region": [-0.8, 0.8]}
    assert judged(solved(keys, sample_time=0.05, delay=0.2)).verified
    report = judged(solved(keys, sample_time=0.05, delay=0.4))
    assert checks(report) == ["settles"]
    assert abs(report.findings[0].state["x"]) > np.exp(-0.4)
    assert report.metrics["settled_share"] == pytest.approx(np.exp(-0.4) / 0.8, abs=0.07)
    assert np.abs(report.responses[-1].states).max() > 1


def test_settled_suits_the_noise():
    solution = solved(INTEGRATOR, sample_time=0.05, noise=0.02)
    report, rng = judged(solution), np.random.default_rng(0)
    step, x, path = solution.controller().step, 0.0, []
    for noise in 0.02 * rng.normal(size=6000):
        path.append(x := x + 0.05 * step([x + noise])[0])
    assert report.verified
    assert report.metrics["noise_scatter"] == pytest.approx(np.std(path), rel=0.08)
    loud = solved(INTEGRATOR, dynamics={"x": "5*x + u"}, sample_time=0.05, noise=0.3)
    assert checks(judged(loud)) == ["noise"]


def test_an_output_that_misleads_far_from_rest_is_not_verified():
    keys = INTEGRATOR | {
        "dynamics": {"x": "x + u"},
        "sample_time": 0.05,
        "outputs": {"y": "sin(x)"},
    }
    assert judged(solved(keys)).verified
    assert checks(judged(solved(keys, region=[-5, 5]))) == ["settles"]


def test_a_game_s_gain_is_that_of_the_late_loop():
    solution = solved(GAME, sample_time=0.1, delay=0.3)
    report = judged(solution)
    # The response to an impulse in each tenth of a sample makes the operator from w to [x, u].
    fine = scipy.linalg.expm(0.01 * np.array([[0, 1, 0], [1, 0, 1], [0, 0, 0.0]]))[:2]
    responses = np.zeros((10, 1500, 3))
    for first in range(10):
        step, x, inputs = solution.controller().step, np.zeros(2), [0, 0, 0]
        for k in range(1500):
            inputs += [step(x)[0]] if k % 10 == 0 else []
            responses[first, k] = *x, inputs[-4]
            x = fine @ [*x, inputs[-4] + (k == first)]
    lifted = np.fft.rfft(responses.reshape(10, 150, 30), 2000, axis=1).transpose(1, 2, 0)
    gain = np.linalg.norm(lifted, 2, axis=(1, 2)).max()
    assert report.metrics["small_signal_gain"] == pytest.approx(gain, rel=0.005)
    assert report.metrics["measured_gain"] == pytest.approx(gain, rel=0.03)
    assert gain > 2 and checks(report) == ["gain"]


def test_a_game_s_observer_is_made_quick_enough():
    report = judged(solved(GAME, sample_time=0.02, outputs=["x"], noise=0.01))
    assert report.verified and report.metrics["measured_gain"] > 1.6
    with pytest.raises(kpi.SolveError, match="gamma_too_small: no input that is held"):
        solved(GAME, sample_time=1)


def test_the_verdict_names_the_parameters_at_which_it_fails():
    assert judged(solved(INTEGRATOR, uncertainty={"b": [0.1, 30]})).metrics["robust_share"] == 1
    solution = solved(INTEGRATOR, sample_time=0.1, uncertainty={"b": [0.5, 4]})
    edge = -2 / (0.1 * solution.control([1])[0])
    (finding,) = judged(solution).findings
    assert finding.check == "uncertainty" and finding.startswith("With b = 4,")
    held = float(finding.split("as far as b = ")[1].split(". ")[0])
    assert edge - 0.1 < held < edge
    assert judged(solved(INTEGRATOR, sample_time=0.1, uncertainty={"b": [0.5, held]})).verified


@pytest.mark.parametrize("sample_time", [None, 0.02])
def test_a_parameter_that_moves_the_trim_leaves_an_offset(sample_time):
    keys = {"equilibrium": {"angle": 0.8}, "uncertainty": {"motor": [30, 50]}}
    (finding,) = judged(solved(PENDULUM, 4, sample_time=sample_time, **keys)).findings
    assert "With motor = 30," in finding and "no integral action" in finding


def test_the_delay_itself_may_be_uncertain():
    keys = INTEGRATOR | {"parameters": {"b": 1, "late": 0.15}, "sample_time": 0.1, "delay": "late"}
    report = judged(solved(keys, uncertainty={"late": [0.1, 0.3]}))
    assert report.verified and report.metrics["longest_delay"] < 0.5
    (finding,) = judged(solved(keys, uncertainty={"late": [0.1, 0.6]})).findings
    assert finding.startswith("With late = 0.6,")


def test_ranges_need_equations_that_read_them():
    keys = {key: value for key, value in INTEGRATOR.items() if key != "dynamics"}
    with pytest.raises(kpi.InputError, match="uncertainty: a plant given as a function"):
        kpi.Problem.from_functions(lambda x, u: u, **keys, uncertainty={"b": [0.5, 2]})


@pytest.mark.parametrize("rig", [{"sample_time": 0.2}, {"sample_time": 0.05, "noise": 0.002}])
def test_a_held_input_keeps_the_limits_on_the_states(rig):
    keys = {
        "dynamics": {"angle": "rate", "rate": "u"},
        "limits": {"u": [-2, 2], "rate": [-1, 1]},
        "region": {"angle": [-5, 5], "rate": [-0.9, 0.9]},
    }
    solution = solved(PENDULUM | keys, **rig)
    assert judged(solution).verified
    step = solution.controller().step
    path = simulate(lambda x, u: [x[1], u[0], 0], step, [5, 0.9], rig["sample_time"], 15)
    assert -1 <= path[:, 1].min() < -0.95 and abs(path[-1, 0]) < 0.01


def test_a_sweep_tells_rigs_apart_by_their_values():
    def form(**changes):
        keys = PENDULUM | {"parameters": {"motor": 40, "hz": 50}, "sample_time": "1/hz"}
        return repr(kpi.Problem(**keys | changes)._model.rig.form)

    others = [
        {"parameters": {"motor": 40, "hz": 100}},
        {"delay": 0.01},
        {"outputs": {"y": "angle"}},
        {"outputs": {"y": "2*angle"}},
        {"noise": 0.1},
        {"uncertainty": {"motor": [30, 50]}},
    ]
    assert form() == form(sample_time=0.02)
    assert len({form(), *(form(**changes) for changes in others)}) == 1 + len(others)


@pytest.mark.parametrize(
    ("keys", "ranges"),
    [
        ({"outputs": {"y": "k*x"}}, [1, 5]),
        ({"noise": "k - 1"}, [1, 2]),
    ],
)
def test_a_sensor_that_is_perfect_only_as_designed_is_varied(keys, ranges):
    keys = INTEGRATOR | keys | {"parameters": {"b": 1, "k": 1}, "sample_time": 0.1}
    assert judged(solved(keys, uncertainty={"k": [1, 1.01]})).verified
    assert checks(judged(solved(keys, uncertainty={"k": ranges}))) == ["uncertainty"]


@pytest.mark.parametrize(
    "keys", [INTEGRATOR | {"cost": {"state": "k", "control": 1}}, GAME | {"gamma": "k"}]
)
def test_a_range_that_no_check_would_read_is_refused(keys):
    with pytest.raises(kpi.InputError, match="do not use this parameter"):
        kpi.Problem(**keys | {"parameters": {"b": 1, "k": 2}, "uncertainty": {"k": [1, 3]}})


@pytest.mark.parametrize(("spread", "said"), [(1e-3, "runs on for ever"), (0.2, "do not settle")])
def test_a_game_s_written_cost_is_not_blamed_for_a_trim_that_moves(spread, said):
    keys = {"parameters": {"a": 1}, "dynamics": {"x": "v", "v": "a*x + u + w"}}
    keys |= {"equilibrium": {"x": 0.5}, "cost": "(x - 0.5)^2 + v^2 + (u + 0.5)^2"}
    (finding,) = judged(solved(GAME | keys, uncertainty={"a": [1, 1 + spread]})).findings
    assert said in finding and "no integral action" in finding


DRIFTING = {
    "dynamics": {"angle": "rate", "rate": "u"},
    "limits": {"u": [-9, 9], "angle": [-1, 1]},
    "sample_time": 0.05,
}


def test_a_delay_that_excuses_every_start_is_not_verified():
    keys = PENDULUM | DRIFTING | {"starts": [[0.8, 0.9], [-0.8, -0.9]]}
    assert judged(solved(keys, delay=0.02)).verified
    assert checks(judged(solved(keys, delay=0.4))) == ["limits"]


def test_a_longer_delay_within_the_ranges_excuses_no_start():
    keys = PENDULUM | DRIFTING | {"starts": [[0.8, 0.9], [0.1, 0]], "delay": "motor/2000"}
    assert checks(judged(solved(keys, uncertainty={"motor": [40, 500]}))) == ["uncertainty"]


@pytest.mark.parametrize(
    "keys",
    [
        {"sample_time": 0.05, "delay": 0.4},
        {"dynamics": {"x": "1.3*x + u - 0.01*sign(x)"}},
        {"dynamics": {"x": "1.3*x + u"}, "limits": {"u": [-1, 1], "x": [-0.3, None]}},
    ],
    ids=["on the rig", "friction", "a limit on a state"],
)
def test_a_start_that_only_the_solver_saw_must_settle_too(keys):
    starts = [[0.9], *np.linspace([-0.2], [0.2], 30).tolist()]
    family = {"dynamics": {"x": "x + u"}, "limits": [-1, 1], "starts": starts}
    (finding,) = judged(solved(INTEGRATOR | family | keys)).findings
    assert finding.startswith("Among the starts that the solver was given")
    assert finding.state == pytest.approx({"x": 0.9})


def test_a_peak_past_a_limit_between_two_samples_is_seen():
    # Full braking from the start ends at 0.9 + 3.6/motor, well within the first sample.
    keys = {"dynamics": {"angle": "rate", "rate": "motor*u"}, "starts": [[0.9, 0.6]]}
    keys |= {"limits": {"u": [-0.05, 0.05], "angle": [-1, 1]}, "sample_time": 0.6}
    assert judged(solved(PENDULUM | keys, uncertainty={"motor": [36.5, 40]})).verified
    (finding,) = judged(solved(PENDULUM | keys, uncertainty={"motor": [35.5, 40]})).findings
    assert "pass a limit on a state" in finding
