"""Inputs that enter in any way, from the problem file to the verdict and the exports."""

import runpy
import shutil

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from support import scalar

import kpi
from benchmarks.gallery import c_error
from benchmarks.reference import load
from kpi.numerics.function import Function
from kpi.numerics.loop import Loop
from kpi.verdict.saddle import judge_replies

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def game(dynamics, gamma, **keys):
    return scalar(dynamics={"x": dynamics}, disturbances=["w"], gamma=gamma, **keys)


def test_a_cross_term_gives_riccati_s_gain():
    solution = kpi.solve(load("quarter_car"))
    push = np.array([-16000, -1000, 0, 1000, 1])
    AB = np.array(
        [[0, 1, 0, -1, 0], push / 300, [0, 0, 0, 1, 0], (-push - [0, 0, 19e4, 0, 0]) / 60]
    )
    W = np.outer(push, push) / 300**2 + np.diag([500, 0, 5000, 0, 1e-6])
    P = scipy.linalg.solve_continuous_are(AB[:, :4], AB[:, 4:], W[:4, :4], W[4:, 4:], s=W[:4, 4:])
    x = np.array([0.1, 1, 0.01, -1])
    assert solution.value(x) == pytest.approx(x @ P @ x, rel=1e-8)
    assert solution.control(x) == pytest.approx(-(AB[:, 4] @ P + W[4, :4]) @ x / W[4, 4], rel=1e-7)


def test_the_gain_of_a_game_counts_the_cross_term():
    solution = kpi.solve(game("-x + u + w", 2, cost="(u - x)^2 + x^2"))
    k = solution.control([1.0])[0]
    exact = np.hypot(k - 1, 1) / (1 - k)  # of a first-order loop, at frequency zero
    metrics = kpi.evaluate(solution, starts=20).metrics
    assert metrics["small_signal_gain"] == pytest.approx(exact, rel=1e-5)
    assert metrics["measured_gain"] == pytest.approx(exact, rel=2e-2)


@pytest.fixture(scope="module")
def steered():
    problem = scalar(dynamics={"x": "tan(u)"}, limits=[-0.6, 0.6], region=[-2, 2])
    return kpi.solve(problem)


def test_a_tangent_is_steered_at_the_least_cost_a_distance(steered):
    def best(x):
        return minimize_scalar(lambda u: (x**2 + u**2) / np.tan(u), bounds=(1e-9, 0.6))

    for x in 0.3, 0.5, 2:
        assert steered.value([x]) == pytest.approx(quad(lambda s: best(s).fun, 0, x)[0], rel=2e-3)
        assert steered.control([x])[0] == pytest.approx(-best(x).x, abs=5e-3)
    assert kpi.evaluate(steered, starts=30).verified


def test_a_searched_reply_is_saved_and_exported(steered, tmp_path):
    x = np.linspace(-3, 3, 41)[:, None]
    steered.save(tmp_path / "solution.json")
    assert (kpi.Solution.load(tmp_path / "solution.json").control(x) == steered.control(x)).all()
    kpi.export(steered, tmp_path / "controller.py")
    exported = runpy.run_path(str(tmp_path / "controller.py"))["control"]
    assert exported(x) == pytest.approx(steered.control(x), abs=1e-9)
    if shutil.which("cc"):
        assert c_error(steered) < 1e-9


def test_a_quartic_cost_of_control_has_its_closed_form():
    solution = kpi.solve(scalar(dynamics={"x": "u"}, cost="x^2 + u^4"))
    assert solution.control([0.8])[0] == pytest.approx(-((0.8**2 / 3) ** 0.25), rel=5e-3)


def test_a_control_that_is_better_without_end_is_named():
    report = kpi.evaluate(kpi.solve(scalar(dynamics={"x": "-x + u - u^3"})), starts=20)
    assert report.verified
    assert any("an ever larger u" in note for note in report.notes)


def test_a_disturbance_through_a_sine_plays_its_best():
    solution = kpi.solve(game("-x + u + sin(w)", 1))
    slope = -2 * solution.control([0.9])[0]
    w = brentq(lambda w: slope * np.cos(w) - 2 * w, 0, 1.5)
    assert solution.disturbance([0.9]) == pytest.approx([w], rel=1e-9)
    assert 0.81 - slope**2 / 4 - w**2 + slope * (np.sin(w) - 0.9) == pytest.approx(0, abs=2e-3)
    assert kpi.evaluate(solution, starts=20).verified


def test_a_disturbance_that_gains_without_end_denies_the_verdict():
    report = kpi.evaluate(kpi.solve(game("-x + u + w + w^3", 3)), starts=20)
    assert [finding.check for finding in report.findings] == ["saddle"]


@pytest.mark.parametrize(
    ("term", "saddle"), [("(1 + w)*u", True), ("0.1*u + 2*(u - tanh(w))^2", False)]
)
def test_entangled_players_get_the_upper_value_and_a_missing_saddle_is_named(term, saddle):
    model = game(f"-x + {term}", 1, limits=[-1, 1])._model
    own = model.game
    z, slope = np.array([[0.8]]), np.array([[1.5]])
    u, w = (a.reshape(-1, 1) for a in np.meshgrid(*np.linspace([-1, -4], [1, 4], 401).T))
    table = own.payoff(z + 0 * u, slope + 0 * u, np.c_[u, w]).reshape(401, 401)
    assert own.hamiltonian(z, slope)[0, 0] == pytest.approx(table.max(axis=0).min(), abs=1e-3)
    assert (table.max(axis=0).min() - table.min(axis=1).max() < 1e-3) == saddle
    assert own.nested != saddle
    loop = Loop(own, Function.of(lambda z: slope[0] + 0 * z, 1))
    assert bool(judge_replies(model, loop, z, np.random.default_rng(0)).notes) != saddle


def test_a_search_in_a_nested_game_with_no_saddle_ends_at_once_and_says_so():
    solution = kpi.solve(game("x + u + (u - tanh(w))^2", 1, limits=[-2, 2]))
    assert [attempt["solver"] for attempt in solution.attempts] == ["series"]
    assert "the game has no saddle at x = " in solution.notes[0]


def test_a_dead_zone_at_rest_is_named():
    with pytest.raises(kpi.SolveError, match="dead zone"):
        kpi.solve(scalar(dynamics={"x": "x + max(u - 0.2, 0) + min(u + 0.2, 0)"}))


@pytest.mark.parametrize(
    ("keys", "settings", "words"),
    [
        ({"dynamics": {"x": "tan(u)"}}, {}, "Give limits that leave this out"),
        ({"dynamics": {"x": "sin(u)"}}, {"sampling": "region"}, "projection needs inputs"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keys, settings, words):
    with pytest.raises(kpi.InputError, match=words):
        kpi.solve(scalar(**keys), **settings)
