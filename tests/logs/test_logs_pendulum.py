"""Two logs of a real pendulum, measured by the DFKI RIC Underactuated Robotics Lab."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import kpi

RIG = Path(__file__).parents[3] / "shared" / "data" / "pendulum_rig"
# a, b and c of velocity' = a sin(position) + b velocity + c torque, from an independent fit
FITS = {"ilqr.csv": (-20.5, -0.21, 5.3), "direct_collocation.csv": (-20.5, -0.01, 5.0)}

pytestmark = [
    pytest.mark.skipif(not RIG.is_dir(), reason="the pendulum's logs are not part of this project"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


@pytest.fixture(scope="module", params=FITS)
def solved(request):
    problem = kpi.Problem(
        states=["position", "velocity"],
        controls=["torque"],
        disturbances=["push"],
        data={
            "files": [RIG / request.param],
            "drift_terms": ["sin(position)", "velocity"],
            "gain_terms": [1],
        },
        dynamics={"velocity": "push"},
        equilibrium={"position": "pi"},
        cost={"state": [10, 1], "control": 1},
        gamma=1,
        region={"position": [2.3, 4.0], "velocity": [-3, 3]},
    )
    return request.param, kpi.solve(problem)


def test_the_coefficients(solved):
    name, solution = solved
    x, u = [[np.pi / 2, 0], [0, 1], [0, 0]], [[0], [0], [1]]
    a, b, c = solution.problem.dynamics(x, u)[:, 1]
    assert a == pytest.approx(FITS[name][0], rel=0.02)
    assert b == pytest.approx(FITS[name][1], abs=0.03)
    assert c == pytest.approx(FITS[name][2], rel=0.06)


def test_the_controller_balances_the_model_of_the_other_log(solved):
    name, solution = solved
    ((a, b, c),) = (fit for other, fit in FITS.items() if other != name)
    A, inputs = np.array([[0, 1], [-a, b]]), np.array([[0, 0], [c, 1]])
    gain = c * solve_continuous_are(A, inputs, np.diag([10, 1]), np.diag([1, -1]))[1]

    def cost(control, start):
        def rate(t, y):
            u = control(y[:2])
            running = 10 * (y[0] - np.pi) ** 2 + y[1] ** 2 + u**2
            return [y[1], a * np.sin(y[0]) + b * y[1] + c * u, running]

        end = solve_ivp(rate, [0, 5], [*start, 0], rtol=1e-6, atol=1e-8).y[:, -1]
        np.testing.assert_allclose(end[:2], [np.pi, 0], atol=1e-3)
        return end[2]

    for start in [(2.3, -3), (2.3, 3), (4, -3), (4, 3), (2.8, 0)]:
        linear = cost(lambda x: -gain @ (x - [np.pi, 0]), start)
        assert cost(lambda x: solution.control(x)[0], start) <= 1.05 * linear
