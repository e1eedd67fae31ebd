"""What a rig does to its logs is found, named and undone, against the plant that made them."""

import re

import numpy as np
import pytest
import yaml
from pendulum_logs import TRUTH, Learned, log, problem
from scipy import signal

import kpi
from kpi.logs.figure import fit_figure
from kpi.problem.problem import model_of

PLAIN = log()


@pytest.fixture
def learn(tmp_path):
    return lambda frame, keys=None, **data: Learned(problem(tmp_path, frame, keys, **data))


def assert_true(model, within=0.01):
    np.testing.assert_allclose(model.coefficients, TRUTH, rtol=within)
    assert not model.checks


@pytest.mark.parametrize(
    ("steps", "upright"),
    [(1, False), (2, False), (4, True), (2.5, True), (0.5, False), (37, False)],
)
def test_a_delay_is_found_and_becomes_the_rig_s(learn, steps, upright):
    model = learn(log(delay=steps, upright=upright))
    assert_true(model)
    delay = pytest.approx(0.01 * steps, abs=5e-4 if steps % 1 else 1e-12)
    assert model.rig == {"delay": delay, "sample_time": 0.01}
    assert "show a delay of" in model.notes
    least, most = model.record["delays"]
    assert least <= 0.01 * steps <= most < least + 0.005


@pytest.mark.parametrize("seed", range(6))
def test_no_delay_is_made_of_noise_and_gusts_in_a_closed_loop(learn, seed):
    rng = np.random.default_rng(seed)
    gusts = np.repeat(rng.normal(size=(300, 8)), rng.integers(1, 30), axis=0) * rng.uniform(0, 0.5)
    noise = 10 ** rng.uniform(-4, -1.7)
    frame = log(upright=True, noise=noise, seed=seed, push=lambda t, x: gusts[round(t / 0.01)])
    assert learn(frame).rig == {}


def test_a_delay_that_noise_hides_is_still_allowed_for(learn):
    model = learn(log(delay=1, noise=0.3))
    least, most = model.record["delays"]
    assert least <= 0.01 <= most


def test_each_input_has_its_own_delay(learn):
    drawn = np.repeat(np.random.default_rng(1).uniform(-2, 2, (25, 8)), 13, axis=0)
    frame = log(delay=1, push=lambda t, x: drawn[round(t / 0.01)])
    frame["fan"] = drawn[6:306].T.ravel()
    model = learn(frame, {"controls": ["torque", "fan"]})
    assert "delay of 0.01 from 'torque'" in model.notes and "0.06 from 'fan'" in model.notes
    assert model.problem.dynamics([0, 0], [0, 1])[1] == pytest.approx(1, rel=0.01)
    np.testing.assert_allclose(model.record["delays"], [0.01, 0.06], atol=2e-3)


def test_an_input_that_is_logged_a_row_late_is_no_delay(learn):
    model = learn(PLAIN.assign(torque=PLAIN.groupby("run")["torque"].shift(fill_value=0)))
    assert_true(model)
    assert model.rig == {} and "comes 0.01 before its row" in model.notes


def test_a_lag_is_named_and_the_state_that_the_note_suggests_models_it(learn):
    frame = log(lag=0.15, delay=2, rows=500)
    named = learn(frame)
    assert "lag with a time constant of 0.15" in named.notes and "delay of 0.02 " in named.notes
    np.testing.assert_allclose(named.record["delays"], [0.02, 0.17], atol=0.005)
    added = yaml.safe_load(re.search(r"'dynamics' (\{.*?\})", named.notes)[1])
    keys = {
        "states": ["angle", "rate", "torque_lag"],
        "dynamics": {"angle": "rate"} | added,
        "cost": {"state": [10, 1, 0], "control": 1},
        "region": {"angle": [2.7, 3.6], "rate": [-1, 1], "torque_lag": [-1, 1]},
    }
    model = learn(frame, keys, drift_terms=["sin(angle)", "rate", "torque_lag"])
    rates = model.problem.dynamics([[0, 0, 1], [0, 1, 0]], [0])
    np.testing.assert_allclose(rates, [[0, 2, -1 / 0.15], [1, -0.3, 0]], rtol=0.02)
    assert model.rig["outputs"] == ["angle", "rate"] and not model.checks
    assert model.rig["delay"] == pytest.approx(0.02, abs=1e-3)


def test_a_missing_mode_is_named_as_a_state_and_not_as_a_power(learn):
    inputs = log(rows=600, noise=0)["torque"].to_numpy().reshape(8, -1).T
    numerator, denominator, _ = signal.cont2discrete(([60], [1, 8, 40]), 0.01)
    mode = signal.lfilter(numerator[0], denominator, inputs, axis=0)
    model = learn(log(rows=600, push=lambda t, x: -mode[round(t / 0.01)]))
    assert "state" in model.checks and "a state is missing" in model.notes


@pytest.mark.parametrize(
    ("run", "counts"),
    [({}, None), ({"noise": 0}, 2048), ({"delay": 3, "upright": True, "noise": 0}, 8192)],
)
def test_positions_alone(learn, run, counts):
    frame = log(**run).drop(columns="rate")
    if counts:
        frame["angle"] = np.floor(frame["angle"] / (2 * np.pi) * counts + 0.5).astype(int)
    model = learn(frame, scale={"angle": f"2*pi/{counts}" if counts else 1})
    assert_true(model, 0.02)
    noise = 2 * np.pi / counts / np.sqrt(12) if counts else 0.002
    assert model.rig.pop("noise") == {"angle": pytest.approx(noise, rel=0.1)}
    assert model.rig.pop("delay", 0) == 0.01 * run.get("delay", 0)
    assert model.rig == {"outputs": ["angle"], "sample_time": 0.01}
    assert model.record["trajectories"] == 8 and model.record["dynamics"]["angle"] == "0"


def test_drag_from_noisy_positions_alone(learn):
    frame = log(noise=0.005, push=lambda t, x: -0.2 * x[1] * np.abs(x[1])).drop(columns="rate")
    model = learn(frame, drift_terms=["sin(angle)", "rate", "rate*abs(rate)"])
    rates = model.problem.dynamics([[0, 1], [0, 3]], [0])[:, 1]
    np.testing.assert_allclose(rates, [-0.5, -2.7], rtol=0.02)


def test_a_rate_needs_its_position(learn):
    with pytest.raises(kpi.InputError, match="no column 'rate'"):
        learn(PLAIN.drop(columns="rate"), {"dynamics": {}})


def test_encoder_ticks_in_a_differenced_rate_are_no_jumps(learn):
    frame = log(step=0.002, rows=1500, runs=1, upright=True, noise=0)
    frame["angle"] = np.round(frame["angle"] / 0.003) * 0.003
    model = learn(frame.assign(rate=np.gradient(frame["angle"], frame["time"])))
    assert model.record["trajectories"] == 1 and "jump" not in model.notes


@pytest.mark.parametrize(
    ("column", "factor", "cause"),
    [
        ("time", 1 / 60, "in minutes. If so, set data.time_unit to min"),
        ("time", 1e3, "in milliseconds"),
        ("time", 1e6, "in microseconds"),
        ("time", 1.1, "Check the unit of time"),
        ("rate", 180 / np.pi, "degrees and radians"),
        ("rate", -1, "opposite sign"),
    ],
)
@pytest.mark.parametrize("terms", [["sin(angle)", "rate"], ["sin(angle)", "rate + angle", "angle"]])
def test_a_contradicted_equation_is_denied_with_its_cause(learn, column, factor, cause, terms):
    model = learn(PLAIN.assign(**{column: PLAIN[column] * factor}), drift_terms=terms)
    assert "stated" in model.checks and cause in model.notes


def test_the_cause_is_named_where_the_terms_could_not_mend_the_equation(learn):
    with pytest.raises(kpi.InputError, match="most likely in minutes"):
        learn(PLAIN.assign(time=PLAIN["time"] / 60), drift_terms=["sin(angle)"])


def test_a_stated_coefficient_is_tested_too(learn):
    def stated(rate):
        return learn(PLAIN, {"dynamics": {"angle": "rate", "rate": rate}})

    assert stated("-9.81*sin(angle) + 2*torque").notes == ""
    wrong = stated("-9.81*sin(angle) + 4*torque")
    assert wrong.checks == ["stated"] and "torque the coefficient 4, and they give 2" in wrong.notes


def test_what_is_added_to_a_definition_is_told(learn):
    model = learn(
        PLAIN.assign(rate=PLAIN["rate"] + 0.5),
        {"equilibrium": {"rate": 0.5, "angle": "pi"}},
        drift_terms=[1, "sin(angle)", "rate"],
    )
    assert "add other terms to dynamics.angle" in model.notes


@pytest.mark.parametrize(("unit", "factor"), [("min", 1 / 60), ("ms", 1e3), ("Hours", 1 / 3600)])
def test_a_unit_of_time_that_is_given(learn, unit, factor):
    model = learn(PLAIN.assign(time=PLAIN["time"] * factor), time_unit=unit)
    assert_true(model)
    assert model.notes == ""


@pytest.mark.parametrize(
    "slow", [{"torque": 5}, {"rate": 4}, {"angle": 3, "rate": 2, "torque": 10}]
)
def test_channels_at_different_rates(learn, slow):
    thinned = {name: PLAIN[name].where(PLAIN.index % every == 0) for name, every in slow.items()}
    model = learn(PLAIN.assign(**thinned))
    assert_true(model)
    assert model.record["trajectories"] == 8 and model.rig == {}
    assert all(f"'{name}' has a new value in only" in model.notes for name in slow)


def test_a_slower_sensor_that_repeats_itself(learn):
    model = learn(PLAIN.assign(rate=PLAIN["rate"].where(PLAIN.index % 5 == 0).ffill()))
    assert_true(model)
    assert model.rig == {}


def test_an_undeclared_angle_that_wraps_at_its_equilibrium(learn):
    frame = log(upright=True)
    frame["angle"] = (frame["angle"] + np.pi) % (2 * np.pi) - np.pi
    model = learn(frame, drift_terms={"degree": 3})
    slope = model.problem.dynamics([np.pi + 1e-3, 0], [0])[1] / 1e-3
    assert slope == pytest.approx(9.81, rel=0.005) and "angles: [angle]" in model.notes
    assert model.record["trajectories"] == 8


def test_a_push_is_placed_and_can_be_left_out(learn):
    pushed = np.arange(8) == 5
    frame = log(push=lambda t, x: 40 * pushed * (1.2 <= t < 1.4))
    model = learn(frame)
    assert abs(model.coefficients[1] / TRUTH[1] - 1) > 0.1
    (stretch,) = yaml.safe_load(re.search(r"data.leave_out: (\[.*\])", model.notes)[1])
    assert stretch["episode"] == "5" and 0.7 < stretch["time"][0] <= 1.2
    assert 1.4 <= stretch["time"][1] < 1.9
    timeline = fit_figure(model_of(model.problem)).subfigs[1].axes[0]
    (band,) = timeline.patches
    time, miss = timeline.lines[0].get_data()
    assert 0 < time[np.argmax(miss)] - band.get_x() < band.get_width()
    mended = learn(frame, leave_out=[stretch])
    assert_true(mended)
    assert mended.notes == ""


def test_dry_friction_is_named_where_a_cubic_would_pass_for_it(learn):
    frame = log(push=lambda t, x: -2.5 * np.tanh(200 * x[1]), step=0.005, rows=400)
    cubic = learn(frame, drift_terms=["sin(angle)", "rate", "rate^3", 1])
    assert "terms" in cubic.checks and "dry friction" in cubic.notes and "sign(rate)" in cubic.notes
    right = learn(frame, drift_terms=["sin(angle)", "rate", "sign(rate)"])
    assert right.problem.dynamics([0, 1], [0])[1] == pytest.approx(-2.8, rel=0.03)


def test_the_rows_in_which_friction_sticks_do_not_bias_the_fit(learn):
    frame = log(push=lambda t, x: -4 * np.tanh(2000 * x[1]), step=0.001, rows=3000, held=300)
    model = learn(frame[::10], drift_terms=["sin(angle)", "rate", "sign(rate)"])
    rates = model.problem.dynamics([[0, 1], [0, 1]], [[0], [1]])[:, 1]
    np.testing.assert_allclose(rates, [-4.3, -2.3], rtol=0.02)
    assert "Friction holds the plant in" in model.notes and model.rig == {}


def test_a_declared_angle_is_unwrapped_and_its_default_terms_are_periodic(learn):
    wrapped = PLAIN.assign(angle=PLAIN["angle"] % (2 * np.pi))
    keys = {"angles": ["angle"], "cost": {"state": "1 + cos(angle) + rate^2", "control": 1}}
    model = learn(wrapped, keys, drift_terms={"degree": 3})
    assert_true(model)
    assert model.record["trajectories"] == 8 and model.notes == ""
    with pytest.raises(kpi.InputError, match=r"in degrees.*\{angle: pi/180\}"):
        learn(wrapped.assign(angle=np.degrees(wrapped["angle"])), keys)


def test_a_delay_in_short_runs_with_positions_alone(learn):
    model = learn(log(step=0.03, rows=90, delay=2).drop(columns="rate"))
    assert model.rig["delay"] == 0.06


def test_the_sample_time_is_that_of_the_slowest_sensor_without_the_jitter(learn):
    frame = log(delay=3).drop(columns="rate")
    frame["time"] += np.random.default_rng(0).normal(size=len(frame)) * 1e-4
    model = learn(frame.assign(angle=frame["angle"].where(frame.index % 4 == 0)))
    assert (model.rig["sample_time"], model.rig["delay"]) == (0.04, 0.03)
