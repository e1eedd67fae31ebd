"""Problems at the edge of the Riccati equation's reach, and costs that are undefined somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp
from support import linear, scalar

import kpi
from kpi.numerics.riccati import least_linear_gamma, linear_design
from kpi.problem.files.yaml_file import parse_yaml
from kpi.problem.problem import model_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fault(name):
    return kpi.Problem.from_file(Path(__file__).parents[1] / f"fixtures/faults/{name}.yaml")


def in_matrices(A, B, Q, R, **keys):
    return kpi.Problem(
        states={"x": len(A)},
        controls={"u": len(R)},
        parameters={"A": A, "B": B},
        dynamics={"x": "A@x + B@u"},
        cost={"state": Q, "control": R},
        **{"region": [-1, 1]} | keys,
    )


def test_a_very_fast_filter_hides_no_slow_mode():
    solution = kpi.solve(fault("stiff_weight"))
    assert solution.value([0.1, 0, 0, 0, 0]) == pytest.approx(0.1653019, rel=1e-6)
    assert kpi.evaluate(solution, starts=20).verified


def test_linear_designs_agree_with_scipy_over_wide_scales_and_time_constants():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        n, m = rng.integers(2, 7), rng.integers(1, 3)
        speeds, units = 10 ** rng.uniform(-3, 5, (n, 1)), 10 ** rng.uniform(-3, 3, n)
        A = speeds * rng.standard_normal((n, n)) * units / units[:, None]
        B = speeds * rng.standard_normal((n, m)) / units[:, None]
        Q, R = np.diag(units**2 * 10 ** rng.uniform(-3, 3, n)), np.diag(10 ** rng.uniform(-6, 3, m))
        design = linear_design(model_of(in_matrices(A, B, Q, R)).game)
        P = scipy.linalg.solve_continuous_are(A, B, Q, R)
        sizes = np.sqrt(np.outer(np.diag(P), np.diag(P)))
        assert design.exact, seed
        assert design.P / sizes == pytest.approx(P / sizes, abs=1e-4), seed


def test_an_axis_that_the_cost_does_not_see_is_left_alone_and_named():
    solution = kpi.solve(fault("unweighted_axis"))
    assert solution.value([1, 1, 1, 1]) == pytest.approx(2 + 2 * 3**0.5)
    assert solution.control([1, 1, 1, 1]) == pytest.approx([-1 - 3**0.5, 0])
    assert len(solution.attempts) == 1
    assert "does not see yaw, r" in solution.notes[0]
    (finding,) = kpi.evaluate(solution, starts=20).findings
    assert "does not see yaw, r" in finding


def test_an_unseen_motion_may_mix_states_or_ring_and_one_that_grows_is_stabilised():
    A = scipy.linalg.block_diag(0, [[0, 2], [-2, 0]], 1)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    Q = turn @ np.diag([1, 0, 0, 0]) @ turn.T
    solution = kpi.solve(in_matrices(turn @ A @ turn.T, turn, Q, np.eye(4)))
    assert solution.value(turn.T) == pytest.approx([1, 0, 0, 2], abs=1e-9)
    assert "a joint motion of" in solution.notes[0]


def test_the_least_gamma_leaves_an_unseen_integrator_out():
    keys = {"cost": {"state": [1, 0], "control": 1}}
    problem = linear([[0, 0], [1, 0]], [[1], [0]], [[2], [1]], gamma=3, **keys)
    assert least_linear_gamma(model_of(problem).game) == pytest.approx(2, rel=1e-6)
    assert kpi.solve(problem).value([1, 1]) == pytest.approx((1 - 4 / 9) ** -0.5)
    with pytest.raises(kpi.SolveError, match="gamma_too_small"):
        kpi.solve(problem.replace(gamma=1.9))


def test_a_quaternion_is_solved_on_its_sphere():
    problem = fault("quaternion")
    solution = kpi.solve(problem, solver="series", basis={"degree": 4})
    assert "q0^2 + q1^2 + q2^2 + q3^2 is conserved" in solution.notes[0]
    assert not problem.dynamics([0.5, 0, 0, 0, 0, 0, 0], [0, 0, 0]).any()

    def loop(_, y):
        u = solution.control(y[:7])
        return [*problem.dynamics(y[:7], u), y[1:7] @ y[1:7] + u @ u]

    start = [0.88**0.5, 0.2, -0.2, 0.2, 0.1, 0.1, -0.1]
    end = solve_ivp(loop, [0, 80], [*start, 0], rtol=1e-7, atol=1e-9).y[:, -1]
    assert end[:7] == pytest.approx(np.eye(7)[0], abs=1e-4)
    assert end[7] == pytest.approx(solution.value(start), rel=1e-2)


@pytest.mark.parametrize("settings", [{}, {"initial_control": ["-om"]}])
def test_a_conserved_momentum_is_named_with_a_remedy_that_works(settings):
    pole, cart = "cos(th)*v' + om' + sin(th) = u", "2*v' + cos(th)*om' = sin(th)*om^2"
    whole = scalar(states=["th", "v", "om"], dynamics=["th' = om", pole, cart])
    with pytest.raises(kpi.SolveError, match=r"v \+ 0.5\*om\*cos\(th\) is conserved") as error:
        kpi.solve(whole, **settings)
    assert error.value.status == "not_stabilizable"
    definition = parse_yaml(re.search("put '(.*?)' under", str(error.value))[1])
    less = scalar(states=["th", "om"], definitions=definition, dynamics=["th' = om", pole])
    rates = whole.dynamics([0.7, -0.2 * np.cos(0.7), 0.4], [0.3])
    assert less.dynamics([0.7, 0.4], [0.3]) == pytest.approx(rates[[0, 2]])
    assert linear_design(model_of(less).game).exact


def test_a_conserved_sum_is_named():
    with pytest.raises(kpi.SolveError, match=r"x0 \+ 2\*x1 is conserved.*'x1: -x0/2'"):
        kpi.solve(linear([[-2, 0], [1, 0]], [[2], [-1]]))


def test_the_edge_of_a_barrier_is_named_with_limits_that_keep_the_plant_from_it():
    problem, series = fault("log_barrier"), {"solver": "series", "basis": {"degree": 2}}
    solution = kpi.solve(problem, **series)
    P = scipy.linalg.solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], np.diag([1, 0.1]), 0.1)
    assert solution.value([0.1, 0]) == pytest.approx(0.01 * P[0, 0])
    (finding,) = (f for f in kpi.evaluate(solution, starts=30).findings if f.check == "settles")
    assert re.search(r"cost is not defined beyond v = -?1\b", finding)
    limits = parse_yaml(re.search("limits: ({.*})", finding)[1]) | {"u": [-2, 2]}
    report = kpi.evaluate(kpi.solve(problem.replace(limits=limits), **series), starts=30)
    assert report.metrics["settled_share"] == 1
