import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp
from support import field

from kpi.numerics.adjoint import adjoint
from kpi.numerics.function import Function
from kpi.numerics.loop import linear_loop
from kpi.numerics.riccati import linear_design
from kpi.numerics.stepping import SECOND_ORDER, THIRD_ORDER, Modes, step
from kpi.problem.problem import model_of

SPIRAL = np.array([[-1.0, 4, 0], [-4, -1, 1], [0, 0.5, -3]])


def test_modes_solve_the_implicit_equation():
    right, steps = np.random.default_rng(0).normal(size=(2, 3)), np.array([[0.1], [7.0]])
    solved = Function.of(Modes.of(SPIRAL).solve, 3, 1)(right, steps)
    for x, r, h in zip(solved, right, steps, strict=True):
        assert (np.eye(3) - h * SPIRAL) @ x == pytest.approx(r)


def test_a_matrix_with_no_eigenvectors_still_damps_a_long_step():
    chain = 1e4 * (np.eye(30, k=-1) - np.eye(30))
    solved = Function.of(Modes.of(chain).solve, 30, 1)(np.ones((1, 30)), np.ones((1, 1)))
    assert 0 < np.abs(solved).max() < 0.1


@pytest.mark.parametrize(("tableau", "order"), [(SECOND_ORDER, 2), (THIRD_ORDER, 3)])
def test_the_order_holds_with_a_matrix_that_is_not_the_jacobian(tableau, order):
    def rate(z):
        return SPIRAL.T @ z - z**3

    advance = Function.of(lambda z, h: step(rate, z, h, Modes.of(SPIRAL), tableau)[0], 3, 1)
    exact = solve_ivp(lambda t, z: rate(z), (0, 0.5), np.ones(3), rtol=1e-12, atol=1e-12).y[:, -1]
    errors = []
    for count in 50, 100:
        z = np.ones((1, 3))
        for _ in range(count):
            z = advance(z, np.array([[0.5 / count]]))
        errors.append(np.abs(z - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_many_stiff_states_give_the_cost_and_gradient_of_lyapunovs_equation():
    keys, hard = field("burgers", 32, 30)
    game = model_of(keys.replace(dynamics={"x": "A@x + B@u"})).game
    design = linear_design(game)
    loop = linear_loop(game, type(design)(design.P, 0.3 * design.K, True))
    A, B, _, Q = game.linearisation
    K, z = 0.3 * design.K, game.frame.to_scaled(hard[None])
    true = scipy.linalg.solve_continuous_lyapunov((A + B @ K).T, -Q - K.T @ game.price @ K)
    assert loop.pace(z).stiff
    rollout = loop.rollout(z, loop.pace(z), record=True)
    assert rollout.cost[0] == pytest.approx(z[0] @ true @ z[0], rel=1e-4)
    path, time = rollout.flow.paths.values[:, :32], rollout.flow.paths.time
    correction = adjoint(loop, path, loop.motion(path).velocity, np.diff(time, append=time[-1]))
    wanted = 2 * (true - design.P) @ z[0]
    assert correction[0] == pytest.approx(wanted, abs=2e-3 * np.abs(wanted).max())
