"""Plants learned from logs, against the equations that made the logs."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import kpi
from kpi.logs.figure import fit_figure
from kpi.logs.learning import learn
from kpi.logs.reading import read_logs
from kpi.problem.files.yaml_file import parse_yaml
from kpi.problem.problem import problem_of

CONFIG = Path(__file__).parents[2] / "config"
SCRIPT = runpy.run_path(str(CONFIG / "logs" / "simulate.py"))
simulate = SCRIPT["simulate"]
PLANAR = kpi.Problem.from_file(CONFIG / "problems" / "planar_hjb.yaml")
PENDULUM = kpi.Problem(
    states=["angle", "rate"],
    controls=["u"],
    dynamics={"angle": "rate", "rate": "-9.81*sin(angle) - 0.3*rate + 2*u"},
    cost={"state": 1, "control": 1},
    region=[-1, 1],
)
SWING = {"drift_terms": ["sin(angle)", "rate"], "gain_terms": [1]}
GUSTY = PENDULUM.replace(
    disturbances=["w"],
    gamma=5,
    dynamics={"angle": "rate", "rate": "-9.81*sin(angle) - 0.3*rate + 2*u + w"},
)


@pytest.fixture
def logged(tmp_path):
    """The problem with its equations replaced by a log."""

    def logged(plant, log, keys=None, **data):
        log.to_parquet(tmp_path / "log.parquet")
        data = {"files": [tmp_path / "log.parquet"], "episode": "trial"} | data
        return plant.replace(**{"dynamics": {}, "data": data} | (keys or {}))

    return logged


def learned(problem):
    return problem_of(problem._model.with_learned(learn(problem._model, read_logs(problem._model))))


def rate_error(model, plant, size=1.0):
    rng = np.random.default_rng(1)
    x = rng.uniform(*np.transpose([*plant.region.values()]), (300, len(plant.states)))
    u, w = (rng.uniform(-1, 1, (300, len(names))) for names in (plant.controls, plant.disturbances))
    true = plant.dynamics(x, u * size, w)
    miss = model.dynamics(x, u * size, w) - true
    return (np.linalg.norm(miss, axis=0) / np.linalg.norm(true, axis=0)).max()


def value_error(solution, exact):
    region = np.transpose([*solution.problem.region.values()])
    x = np.random.default_rng(1).uniform(*region, (1000, 2))
    return np.linalg.norm(solution.value(x) - exact(*x.T)) / np.linalg.norm(exact(*x.T))


def checks(model):
    return [finding["check"] for finding in model._model.learned["findings"]]


@pytest.mark.parametrize(
    ("noise", "seed", "most"), [(0, 1, 1e-6), (0.01, 2, 1e-2), (0.01, 3, 1e-2)]
)
def test_planar_value_from_logs(logged, noise, seed, most):
    problem = logged(PLANAR, simulate(PLANAR, noise=noise, seed=seed))
    solution = kpi.solve(problem, basis={"degree": 2})
    assert value_error(solution, lambda a, b: a**2 / 2 + b**2) <= most
    assert solution.problem._model.learned["kept"] == 6  # as in the true equations
    assert solution.notes == []


def test_quartic_game_from_logs_of_both_inputs(logged):
    plant = kpi.Problem.from_file(CONFIG / "problems" / "quartic_game.yaml")
    problem = logged(
        plant,
        simulate(plant, noise=0.01),
        drift_terms=["x1", "x2", "x1^3", "x2^3", "x2*(cos(2*x1) + 2)^2", "x2*(sin(4*x1) + 2)^2"],
        gain_terms=[1, "cos(2*x1)", "sin(4*x1)"],
    )
    solution = kpi.solve(problem, basis={"degree": 4})
    assert value_error(solution, lambda a, b: a**4 / 4 + b**2 / 2) <= 1e-2


def test_the_error_is_of_fourth_order_in_the_step(logged):
    logs = [simulate(PENDULUM, step=step, steps=30, held=2) for step in (0.1, 0.05)]
    coarse, fine = (rate_error(learned(logged(PENDULUM, log, **SWING)), PENDULUM) for log in logs)
    assert coarse < 1e-4 and 12 < coarse / fine < 20


def test_inputs_that_ramp_between_uneven_rows(logged):
    rng = np.random.default_rng(0)
    time, u = np.cumsum(rng.uniform(0.02, 0.08, 150)), rng.uniform(-4, 4, 150)

    def rate(t, x):
        return [x[1], -9.81 * np.sin(x[0]) - 0.3 * x[1] + 2 * np.interp(t, time, u)]

    angle, speed = solve_ivp(rate, time[[0, -1]], [1.5, 0], t_eval=time, rtol=1e-8, atol=1e-8).y
    log = pd.DataFrame({"trial": 1, "time": time, "angle": angle, "rate": speed, "u": u})
    told, found, denied = (
        learned(logged(PENDULUM, log, hold=hold, **SWING)) for hold in ("linear", None, "zero")
    )
    assert rate_error(told, PENDULUM) < 1e-4 and told._model.learned["notes"] == []
    assert rate_error(found, PENDULUM) < 1e-4 and "hold: linear" in found._model.learned["notes"][0]
    assert rate_error(denied, PENDULUM) > 1e-2 and "hold" in checks(denied)


def test_jitter_gaps_missing_values_and_glitches(logged):
    log, rng = simulate(PLANAR, noise=0.01, jitter=0.7), np.random.default_rng(0)
    log.loc[rng.choice(len(log), 30), "x1"] = np.nan
    log.loc[rng.choice(len(log), 10), "x2"] = 25.0
    model = learned(logged(PLANAR, log[log.index % 500 > 20]))
    assert rate_error(model, PLANAR) < 0.02 and len(model._model.learned["notes"]) == 3


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(logged, seed):
    a, b, c, second = 10.0 ** np.random.default_rng(seed).uniform(-9, 9, 4)
    log = simulate(PLANAR, trials=20, steps=100, noise=0.01, seed=seed)
    plain = learned(logged(PLANAR, log))
    keys = {
        "region": {"x1": [49 * a, 51 * a], "x2": [-b, b]},
        "equilibrium": {"x1": 50 * a},
        "cost": {"state": [a**-2, b**-2], "control": c**-2},
    }
    scaled = (log + np.array([0, 0, 50, 0, 0])) * [1, second, a, b, c]
    model = learned(logged(PLANAR, scaled, keys))
    x, u = np.array([0.7, -0.4]), np.array([0.6])
    rate = model.dynamics((x + np.array([50, 0])) * [a, b], u * c) / [a, b] * second
    np.testing.assert_allclose(rate, plain.dynamics(x, u), rtol=1e-6)


def test_a_known_part_is_kept_and_an_unlogged_disturbance_is_noted(logged):
    log = simulate(GUSTY, size=[1, 0.2], noise=0.005).drop(columns="w")
    known = {"dynamics": {"angle": "rate", "rate": "w - 9*sin(angle)"}}
    model = learned(logged(GUSTY, log, known, **SWING))
    assert rate_error(model, GUSTY) < 0.01 and model._model.learned["dynamics"]["angle"] == "0"
    unlogged, corrected = model._model.learned["notes"]
    assert unlogged == "'w' has no column in the logs, and counts as zero in the fit."
    assert "sin(angle) the coefficient -9, and they give -9.7" in corrected and not checks(model)
    with pytest.raises(kpi.InputError, match="no column 'w', and 'dynamics' does not say"):
        learned(logged(GUSTY, log, **SWING))


def test_a_large_unlogged_disturbance_is_a_finding(logged):
    log = simulate(GUSTY, size=[1, 8]).drop(columns="w")
    assert "fit" in checks(learned(logged(GUSTY, log, {"dynamics": {"rate": "w"}}, **SWING)))


def test_a_gain_learned_from_tiny_inputs_is_doubted(logged):
    model = learned(logged(PENDULUM, simulate(PENDULUM, size=0.015, noise=0.01), **SWING))
    assert rate_error(model, PENDULUM, size=0.015) < 0.005
    assert "Models refitted to resampled data differ" in model._model.learned["notes"][0]


def test_equilibria_that_the_fit_meets_roughly_or_not_at_all(logged):
    log = simulate(PENDULUM, noise=0.01)

    def resting(**equilibrium):
        return learned(logged(PENDULUM, log, {"equilibrium": equilibrium}, **SWING))

    assert resting(angle=0.5).equilibrium["u"] == pytest.approx(9.81 * np.sin(0.5) / 2, rel=0.01)
    near = resting(angle=0.005, u=0)
    np.testing.assert_allclose(near.dynamics([0.005, 0], [0]), 0, atol=1e-12)
    assert "equilibrium is approximate" in near._model.learned["notes"][0]
    with pytest.raises(
        kpi.InputError, match=r"logs contradict it.*'rate' change at the rate -4\.7"
    ) as error:
        resting(angle=0.5, u=0)
    for text in str(error.value), near._model.learned["notes"][0]:
        offered = parse_yaml(text.partition("The fit can rest at ")[2].partition("}")[0] + "}")
        assert offered == pytest.approx({"angle": 0, "rate": 0}, abs=1e-3)
    with pytest.raises(kpi.InputError, match=r"angle is left out.*no state is solved for"):
        logged(PENDULUM, log, {"region": {"angle": [0.2, 1], "rate": [-1, 1]}}, **SWING)


def feedback(x, drawn):
    return -x @ [[0.3], [0.2]]


@pytest.mark.parametrize(
    ("run", "data", "cause"),
    [
        ({"size": 0}, {}, "'u' never moves"),
        ({"policy": feedback}, {}, "pure state feedback"),
        ({"policy": feedback, "noise": 0.02}, {}, "pure state feedback"),
        ({"policy": lambda x, drawn: -x[:, :1] * x[:, 1:]}, {}, "pure state feedback"),
        (
            {},
            {"drift_terms": ["x1", "x2^2", "x2", "x1 - x2"]},
            r"x1, x2, \(x1 - x2\) are collinear",
        ),
        ({}, {"drift_terms": ["x1", "max(x1, 5) - 5"]}, "is zero all through"),
        ({}, {"drift_terms": ["x1", "sqrt(x2)"]}, r"sqrt\(x2\) is not finite"),
        ({}, {"drift_terms": ["x1*u"]}, "holds an input"),
        ({}, {"gain_terms": [1]}, r"terms miss .* x1\*u"),
        ({}, {"drift_terms": {"degree": 60}}, "terms in each equation is 1,894, and the limit"),
        ({"trials": 1, "steps": 15}, {}, "too few rows"),
    ],
)
def test_logs_that_cannot_answer_name_the_cause(logged, run, data, cause):
    with pytest.raises(kpi.InputError, match=cause):
        learned(logged(PLANAR, simulate(PLANAR, **{"trials": 20, "steps": 100} | run), **data))


def test_noise_on_logged_feedback_is_not_taken_for_excitation(logged):
    log = simulate(PLANAR, policy=feedback, noise=0.01)
    log["u"] += np.random.default_rng(0).normal(size=len(log)) * 0.1
    with pytest.raises(kpi.InputError, match="no effect of 'u'"):
        learned(logged(PLANAR, log))


def test_feedback_logs_serve_with_dither_or_a_known_gain(logged):
    log = simulate(PLANAR, policy=lambda x, drawn: feedback(x, drawn) + 0.3 * drawn, noise=0.01)
    assert rate_error(learned(logged(PLANAR, log)), PLANAR) < 0.02
    known = {"dynamics": {"x2": "x1*u"}}
    model = learned(logged(PLANAR, simulate(PLANAR, policy=feedback), known))
    assert rate_error(model, PLANAR) < 1e-6
    assert "taken from 'dynamics' alone" in model._model.learned["notes"][0]


def test_two_inputs_that_move_together(logged):
    log = simulate(GUSTY, policy=lambda x, drawn: drawn[:, :1] * [1, -2], steps=50)
    with pytest.raises(kpi.InputError, match="'w' moves in step with 'u'"):
        learned(logged(GUSTY, log, **SWING))


def test_a_region_beyond_the_logs_is_a_note_then_a_finding_then_an_error(logged):
    log = simulate(PLANAR, steps=50)
    near, far = (learned(logged(PLANAR, log, {"region": [-r, r]})) for r in (1.5, 2.2))
    assert "do not cover" in near._model.learned["notes"][0] and not checks(near)
    assert checks(far) == ["coverage"]
    with pytest.raises(kpi.InputError, match=r"do not cover the region: 'x.' spans"):
        learned(logged(PLANAR, log, {"region": [-6, 6]}))


def test_a_model_that_lacks_a_term_is_not_verified(logged):
    with pytest.warns(UserWarning, match=r"x1\^2\*x2 would explain"):
        problem = logged(PLANAR, simulate(PLANAR), drift_terms={"degree": 1})
        solution = kpi.solve(problem, basis={"degree": 2})
    assert [finding.check for finding in kpi.evaluate(solution, starts=20).findings] == ["terms"]


def test_the_held_back_fit_does_not_see_its_data(logged):
    log = simulate(PLANAR, steps=50)
    held = ((log["trial"] - 1) // 2) % 5 == 2
    log.loc[held, "time"] *= 2  # there the plant runs at half the speed
    fit = learned(logged(PLANAR, log))._model.learned["held_back_fit"]["x1"]
    change = (log.groupby("trial")["x1"].diff() ** 2).groupby(held).sum()
    slow = change[True] / change.sum()
    # A model of the other rows alone predicts twice each slow change. One that has the slow rows,
    # whose integrals are twice as large, predicts 5/7 of each other change. In its own data, a
    # fit would score 0.9.
    assert fit == pytest.approx(1 - slow - (1 - slow) * (2 / 7) ** 2, abs=0.07)


def test_a_controller_that_fails_on_the_refits_is_not_verified(logged):
    upright = PENDULUM.replace(
        equilibrium={"angle": "pi"}, region={"angle": [3, 3.3], "rate": [-1, 1]}
    )
    model = learned(logged(upright, simulate(upright, steps=50), **SWING))
    reversed_gain = {"angle": "rate", "rate": "-9.81*sin(angle) - 2*u"}
    refits = [reversed_gain, *model._model.learned["refits"][:3]]
    solution = kpi.solve(
        problem_of(model._model.with_learned(model._model.learned | {"refits": refits})),
        basis={"degree": 2},
    )
    report = kpi.evaluate(solution, starts=20)
    assert [finding.check for finding in report.findings] == ["refits"]
    assert report.metrics["refit_settled_share"] == 0.75


def test_the_refits_stray_about_as_far_as_the_model_errs(logged):
    models = [
        learned(logged(PENDULUM, simulate(PENDULUM, steps=50, noise=0.03, seed=seed), **SWING))
        for seed in range(6)
    ]
    gains = [np.linalg.norm(model.dynamics([0, 0], [1]) - [0, 2]) / 2 for model in models]
    error = np.mean(np.maximum(gains, [rate_error(model, PENDULUM) for model in models]))
    assert 0.4 < error / np.mean([model._model.learned["uncertainty"] for model in models]) < 2.5


def test_the_shipped_log_is_what_its_script_writes():
    assert (CONFIG / "logs" / "planar_simulated.csv").read_text() == SCRIPT["planar_text"]()


def test_a_solution_stands_without_its_logs(logged, tmp_path):
    problem = logged(PLANAR, simulate(PLANAR, noise=0.002))
    solution = kpi.solve(problem, basis={"degree": 2})
    assert solution.problem._model.learned == learn(problem._model, read_logs(problem._model))
    path = tmp_path / "solution.json"
    solution.save(path)
    (tmp_path / "log.parquet").unlink()

    loaded = kpi.Solution.load(path)
    np.testing.assert_array_equal(loaded.control([0.5, 0.3]), solution.control([0.5, 0.3]))
    assert "x1' = " in str(loaded) and "8,040 rows in 40 trajectories" in str(loaded)
    report = kpi.evaluate(loaded, starts=20)
    assert report.verified and "model learned from the logs" in str(report)
    assert report.metrics["refit_settled_share"] == 1 and report.metrics["held_back_fit"] > 0.999
    figure = fit_figure(loaded.problem._model)
    figure.savefig(tmp_path / "fit.png", dpi=30)
    for axes in figure.subfigs[0].axes:
        measured, *predicted = (line.get_ydata() for line in axes.lines)
        assert 0 < np.abs(np.concatenate(predicted) - measured).max() < 0.02

    content = json.loads(path.read_text())
    content["learned"]["stretches"][0]["time"].pop()
    path.write_text(json.dumps(content))
    with pytest.raises(kpi.InputError, match="one value for each time"):
        kpi.Solution.load(path)
