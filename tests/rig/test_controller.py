"""The controller for a rig, against closed forms and simulations that share no code with it."""

import ctypes
import runpy
import shutil
import subprocess

import numpy as np
import pytest
import scipy.linalg
from rigs import INTEGRATOR, PENDULUM, solved
from scipy.integrate import quad_vec
from support import linear

import kpi
from benchmarks.controllers import COUNT, encoder, sampled_pendulum, simulate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def riccati_for_a_hold(A, B, weight, h):
    n, m = B.shape
    rates = np.block([[A, B], [np.zeros((m, n + m))]])
    W = quad_vec(lambda t: (E := scipy.linalg.expm(rates * t)).T @ weight @ E, 0, h, 1e-13)[0]
    F, G = np.hsplit(scipy.linalg.expm(rates * h)[:n], [n])
    P = scipy.linalg.solve_discrete_are(F, G, W[:n, :n], W[n:, n:], s=W[:n, n:])
    return -np.linalg.solve(W[n:, n:] + G.T @ P @ G, G.T @ P @ F + W[n:, :n])


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_plant_gets_the_discrete_riccati_law(seed):
    rng = np.random.default_rng(seed)
    n, m, h = rng.integers(1, 5), rng.integers(1, 3), 10 ** rng.uniform(-3, 0)
    A, B, r = rng.normal(size=(n, n)), rng.normal(size=(n, m)), 10 ** rng.uniform(-4, 0)
    solution = kpi.solve(linear(A, B, cost={"state": 1, "control": r}, sample_time=h))
    gain = riccati_for_a_hold(A, B, np.diag([1] * n + [r] * m), h)
    assert pytest.approx(gain, rel=1e-6) == solution.control(np.eye(n)).T
    assert solution.controller().step(np.ones(n)) == pytest.approx(gain.sum(axis=1), rel=1e-6)


def test_a_cross_term_in_the_cost_enters_the_held_law():
    solution = solved(INTEGRATOR, cost="4*x^2 + 2*x*u + u^2", sample_time=0.3)
    gain = riccati_for_a_hold(np.zeros((1, 1)), np.ones((1, 1)), np.array([[4, 1], [1, 1]]), 0.3)
    assert solution.control([0.5]) == pytest.approx(0.5 * gain[0], rel=1e-6)


def test_the_pendulum_at_50_hz_beats_the_sampled_linear_design():
    solution = solved(PENDULUM, 6, sample_time=0.02)
    path = simulate(sampled_pendulum, solution.controller().step, [1, 1], 0.02, 8)
    assert 1.05 < path[-1, 2] < 1.0577
    assert "continuous law" in str(solution)
    assert np.abs(simulate(sampled_pendulum, solved(PENDULUM).control, [1, 1], 0.02, 1)).max() > 1e3


def test_the_held_law_stays_near_optimal_where_the_gain_is_far_higher_than_at_rest():
    # V = x^2 + x^4/2 exactly, so the law's slope grows from 1 to 28, and the sample is 0.1.
    keys = INTEGRATOR | {"cost": {"state": "(x + x^3)^2", "control": 1}, "region": [-3, 3]}
    step = solved(keys, 4, sample_time=0.1).controller().step
    path = simulate(lambda x, u: [u[0], (x[0] + x[0] ** 3) ** 2 + u[0] ** 2], step, [3], 0.1, 8)
    # The best held inputs, by dynamic programming over the state at the next sample.
    x = np.linspace(0, 3, 601)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    between = x[:, None, None] + (x - x[:, None])[..., None] * (nodes + 1) / 2
    stage = 0.05 * (between + between**3) ** 2 @ weights + (x - x[:, None]) ** 2 / 0.1
    best = x**2
    for _ in range(60):
        best = (stage + best).min(axis=1)
    assert path[-1, 1] == pytest.approx(best[-1], rel=0.01)


@pytest.mark.parametrize("delay", [0.008, 0.04, 0.05, 0.27])
def test_a_delay_only_postpones_the_same_motion(delay):
    def plant(x, u):
        return [x[1], 2 * np.sin(x[0]) - 4 * x[1] + 40 * u[0], 0]

    keys = PENDULUM | {"dynamics": {"angle": "rate", "rate": "2*sin(angle) - 4*rate + 40*u"}}

    def inputs(start, delay):
        controller, seen = solved(keys, 4, sample_time=0.02, delay=delay).controller(), []
        simulate(
            plant, lambda y: seen.append(controller.step(y)) or seen[-1], start, 0.02, 1, delay
        )
        return np.array(seen)

    coasted = simulate(plant, lambda _: [0], [0.6, -1], delay, delay)[-1, :2]
    assert inputs([0.6, -1], delay) == pytest.approx(inputs(coasted, 0), abs=1e-4)


def test_a_law_with_no_memory_is_refused_where_it_would_be_unstable(tmp_path):
    solution = solved(INTEGRATOR, dynamics={"x": "x + u"}, sample_time=0.1, delay=1.2)
    with pytest.raises(kpi.InputError, match=r"solution\.controller\(\)"):
        solution.control([0.1])
    kpi.export(solution, tmp_path / "c.c")
    assert "void kpi_control" not in (tmp_path / "c.c").read_text()
    path = simulate(lambda x, u: [x[0] + u[0], 0], solution.controller().step, [1], 0.1, 4, 1.2)
    assert abs(path[-1, 0]) < 1e-5
    mild = solved(PENDULUM, sample_time=0.02, delay=0.04)
    path = simulate(sampled_pendulum, mild.control, [1, 1], 0.02, 8, 0.04)
    assert np.abs(path[-1, :2]).max() < 0.01


@pytest.mark.parametrize(
    ("outputs", "sense"),
    [
        (["angle"], encoder),
        (["angle"], lambda x: [encoder(x)[0] % (2 * np.pi)]),
        ({"counts": "angle*2048/(2*pi)"}, lambda x: [round(x[0] / COUNT) + 4096]),
        ({"across": "sin(angle)", "up": "cos(angle)"}, lambda x: [np.sin(x[0]), np.cos(x[0])]),
    ],
)
def test_an_observer_balances_the_pendulum_from_its_angle(outputs, sense):
    keys = {"angles": ["angle"], "cost": {"state": "2*(1 - cos(angle)) + rate^2", "control": 0.1}}
    noise = 0.3 if "counts" in outputs else 0.001
    solution = solved(PENDULUM | keys, sample_time=0.01, delay=0.015, outputs=outputs, noise=noise)
    controller = solution.controller()
    for estimate in (None, [1, -1]):
        controller.reset(estimate)
        path = simulate(sampled_pendulum, controller.step, [-1, -1], 0.01, 5, 0.015, sense)
        assert np.abs(path[-50:, 0]).max() < 0.03


def test_many_stiff_states_are_observed_with_a_fixed_gain():
    n = 12
    A = 300 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) + 19 * np.eye(n)
    problem = kpi.Problem(
        states={"x": n},
        controls=["u"],
        parameters={"A": A, "b": np.eye(n)[4], "C": np.eye(n)[[2, 8]]},
        dynamics={"x": "A@x - x^3 + b*u"},
        cost={"state": 1, "control": 0.01},
        region=[-1, 1],
        sample_time=0.02,
        outputs={"y": "C@x"},
        noise={"y": 0.001},
    )
    step = kpi.solve(problem, solver="series", basis={"degree": 2}).controller().step

    def plant(x, u):
        return [*(A @ x[:n] - x[:n] ** 3 + np.eye(n)[4] * u[0]), 0]

    free, held = (
        simulate(plant, law, np.ones(n), 0.02, 2, sense=lambda x: x[[2, 8]])[-1, :n]
        for law in (lambda _: [0], step)
    )
    assert np.abs(held).max() < 1e-3 < 1 < np.abs(free).max()


RIGS = {
    "continuous": {},
    "late": {"sample_time": 0.02, "delay": 0.03, "limits": [-2, 2]},
    "observed": {
        "sample_time": 0.02,
        "delay": 0.02,
        "outputs": {"s": "sin(angle)"},
        "noise": 0.002,
    },
}


@pytest.fixture(scope="module", params=RIGS)
def stepped(request, tmp_path_factory):
    """A solution that has been through its file, readings of every kind, and its inputs."""
    path = tmp_path_factory.mktemp("rig") / "solution.json"
    solved(PENDULUM, 4, **RIGS[request.param]).save(path)
    solution, rng = kpi.Solution.load(path), np.random.default_rng(0)
    y = 0.01 * rng.normal(size=(60, 1 if request.param == "observed" else 2)).cumsum(axis=0)
    y[[0, 10, 11, 20, 30, 40], 0] = np.nan, np.inf, -np.inf, np.nan, 1e299, 1.7e308
    controller = solution.controller()
    u = np.array([*map(controller.step, y)])
    controller.reset([0.3, -0.2])
    assert np.isfinite(u).all() and np.ptp(u[45:]) > 1e-3
    return solution, y, pytest.approx(u, rel=1e-7, abs=1e-9), pytest.approx(controller.step(y[0]))


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_c_agrees_step_for_step(stepped, tmp_path):
    solution, y, expected, after_reset = stepped
    for name in ("controller.c", "controller.h"):
        kpi.export(solution, tmp_path / name)
    (tmp_path / "user.c").write_text('#include "controller.h"\nkpi_state state;\n')
    flags = "-std=c99 -pedantic -Wall -Wextra -Werror -O1 -shared -fPIC -o c.so"
    subprocess.run(
        ["cc", *flags.split(), "controller.c", "user.c", "-lm"], cwd=tmp_path, check=True
    )
    library, u = ctypes.CDLL(str(tmp_path / "c.so")), np.zeros((len(y), 1))
    state = ctypes.byref(ctypes.c_double.in_dll(library, "state"))
    library.kpi_reset_to(state, np.array([0.3, -0.2]).ctypes)
    library.kpi_step(state, y[0].ctypes, u[0].ctypes)
    assert u[0] == after_reset
    library.kpi_reset(state)
    for reading, row in zip(y, u, strict=True):
        library.kpi_step(state, reading.ctypes, row.ctypes)
    assert u == expected
    for x, row in zip(np.array([[0.5, -0.2], [np.nan, np.inf]]), u, strict=False):
        library.kpi_control(x.ctypes, row.ctypes)
    assert u[:2] == pytest.approx(solution.control([[0.5, -0.2], [0, 0]]))
    assert "alloc" not in (tmp_path / "controller.c").read_text("ascii")


def test_the_module_and_python_control_agree_step_for_step(stepped, tmp_path):
    solution, y, expected, after_reset = stepped
    kpi.export(solution, tmp_path / "controller.py")
    controller = runpy.run_path(tmp_path / "controller.py")["Controller"]()
    assert np.array([*map(controller.step, y)]) == expected
    controller.reset([0.3, -0.2])
    assert controller.step(y[0]) == after_reset
    if (system := solution.to_control()).dt:
        import control

        y, controller = y[41:], solution.controller()
        response = control.input_output_response(system, 0.02 * np.arange(len(y)), y.T)
        assert pytest.approx(np.array([*map(controller.step, y)])) == response.y.T


def test_the_loop_rides_through_lost_readings():
    rng, solution = np.random.default_rng(0), solved(PENDULUM, sample_time=0.02, outputs="angle")

    def sense(x):
        return [np.nan if rng.random() < 0.4 else x[0]]

    path = simulate(sampled_pendulum, solution.controller().step, [1, 1], 0.02, 8, sense=sense)
    assert np.abs(path[-1, :2]).max() < 1e-3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sample_time": 0}, "sample_time: must be positive"),
        ({"sample_time": "20 ms"}, "sample_time: "),
        ({"sample_time": 0.01, "delay": -1}, "delay: must be zero or more"),
        ({"sample_time": 0.01, "delay": 20}, "delay: .*Check the unit"),
        ({"delay": 0.01}, "delay: this needs 'sample_time'"),
        ({"outputs": ["angle"]}, "outputs: this needs 'sample_time'"),
        ({"outputs": ["angel"]}, "outputs.angel: .*Did you mean 'angle'"),
        ({"outputs": ["angle", "angle"]}, "twice"),
        ({"outputs": []}, "outputs: name at least one"),
        ({"outputs": {"y": "motor"}}, "outputs.y: does not change"),
        ({"outputs": {"y": "log(angle)"}}, "outputs.y: not finite"),
        ({"outputs": {"y": "angle + u"}}, "outputs.y: .*'u'"),
        ({"outputs": ["angle"], "noise": {"rate": 1}}, "noise: unknown name 'rate'"),
        ({"noise": {"rate": -1}}, "noise.rate: must be zero or more"),
        ({"uncertainty": {"moter": [1, 50]}}, "Did you mean 'motor'"),
        ({"uncertainty": {"motor": [0.8, 1.2]}}, "leaves out 40"),
        ({"uncertainty": [0.8, 1.2]}, "name each parameter"),
    ],
)
def test_bad_keys_are_refused_by_name(keys, message):
    with pytest.raises(kpi.InputError, match=message):
        kpi.Problem(**PENDULUM | keys)


def test_a_bad_reading_is_refused_by_name():
    controller = solved(PENDULUM, sample_time=0.02, outputs=["angle"]).controller()
    with pytest.raises(kpi.InputError, match="in the order angle"):
        controller.step([0.1, 0.2])
    with pytest.raises(kpi.InputError, match="finite"):
        controller.reset([np.nan, 0])


@pytest.mark.parametrize(
    ("dynamics", "keys", "status", "words"),
    [
        ({"angle": "rate", "rate": "u"}, {"outputs": ["rate"]}, "not_detectable", "reveal angle"),
        (
            {"angle": "u", "rate": "rate + u"},
            {"outputs": ["angle"]},
            "not_detectable",
            "reveal rate",
        ),
        ({"angle": "rate", "rate": "u - angle"}, {"sample_time": "pi"}, "not_stabilizable", "held"),
    ],
)
def test_a_rig_on_which_nothing_can_work_is_named(dynamics, keys, status, words):
    with pytest.raises(kpi.SolveError, match=words) as error:
        solved(PENDULUM | {"sample_time": 0.01}, dynamics=dynamics, **keys)
    assert error.value.status == status
