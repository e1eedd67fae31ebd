"""Each enclosure against Arb's ball arithmetic at 300 bits, at random points of random boxes."""

import math
from fractions import Fraction

import flint
import numpy as np
import pytest
from flint import arb

from kpi.bases.directions import Directions
from kpi.numerics import graph
from kpi.numerics.derivatives import gradient
from kpi.numerics.function import Function
from kpi.numerics.spline import Axis
from kpi.proof.checker.bounds import Polynomial, highest, lowest_from
from kpi.proof.checker.enclosure import Enclosure
from kpi.proof.checker.network import Network
from kpi.proof.checker.space import Space
from kpi.proof.checker.splines import Spline
from kpi.proof.checker.taylor import Taylor, inverse, solved

SPECIAL = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "negative": lambda a: -a,
    "power": lambda a, b: a**b,
    "absolute": abs,
    "sign": arb.sgn,
    "minimum": arb.min,
    "maximum": arb.max,
    "arctan2": arb.atan2,
    "frozen": lambda a: a,
    "where": lambda test, a, b: a if test > 0 else b,
}
ARITY = {op: getattr(np, op).nin for op in graph.ELEMENTWISE if op != "frozen" and op != "where"}
ARITY |= {"frozen": 1, "where": 3}


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def exactly(function, point):
    """The graph's outputs by Arb, sharing no code with the enclosures."""
    values = {function.inputs[0]: point}
    for node in function.nodes:
        args = [values[arg] for arg in node.args]
        if node.op == "constant":
            values[node] = [*map(arb, node.data.clip(-1e300, 1e300).tolist())]
        elif node.op == "join":
            values[node] = [entry for arg in args for entry in arg]
        elif node.op == "take":
            values[node] = [args[0][index] for index in node.data]
        elif node.op in ("linear", "scatter"):
            rows = node.data if node.op == "linear" else np.eye(node.size)[:, node.data]
            values[node] = [sum(map(arb.__mul__, args[0], row)) for row in rows.tolist()]
        elif node.op == "piece":
            values[node] = [arb(sum(x >= edge for edge in node.data.tolist())) for x in args[0]]
        elif node.op == "lookup":
            values[node] = [arb(float(node.data[int(float(x))])) for x in args[0]]
        elif node.op != "variable":
            rule = SPECIAL.get(node.op) or getattr(arb, node.op.replace("arc", "a"))
            values[node] = [*map(rule, *(arg * (node.size // len(arg)) for arg in args))]
    return values[function.outputs[0]]


def polynomial_at(space, coefficients, t):
    powers = space.exponents.tolist()
    return sum(
        arb(c) * math.prod(arb(x) ** k for x, k in zip(t, row, strict=True))
        for c, row in zip(coefficients.tolist(), powers, strict=False)
    )


def assert_holds(model, truth, centre, radius, rng):
    """It returns the share of the boxes on which the model says anything."""
    defined = np.isfinite(model.error).all(axis=0)
    with flint.ctx.workprec(300):
        for box in np.flatnonzero(defined):
            for t in rng.uniform(-1, 1, len(centre)), rng.choice([-1.0, 1.0], len(centre)):
                point = [
                    arb(c) + arb(r) * arb(s)
                    for c, r, s in np.c_[centre[:, box], radius[:, box], t].tolist()
                ]
                for entry, value in enumerate(truth(point)):
                    miss = value - polynomial_at(
                        model.space, model.terms[:, entry, box], t.tolist()
                    )
                    assert abs(miss) <= arb(float(model.error[entry, box])), (box, entry)
    return defined.mean()


def boxes(rng, n, count=120, spread=1.0):
    """From so wide that the tails of the series matter, to so thin that only rounding does."""
    sizes = 10 ** rng.choice([-0.3, -0.7, -1, -1.5, -3, -12], count)
    return spread * rng.uniform(-1, 1, (n, count)), sizes * rng.uniform(0, 1, (n, count))


def enclosed(function, order, centre, radius):
    return Enclosure(function, order)(Taylor.box(Space(len(centre), order), centre, radius))[0]


@pytest.mark.parametrize("order", [2, 5])
@pytest.mark.parametrize("op", graph.ELEMENTWISE)
def test_every_operation_is_enclosed(op, order):
    def body(z):
        first = 2.3 * z[0] + 0.4 * z[0] * z[1]
        return graph.apply(op, *[first, z[1] - 0.1, z[0] * z[1]][: ARITY[op]])

    rng, function = np.random.default_rng(order), Function.of(body, 2)
    centre, radius = boxes(rng, 2)
    model = enclosed(function, order, centre, radius)
    assert assert_holds(model, lambda x: exactly(function, x), centre, radius, rng) > 0.15
    assert np.nanmin(model.error) < 1e-13


@pytest.mark.parametrize("op", ["sin", "cos", "exp", "tanh", "arctan", "cosh", "arcsinh", "log"])
@pytest.mark.parametrize("spread", [1e-170, 40, 700, 1e15])
def test_functions_are_enclosed_at_extreme_arguments(op, spread):
    rng, function = np.random.default_rng(1), Function.of(lambda z: graph.apply(op, z), 1)
    centre, radius = boxes(rng, 1, 40, spread)
    share = assert_holds(
        enclosed(function, 3, centre, radius), lambda x: exactly(function, x), centre, radius, rng
    )
    assert share > 0 or spread in (1e-170, 1e15)


def test_wide_graphs_and_cancelling_sums_are_enclosed():
    rng = np.random.default_rng(2)
    centres, weights = rng.normal(size=(40, 3)), 1e6 * rng.normal(size=(2, 40))

    def body(z):
        bumps = weights @ (1 / np.sqrt(centres @ z * 0.3 + z @ z + 4))
        limited = graph.clip(bumps * 1e-6, np.array([-np.inf, -1]), np.array([0.5, np.inf]))
        return graph.join([limited * z[:2] / 3, (bumps + z[2]) - bumps, np.sqrt(abs(z[0]))])

    function, (centre, radius) = Function.of(body, 3), boxes(rng, 3, 50)
    model = enclosed(function, 3, centre, radius)
    assert assert_holds(model, lambda x: exactly(function, x), centre, radius, rng) > 0.9


@pytest.mark.parametrize("period", [0, 2.5])
def test_a_spline_is_enclosed_across_its_knots_and_turns(period):
    rng = np.random.default_rng(3)
    axis, table = Axis(np.sort(rng.uniform(-1, 1, 9)), period), rng.normal(size=20)

    def body(z):
        first, weights = axis.weights(z[0] + 0.25 * z[1])
        value = graph.lookup(table, first + np.arange(4)) @ weights
        return graph.join([value, gradient(value, z)])

    function, (centre, radius) = Function.of(body, 2), boxes(rng, 2, spread=1.5)
    model = enclosed(function, 4, centre, radius)
    assert assert_holds(model, lambda x: exactly(function, x), centre, radius, rng) == 1


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_tensor_spline_is_enclosed_over_many_cells(n):
    rng = np.random.default_rng(n)
    axes = [Axis(np.sort(rng.uniform(-1, 1, 12)), 0) for _ in range(n)]
    table = rng.normal(size=(14,) * n) + 100

    def body(z):
        firsts, weights = zip(*map(Axis.weights, axes, z), strict=True)
        value = graph.total(
            [
                graph.lookup(
                    table.ravel(),
                    sum(
                        (f + k) * 14 ** (n - 1 - j)
                        for j, (f, k) in enumerate(zip(firsts, ks, strict=True))
                    ),
                )
                * math.prod(weight[k] for weight, k in zip(weights, ks, strict=True))
                for ks in np.ndindex(*[4] * n)
            ]
        )
        return graph.join([value, gradient(value, z)])

    function, (centre, radius) = Function.of(body, n), boxes(rng, n, 120 // n**2, 1.2)
    centre[0, ::3] = axes[0].edges[5]
    spline = Spline([a.edges for a in axes], [a.pieces for a in axes], table)
    model = spline(Taylor.box(Space(n, 4), centre, radius))[0]
    assert assert_holds(model, lambda x: exactly(function, x), centre, radius, rng) == 1
    assert model.error[0].min() < 1e-9


@pytest.mark.parametrize(
    "body",
    [
        lambda z: 1 / z,
        lambda z: np.tanh(1 / z),
        lambda z: np.arctan(np.log(z)),
        lambda z: np.sign(np.sqrt(z)),
        lambda z: np.minimum(np.log(z), -50),
        lambda z: np.floor(1 / z),
        lambda z: graph.where(np.log(z), 1, 1 + z),
        lambda z: np.tan(z + 1.5),
        lambda z: np.arctan2(z, z - 1),
        lambda z: np.exp(z + 800) * 1e-300,
        lambda z: graph.call(np.sin, z, 1),
        lambda z: np.array([0.0, 1.0]) @ graph.join([np.log(z), z]),
        lambda z: (np.array([0.0, 1.0]) * graph.join([np.log(z), z])).sum(),
    ],
)
def test_what_may_be_undefined_is_never_bounded(body):
    model = enclosed(Function.of(body, 1), 3, np.array([[0.1]]), np.array([[0.2]]))
    assert not np.isfinite(model.error).any()
    assert not (highest(model) < 1e300).any() and not (lowest_from(model, 1) > -1e300).any()


def test_the_error_falls_with_the_order():
    function = Function.of(lambda z: np.sin(z[0] * z[1]) / np.sqrt(2 + z[1]), 2)
    radius = np.array([[0.02, 0.01]] * 2)
    wide, narrow = enclosed(function, 4, np.full((2, 2), 0.7), radius).error[0]
    assert wide / narrow == pytest.approx(2**5, rel=0.1)


@pytest.mark.parametrize(("n", "degree", "order"), [(1, 8, 3), (3, 6, 2), (2, 4, 5)])
def test_a_polynomial_and_its_gradient_are_enclosed(n, degree, order):
    rng, own = np.random.default_rng(4), Space(n, degree)
    polynomial = Polynomial(n, degree, 1e3 * rng.normal(size=len(own.degrees) - n - 1))
    terms = [*zip(polynomial.coefficients.tolist(), own.exponents.tolist(), strict=True)]

    def derivative(x, by):
        return sum(
            arb(c)
            * math.prod(x[j] ** (k - (j == by)) * (k if j == by else 1) for j, k in enumerate(row))
            for c, row in terms
            if by is None or row[by]
        )

    centre, radius = boxes(rng, n, 30)
    value, slope = polynomial.on(Space(n, order), centre, radius)
    assert assert_holds(value, lambda x: [derivative(x, None)], centre, radius, rng) == 1
    assert assert_holds(slope, lambda x: [derivative(x, j) for j in range(n)], centre, radius, rng)


def test_a_gradient_is_enclosed_at_curved_arguments():
    rng, own = np.random.default_rng(6), Space(2, 22)
    coefficients = rng.normal(size=len(own.degrees) - 3)
    inner = Function.of(lambda z: z + 0.3 * z[::-1] * z, 2)

    def truth(point):
        x, y = exactly(inner, point)
        terms = [*zip(coefficients.tolist(), own.exponents[3:].tolist(), strict=True)]
        return [
            sum(arb(c) * i * x ** (i - 1) * y**j for c, (i, j) in terms if i),
            sum(arb(c) * j * x**i * y ** (j - 1) for c, (i, j) in terms if j),
        ]

    centre, radius = boxes(rng, 2, 30)
    model = Polynomial(2, 22, coefficients)(enclosed(inner, 3, centre, radius))[0]
    assert assert_holds(model, truth, centre, radius, rng) == 1 and model.error.min() < 1e-10


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("blur", [0, 1e-3])
def test_the_slope_of_a_network_is_enclosed(order, blur):
    """With ``blur``, the true argument lies at the edge of its model's error."""
    rng = np.random.default_rng(order)
    layers = [0.4 * rng.normal(size=shape) for shape in [(20, 3), (20, 21), (20, 21), (2, 21)]]
    basis, weights = Directions(np.eye(2), np.eye(2), 1.0, layers), np.array([1.0, -0.7])

    def slope(c):
        y = c
        for layer in layers:
            a = layer @ graph.join([y, 1])
            y = a + np.sqrt(1 + a * a)
        bend = c + a - basis.value_at_rest - basis.slope_at_rest @ c
        return gradient(weights @ (bend * bend), c)

    def truth(point):
        return exactly(function, [x + blur * rng.choice([-1, 1]).item() for x in point])

    function, (centre, radius) = Function.of(slope, 2), boxes(rng, 2, 24)
    c = Taylor.box(Space(2, order), centre, radius).widened(blur)
    model = Network(basis, weights)(c)[0]
    assert assert_holds(model, truth, centre, radius, rng) > 0.5
    assert np.nanmedian(model.error / Enclosure(function, order)(c)[0].error) < 0.1


@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_range_of_a_model_is_bounded(n):
    rng, space = np.random.default_rng(5), Space(n, 4)
    terms = rng.normal(size=(len(space.degrees), 1, 60)) * 0.1 ** space.degrees[:, None, None]
    terms[(space.exponents.max(axis=1) == 2) & (space.degrees == 2)] += rng.uniform(0, 0.2, 60)
    terms[: n + 1] *= 1e-3
    t = np.c_[rng.uniform(-1, 1, (n, 3000)), rng.choice([-1, -0.5, 0, 0.5, 1], (n, 3000))]
    values, model = terms[:, 0].T @ space.monomials(t), Taylor(space, terms, 1e-4)
    top, floor = highest(model)[0], lowest_from(model, 0.5)[0]
    assert (top >= values.max(axis=1) + 1e-4).all()
    assert (top <= model.bounds()[1][0] + 1e-12).all()
    assert (floor <= values[:, np.abs(t).max(axis=0) >= 0.5].min(axis=1) - 1e-4).all()
    assert (floor > 0).any()


def test_a_solution_is_enclosed_however_ill_conditioned():
    for n in 3, 8, 10, 14:
        matrix = 1 / (1.0 + np.add.outer(np.arange(n), np.arange(n)))
        x = solved(inverse(matrix), Taylor(Space(1, 2), np.ones((1, n, 1)), 0.0))
        entries = [flint.fmpq(*Fraction(a).as_integer_ratio()) for a in matrix.ravel()]
        exact = flint.fmpq_mat(n, n, entries).solve(flint.fmpq_mat(n, 1, [1] * n))
        miss = np.abs([float(exact[i, 0]) - x.terms[0, i, 0] for i in range(n)])
        assert not (miss > x.error[:, 0]).any()
        assert np.isfinite(x.error).all() == (n < 14)
