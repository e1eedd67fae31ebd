"""The searched reply against brute force, on objectives with several minima, kinks and no end."""

import numpy as np
import pytest

from kpi.errors import InputError
from kpi.numerics.derivatives import gradient
from kpi.numerics.function import Function
from kpi.numerics.graph import join
from kpi.numerics.reply import Player, best_reply

INF = np.inf
# The inputs' effects, of which the context gives the weights, and then each input's limits.
EFFECTS = {
    "tangent": (lambda u: [np.tan(u[0])], [(-1.3, 1.3)]),
    "cubic": (lambda u: [u[0], u[0] ** 2, u[0] ** 3], [(-1, 2)]),
    "many wells": (lambda u: [np.sin(5 * u[0]), np.cos(3 * u[0])], [(-2, 2)]),
    "unlimited sine": (lambda u: [np.sin(u[0]), np.cos(u[0])], [(-INF, INF)]),
    "one limit": (lambda u: [u[0] * np.exp(-(u[0] ** 2))], [(-0.2, INF)]),
    "fuel": (lambda u: [u[0], abs(u[0])], [(-1, 1)]),
    "apart": (lambda u: [u[0] ** 3, np.sin(3 * u[1])], [(-1, 1), (-2, 1)]),
    "product": (lambda u: [u[0] * u[1], u[0], u[1]], [(-1, 1), (-1, 2)]),
    "vectored thrust": (
        lambda u: [(1 + u[0]) * np.sin(u[1]), (1 + u[0]) * np.cos(u[1])],
        [(-1, 2), (-2, 2)],
    ),
}


def searched(effects, limits, rng):
    count, width = len(limits), len(effects(np.zeros(len(limits))))
    objective = Function.of(lambda s, u: u @ u + s @ join(effects(u)), width, count)
    player = Player(*np.array(limits, dtype=float).T, np.eye(count), np.ones(count))
    return objective, best_reply(objective, player, rng.standard_normal((100, width)))


@pytest.mark.parametrize("name", EFFECTS)
def test_the_reply_is_the_global_minimum_within_the_limits(name):
    (effects, limits), rng = EFFECTS[name], np.random.default_rng(0)
    objective, reply = searched(effects, limits, rng)
    s = rng.standard_normal((600, objective.inputs[0].size)) * rng.choice([0.1, 1, 8], (600, 1))
    u = reply.compiled(s)[0]
    axes = [
        np.linspace(*np.clip(ends, -9, 9), 9001 if len(limits) == 1 else 151) for ends in limits
    ]
    every = np.array(np.meshgrid(*axes)).reshape(len(limits), -1)
    least = ((every**2).sum(axis=0) + s @ np.array(effects(every))).min(axis=1)
    assert (u == np.clip(u, *np.transpose(limits))).all()
    assert (objective(s, u)[:, 0] - least).max() < 1e-6


def test_a_cubic_with_no_limits_gets_its_local_minimum_to_round_off():
    rng = np.random.default_rng(0)
    reply = searched(lambda u: [u[0] ** 3 - u[0]], [(-INF, INF)], rng)[1]
    s = np.outer([1, -1], np.geomspace(1e-9, 1e4, 60)).reshape(-1, 1)
    assert reply(s)[0] == pytest.approx(s / (1 + np.sqrt(1 + 3 * s**2)), rel=1e-9, abs=0)


def test_derivatives_are_the_implicit_function_s():
    rng = np.random.default_rng(0)
    reply = searched(*EFFECTS["vectored thrust"], rng)[1]
    s, weights = rng.standard_normal((50, 2)) * [2, 3], np.array([1.0, 0.7])
    slope = Function(reply.inputs, gradient(reply.outputs[0], reply.inputs[0], weights))(s)
    differences = [(reply(s + d)[0] - reply(s - d)[0]) @ weights / 2e-6 for d in 1e-6 * np.eye(2)]
    assert slope == pytest.approx(np.transpose(differences), abs=1e-5)


def test_inputs_with_a_closed_form_are_not_searched_for():
    reply = searched(lambda u: [u[0], 2 * u[1]], [(-1, 1)] * 2, np.random.default_rng(0))[1]
    assert len(reply.nodes) < 30
    assert reply(np.array([[1.0, -3]]))[0] == pytest.approx(np.array([[-0.5, 1]]))


def test_too_many_inputs_that_interact_are_refused():
    with pytest.raises(InputError, match="7 inputs act on each other"):
        searched(lambda u: [np.sin(u.sum())], [(-1, 1)] * 7, np.random.default_rng(0))
