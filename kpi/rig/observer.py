"""An extended Kalman filter on the model, as graphs. States are scaled, and outputs are not."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, constant, join, scatter, variable, where
from kpi.numerics.riccati import linear_design
from kpi.problem.model import Model
from kpi.rig.design import accumulated
from kpi.rig.outputs import output_sizes, output_slopes

# How far a state may drift from its model in one time constant of the loop, as a share of the
# region. More makes the filter quicker, and lets more noise through.
DOUBT = 0.02
_KINEMATIC = 1e-3  # the share of that for an equation such as angle' = rate, which is beyond doubt
_LEAST_NOISE = 1e-4  # of an output's range: no sensor is trusted further, which bounds the gain
_MOST_STATES = 10  # beyond this the filter keeps its gain at rest, as a covariance costs n^3 a step
_HUGE = 1e300


def if_finite(test: Node, value: object, otherwise: object) -> Node:
    return where(_HUGE - abs(test), value, otherwise)


class Observer:
    """Beside the estimate it keeps `size` numbers: whether it has begun, and a covariance."""

    def __init__(self, problem: Model, doubt: float = DOUBT) -> None:
        rig, frame, self.n = problem.rig, problem.frame, problem.game.n
        self.measure = Function.of(lambda z: rig.measure(frame.to_user(z)), self.n)
        sizes, self.slopes = output_sizes(problem), output_slopes(problem)
        self.variance = np.maximum(rig.noise, _LEAST_NOISE * sizes) ** 2
        moved, self.drift = accumulated(
            problem.game.linearisation.A.T, doubt**2 * _drift(problem), rig.sample_time
        )
        whitened = self.slopes / np.sqrt(self.variance)[:, None]
        try:
            self.steady = scipy.linalg.solve_discrete_are(
                moved, whitened.T, self.drift, np.eye(len(whitened))
            )
        except (np.linalg.LinAlgError, ValueError):
            raise SolveError(
                Status.NOT_DETECTABLE,
                f"the outputs ({', '.join(rig.outputs)}) reveal the state too faintly for an "
                "observer to be found. Add an output, or shorten sample_time.",
            ) from None
        self.unknown = np.eye(self.n)  # the covariance of a state that may be anywhere
        self.extended = self.n <= _MOST_STATES
        self.at_rest = np.r_[1.0, self.steady.ravel() if self.extended else []]
        self.size = len(self.at_rest)
        self.periods = _periods(self.measure, frame.periods, sizes)

    def corrected(self, z: Node, kept: Node, y: Node) -> tuple[Node, Node]:
        """The estimate and its covariance after a reading. What is not finite goes unused."""
        begun = kept[0]
        if not self.extended:
            surprise = if_finite(y, self._surprise(y, z), 0)
            first, later = (self._gain(P) @ surprise for P in (self.unknown, self.steady))
            return z + where(begun, later, first), constant([])
        P = where(begun, kept[1:], self.unknown.ravel())
        for index, slope_at in enumerate(self._gradients):
            slope = slope_at(z)
            along = self._product(P, slope)
            spread = slope @ along + self.variance[index]
            # A curved output says less than its tangent claims, by its miss one deviation away.
            noise, reach = constant(self.variance[index]), along / np.sqrt(spread)
            for side in (reach, -reach) if slope.op != "constant" else ():
                miss = self._surprise(self.measure(z + side), z)[index] - slope @ side
                noise = noise + miss * miss
            gain = if_finite(y[index], along / (slope @ along + noise), 0)
            z = z + gain * if_finite(y[index], self._surprise(y, z)[index], 0)
            P = P - self._outer(gain, along)  # Joseph's form, which round-off leaves positive
            P = P - self._outer(self._product(P, slope) - noise * gain, gain)
        return z, P

    def carried(self, z: Node, P: Node, onward: Callable[[Node], Node]) -> Node:
        """What is kept for the next sample, to which ``onward`` takes a state."""
        if not self.extended:
            return constant(1)
        point, turned = variable(self.n), np.arange(self.n**2).reshape(self.n, -1).T.ravel()
        slopes = Function([point], jacobian(onward(point), point))(z)
        P = self._product(self._product(slopes, P), slopes[turned])
        return join([1, (P + P[turned]) / 2 + self.drift.ravel()])

    def _surprise(self, y: Node, z: Node) -> Node:
        """An output that counts turns may be read wrapped or not."""
        surprise = y - self.measure(z)
        turns = np.divide(1, self.periods, out=np.zeros(y.size), where=self.periods > 0)
        return surprise - self.periods * np.floor(surprise * turns + 0.5)

    @cached_property
    def _gradients(self) -> list[Function]:
        (z,), (y,) = self.measure.inputs, self.measure.outputs
        return [Function([z], gradient(entry, z)) for entry in y]

    def _gain(self, P: Array) -> Array:
        C = self.slopes
        return np.linalg.solve(C @ P @ C.T + np.diag(self.variance), C @ P).T

    def _product(self, a: Node, b: Node) -> Node:
        """Of a square matrix and a matrix or a vector, each row after row."""
        n, columns = self.n, b.size // self.n
        i, j, k = np.indices((n, columns, n)).reshape(3, -1)
        return scatter(a[i * n + k] * b[k * columns + j], i * columns + j, b.size)

    def _outer(self, a: Node, b: Node) -> Node:
        i, j = np.divmod(np.arange(self.n**2), self.n)
        return a[i] * b[j]


def _drift(problem: Model) -> Array:
    """The intensity of the white noise that stands for all that the model leaves out."""
    game = problem.game
    A, B, H, _ = game.linearisation
    rates = np.abs(np.linalg.eigvals(A + B @ linear_design(game).K[: game.m]))
    rate = np.exp(np.log(np.maximum(rates, 1e-6 * rates.max() or 1.0)).mean())
    kinematic = (np.count_nonzero(A, axis=1) == 1) & (A.diagonal() == 0) & ~np.c_[B, H].any(axis=1)
    disturbed = H @ H.T / (np.abs(H @ H.T).max(initial=0) or 1.0)
    return rate * (np.diag(np.where(kinematic, _KINEMATIC, 1) ** 2) + disturbed)


def _periods(measure: Function, periods: Array, sizes: Array) -> Array:
    """The least that a whole turn of an angle adds to each output, or zero."""
    y = measure(np.vstack([0 * periods, np.diag(periods)]))
    added = np.abs(y[1:] - y[0])
    least = np.where(added > 1e-6 * sizes, added, np.inf).min(axis=0)
    return np.where(np.isfinite(least), least, 0)
