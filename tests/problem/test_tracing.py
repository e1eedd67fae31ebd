"""Plants and costs given as Python functions."""

import math

import numpy as np
import pytest

import kpi
from kpi.problem.problem import model_of

A = np.array([[0, 1.0], [-2, -1]])
KEYS = {
    "states": ["x", "v"],
    "controls": "u",
    "cost": {"state": 1, "control": 1},
    "region": [-1, 1],
}


def filled(x, u):
    rate = np.zeros_like(x)
    rate[0] = x[1]
    rate[1] += u[0] - x[0] ** 3
    return rate


def impure(x, u):
    return [x[1], u[0] - (x[0] if isinstance(x[0], float) and abs(x[0]) > 2 else 0)]


@pytest.mark.parametrize(
    ("function", "traced"),
    [
        (lambda x, u: [x[1], np.sin(x[0]) / (2 + x[1] ** 2) + u[0]], True),
        (lambda x, u: A @ x - np.tanh(x) * np.sum(x**2) + np.array([0, 1]) * u, True),
        (lambda x, u: A.dot(x) + np.concatenate([[0], u]) * (1 + np.dot(x, x)), True),
        (lambda x, u: np.sin(np.array([x[1], x[0]])) + np.clip(x, -0.5, 2) + abs(x) * x + u, True),
        (lambda x, u: (x[1], np.where(x[0] > 0, x[0], 2 * x[0]) + np.tan(u[0] / 200)), True),
        (lambda x, u: [x[1], np.maximum(x[0], 0) * np.sign(x[0]) + u[0] ** 3 + u[0]], True),
        (filled, True),
        (lambda x, u: [x[1], math.sin(x[0]) + u[0]], False),
        (lambda x, u: [x[1], u[0] + (x[0] ** 2 if x[0] > 50 else 0)], False),
        (lambda x, u: [x[1], u[0] + (0 if x[0] == 0 else np.sin(x[0]) ** 2 / x[0])], False),
        (lambda x, u: [x[1], x[0] + math.tanh(u[0])], False),
        (impure, False),
    ],
)
def test_a_function_is_traced_only_where_that_gives_the_same_plant(function, traced):
    problem = kpi.Problem.from_functions(function, **KEYS)
    assert model_of(problem).known_plant.rate.foreign != traced
    for *x, u in np.random.default_rng(0).normal(size=(30, 3)) * np.logspace(-1, 2, 30)[:, None]:
        expected = function(np.array(x), np.array([u]))
        assert problem.dynamics(x, [u]) == pytest.approx(np.array(expected), rel=1e-9)


def test_a_traced_plant_and_cost_have_a_series():
    """x' = u with the cost (x + x^3)^2 + u^2 has V = x^2 + x^4/2."""
    problem = kpi.Problem.from_functions(
        lambda x, u: u, **KEYS | {"states": "x", "cost": lambda x, u: (x + x**3) ** 2 + u @ u}
    )
    solution = kpi.solve(problem)
    assert solution.settings["solver"] == "series"
    assert solution.value([0.8]) == pytest.approx(0.64 + 0.8**4 / 2, rel=1e-12)


def test_a_called_function_that_is_not_affine_is_trimmed_and_linearised():
    problem = kpi.Problem.from_functions(
        lambda x, u: [x[1], math.tan(u[0]) - 1 - x[0]], **KEYS, limits=[-1, 1]
    )
    assert problem.equilibrium["u"] == pytest.approx(math.pi / 4)
    assert model_of(problem).game.linearisation.B[:, 0] == pytest.approx([0, 2])
