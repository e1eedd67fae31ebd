"""Problems whose answer is known in closed form or from SciPy."""

import numpy as np
import pytest
import scipy.linalg
import sympy
from support import linear, scalar

import kpi
from benchmarks.reference import load


def manufactured(n, m, p, seed):
    """A game built from a chosen V, and V's coefficients. Its drift runs downhill and around."""
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        return sympy.Matrix(rng.uniform(-1, 1, shape).round(2))

    x, u, w = (sympy.symbols(f"{letter}0:{size}") for letter, size in zip("xuw", (n, m, p)))  # noqa: B905
    state, root, turn, mix = sympy.Matrix(x), numbers(n, n), numbers(n, n), numbers(m, m)
    V = (state.T * (root.T * root / n + sympy.eye(n)) * state)[0] / 2
    V += sum(s**4 for s in x) / 8 + x[0] ** 2 * x[-1] / 10
    slope = sympy.Matrix([V.diff(s) for s in x])
    g, h, R, gamma = numbers(n, m), numbers(n, p) / 2, mix.T * mix + sympy.eye(m), 3
    g[0, 0] += sympy.sin(x[-1]) / 2
    rate = (turn - turn.T - sympy.eye(n)) * slope / 2 + g * sympy.Matrix(u) + h * sympy.Matrix(w)
    along_g, along_h = g.T * slope, h.T * slope
    q = slope.dot(slope) / 2 + (along_g.T * R.inv() * along_g)[0] / 4
    q -= along_h.dot(along_h) / (4 * gamma**2)
    problem = kpi.Problem(
        states=[*map(str, x)],
        controls=[*map(str, u)],
        disturbances=[*map(str, w)],
        dynamics={str(s): str(f) for s, f in zip(x, rate, strict=True)},
        cost={"state": str(q), "control": np.array(R, dtype=float)},
        gamma=gamma,
        region=[-1, 1],
    )
    terms = sympy.expand(V).as_coefficients_dict()
    return problem, {str(term).replace("**", "^"): float(c) for term, c in terms.items()}


@pytest.mark.parametrize(("n", "m", "p"), [(1, 1, 1), (2, 2, 1), (3, 1, 2), (4, 2, 2), (6, 3, 2)])
def test_manufactured_games(n, m, p):
    problem, exact = manufactured(n, m, p, seed=n)
    for settings in ({}, {"basis": {"degree": 4}, "sampling": "region", "scheme": "nested"}):
        found = kpi.solve(problem, **settings).coefficients
        assert exact.keys() <= found.keys()
        assert max(abs(c - exact.get(term, 0)) for term, c in found.items()) < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_linear_games_match_scipy(seed):
    rng = np.random.default_rng(seed)
    n, gamma = rng.integers(2, 6), 60
    A, B, H, C, D = (rng.standard_normal(s) for s in [(n, n), (n, 2), (n, 1), (n - 1, n), (2, 2)])
    Q, R = C.T @ C, D.T @ D + np.eye(2)
    weight = scipy.linalg.block_diag(R, -(gamma**2))
    P = scipy.linalg.solve_continuous_are(A, np.hstack([B, H]), Q, weight)
    solution = kpi.solve(linear(A, B, H, gamma=gamma, cost={"state": Q, "control": R}))
    x = rng.standard_normal((5, n))
    assert solution.value(x) == pytest.approx(np.sum(x @ P * x, axis=1), rel=1e-8)
    assert solution.control(x) == pytest.approx(-x @ P @ B @ np.linalg.inv(R), rel=1e-7)
    assert solution.disturbance(x) == pytest.approx(x @ P @ H / gamma**2, rel=1e-7)
    assert solution.control(x[0]).shape == (2,)
    assert isinstance(solution.value(x[0]), float)
    assert solution.settings["basis"] == {"degree": 2}


@pytest.mark.parametrize("basis", [{"degree": 4}, ["a^2", "a*b", "b^2", "a^2*b^2"], None])
@pytest.mark.parametrize(("s", "t"), [(1e-5, 1e4), (1e9, 1), (1, 1e-9)])
def test_results_do_not_depend_on_units(basis, s, t):
    """The plant of planar_hjb, with a = s*x1, b = t*x2, another clock and another input."""
    problem = kpi.Problem(
        states=["a", "b"],
        controls=["v"],
        parameters={"s": s, "t": t, "c": 1e3},
        dynamics={
            "a": "c*s*(-a/s + b/t)",
            "b": "c*t*(-0.5*(a/s + b/t) + 0.5*(a/s)^2*b/t + a/s*v*1e6)",
        },
        cost={"state": ["c/s^2", "c/t^2"], "control": "c*1e12"},
        region={"a": [-s, s], "b": [-t, t]},
    )
    solution = kpi.solve(problem, basis=basis)
    assert solution.coefficients["a^2"] * s**2 == pytest.approx(0.5, abs=1e-9)
    assert solution.coefficients["b^2"] * t**2 == pytest.approx(1, abs=1e-9)
    assert solution.control([0.5 * s, 0.4 * t]) * 1e6 == pytest.approx([-0.2], abs=1e-9)
    assert kpi.evaluate(solution, starts=30).verified


def test_weights_that_are_off_only_by_round_off():
    A, B = [[0, 1], [0, 0]], [[0], [1]]
    untidy = linear(A, B, cost={"state": [[1, 1e-17], [-1e-17, -1e-18]], "control": 1})
    expected = {"x0^2": np.sqrt(2), "x0*x1": 2, "x1^2": np.sqrt(2)}
    assert kpi.solve(untidy).coefficients == pytest.approx(expected)


def test_an_infinite_gamma_removes_the_adversary():
    solution = kpi.solve(load("planar_game").replace(gamma=np.inf))
    assert solution.value([1, 1]) == pytest.approx(1.5)
    assert solution.disturbance([1, 1]).tolist() == [0]


def test_a_cost_that_the_linearisation_does_not_see():
    """x' = u with q = x^6 has no Riccati design, and V = x^4/2."""
    solution = kpi.solve(scalar(dynamics={"x": "u"}, cost={"state": "x^6", "control": 1}))
    assert solution.value([[0.5], [1]]) == pytest.approx([0.5**5, 0.5], abs=2e-3)
    assert kpi.evaluate(solution, starts=30).verified


@pytest.mark.parametrize("poles", [[-1, -1, -1], ["-1+0.3j", -1 - 0.3j, -0.5]])
def test_placed_poles_start_the_iteration(poles):
    from kpi.numerics.riccati import linear_design
    from kpi.solvers.start import initial_loop

    problem = load("f16").replace(gamma=8)
    solution = kpi.solve(problem, initial_control={"poles": poles})
    loop = initial_loop(
        problem._model, solution.settings["initial_control"], linear_design(problem._model.game)
    )
    assert np.poly(loop.jacobian) == pytest.approx(np.poly([*map(complex, poles)]), rel=1e-6)
    assert solution.coefficients == pytest.approx(kpi.solve(problem).coefficients)


def test_the_spring_chain():
    solution = kpi.solve(load("spring_chain"), basis={"degree": 4})
    x = np.random.default_rng(0).uniform(-1, 1, (50, 12))
    y, v = x[:, :6], x[:, 6:]
    exact = np.sum(v**2 + y**2 + y**4 / 2, axis=1) + np.sum(np.diff(y) ** 2, axis=1)
    assert len(solution.coefficients) == 1807
    assert solution.value(x) == pytest.approx(exact, rel=1e-8)
