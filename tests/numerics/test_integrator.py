"""The integrator, the bases and the adjoint, against SciPy and against differences."""

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp
from support import pendulum

from benchmarks.reference import load
from kpi.bases import kind_of
from kpi.numerics.evidence import gather
from kpi.numerics.function import Function
from kpi.numerics.graph import join
from kpi.numerics.integrator import integrate
from kpi.numerics.loop import Loop
from kpi.numerics.riccati import linear_design


def system(rate, size):
    return Function.of(lambda y: join([rate(y), 0]), size)


def oscillator(y):
    return [y[1], (1 - y[0] ** 2) * y[1] - y[0], y[0] ** 2]


@pytest.mark.parametrize("stiff", [False, True])
def test_each_start_matches_scipy(stiff):
    starts = np.random.default_rng(0).uniform(-2, 2, (5, 3)) * [1, 1, 0]
    ends = np.linspace(1, 5, 5)
    flow = integrate(
        system(oscillator, 3), starts, ends, states=2, tolerance=1e-9, max_rounds=9999, stiff=stiff
    )
    for start, end, found in zip(starts, ends, flow.values, strict=True):
        exact = solve_ivp(lambda t, y: oscillator(y), (0, end), start, rtol=1e-11, atol=1e-12)
        assert found == pytest.approx(exact.y[:, -1], abs=1e-6)


@pytest.mark.parametrize(("stiff", "order"), [(False, 5), (True, 3)])
def test_order_of_convergence(stiff, order):
    def end(step):
        options = {"tolerance": 1e3, "max_rounds": 9999, "longest_step": step, "stiff": stiff}
        return integrate(
            system(lambda y: A @ y, 2), np.ones((1, 2)), 20, states=2, **options
        ).values[0]

    A = np.array([[0.0, 1.0], [-1.0, 0.0]])
    exact = scipy.linalg.expm(20 * A) @ [1, 1]
    coarse, fine = (np.linalg.norm(end(step) - exact) for step in (0.1, 0.05))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_a_stiff_system_takes_few_steps():
    A = np.array([[-1.0, 1.0], [1.0, -1e7]])
    options = {"tolerance": 1e-6, "max_rounds": 500, "stiff": True}
    flow = integrate(system(lambda y: A @ y, 2), np.ones((1, 2)), 3, states=2, **options)
    assert flow.values[0] == pytest.approx(scipy.linalg.expm(3 * A) @ [1, 1], abs=1e-5)


def test_a_blow_up_ends_and_spoils_no_other_start():
    starts = np.array([[1.0], [-1.0]])
    flow = integrate(
        system(lambda y: y**2, 1), starts, 3, states=1, tolerance=1e-8, max_rounds=5000
    )
    assert flow.time == pytest.approx([1, 3], rel=1e-6)
    assert flow.values[1, 0] == pytest.approx(-0.25)


@pytest.mark.parametrize(
    "setting", [{"degree": 7}, {"rbf": 9}, {"degree": 3, "rbf": 4}, ["cos(angle)", "abs(rate)^3"]]
)
def test_a_basis_agrees_with_its_own_differences(setting):
    rng = np.random.default_rng(2)
    z, field = rng.uniform(-1, 1, (2, 40, 2))
    basis = kind_of(setting).make(pendulum()._model, setting, z)
    v = rng.standard_normal(basis.size)
    rates = (basis.values(z + 1e-6 * field) - basis.values(z - 1e-6 * field)) / 2e-6
    assert basis.along(basis.table(z), field) == pytest.approx(rates, abs=1e-7)
    assert np.sum(basis.slope(v)(z) * field, axis=1) == pytest.approx(rates @ v, abs=1e-6)
    assert basis.values_of(v, z) == pytest.approx(basis.values(z) @ v)
    assert not basis.values(np.zeros((1, 2))).any()


@pytest.mark.parametrize("name", ["duffing", "van_der_pol_limited", "van_der_pol_game"])
def test_the_adjoint_is_the_gradient_of_the_simulated_cost(name):
    game = load(name)._model.game
    design = linear_design(game)
    loop, start = Loop(game, design.slope, adversary=True), np.array([[0.5, -0.3]])
    pace = loop.pace(start)
    rollout = loop.rollout(start, pace, 1e-7, radius=1e-5, record=True)
    evidence = gather(loop, rollout, rollout.settled)
    beside = start + 1e-4 * np.vstack([np.eye(2), -np.eye(2)])
    cost = loop.rollout(beside, pace, 1e-11, radius=1e-6, max_rounds=9999).cost
    slope = evidence.motion.slope[0] + evidence.correction[0]
    assert slope == pytest.approx((cost[:2] - cost[2:]) / 2e-4, rel=5e-3)
