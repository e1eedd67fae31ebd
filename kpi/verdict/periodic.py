"""The gain under the worst periodic disturbance, found by optimising an orbit in the region.

The unknowns are the states and disturbances at evenly spaced times, and the period. Hermite and
Simpson's collocation ties them to the closed loop, and the integrator then checks the result.
"""

import numpy as np
from scipy.optimize import minimize

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, join
from kpi.numerics.integrator import integrate
from kpi.numerics.loop import Loop

NODES = 32
# Counts of states and disturbances. The optimiser is dense, so its work grows with their cube.
FEW, MOST = 8, 16
_STEP = 1e-6
_MOST_ERROR = 0.02


def periodic_gain(
    loop: Loop, stiff: bool, z: Array, w: Array, period: float
) -> tuple[float, Array, float]:
    """From a guess with ``NODES`` rows: the gain or zero, the farthest state, and the period."""
    game, orbit = loop.game, _Orbit(loop, np.abs(w).max() or 1.0, period)
    x = np.r_[np.hstack([z, w / orbit.unit]).ravel(), 0]
    for inside in 0.99, 0.95:  # between its nodes an orbit bulges
        node = np.vstack([inside * game.frame.box, np.tile([-np.inf, np.inf], (game.p, 1))])
        bounds = np.vstack([np.tile(node, (NODES, 1)), [-2, 2]])
        x = minimize(
            orbit.objective,
            np.clip(x, *bounds.T),
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints={"type": "eq", "fun": orbit.defects, "jac": orbit.defects_slope},
            options={"maxiter": 100 if orbit.width <= FEW else 40, "ftol": 1e-5},
        ).x
        gain, path = orbit.confirmed(x, stiff)
        if np.abs(path - np.clip(path, *game.frame.box.T)).max() < 1e-4:
            return gain, path[np.abs(path).max(axis=1).argmax()], period * np.exp(x[-1])
        if not gain:
            break
    return 0.0, z[0], period


def driven(loop: Loop, z: Node, w: Node) -> Node:
    """The rates of the state, the output's energy and the disturbance's, under that disturbance."""
    output = loop.game.true_cost(loop.game.frame.wrap(z), loop.at(z, 0 * w).inputs)
    return join([loop.at(z, w).velocity, output, w @ w])


def clocked(rates: Node, stop: Node | float = 0) -> Node:
    """Those rates as a system for the integrator, with the time after the state."""
    return join([rates[:-2], 1, rates[-2:], stop])


class _Orbit:
    """The unknowns are a row [z, w / unit] for each node, and last log(period / its guess)."""

    def __init__(self, loop: Loop, unit: float, period: float) -> None:
        self.loop, self.unit, self.period, self.n = loop, unit, period, loop.game.n
        self.width = width = loop.game.n + loop.game.p
        own = np.arange(NODES * width).reshape(NODES, width)
        # For each interval, the unknowns that it depends on.
        self.places = np.hstack([own, np.roll(own, -1, axis=0), np.full((NODES, 1), own.size)])
        self._last: tuple[Array, Array, Array] | None = None
        n, p = self.n, loop.game.p
        self.rates = Function.of(lambda y: driven(loop, y[:n], unit * y[n:]), width)
        # Of rows [z, time, both energies; the first disturbance, its rate].
        self._driven = Function.of(
            lambda y: clocked(self.rates(join([y[:n], y[n + 3 : -p] + y[-p:] * y[n]]))),
            n + 3 + 2 * p,
        )

    def intervals(self, rows: Array) -> Array:
        """For each: by how much it misses the next node, and both energies."""
        n, first, last = self.n, rows[:, : self.width], rows[:, self.width : -1]
        step, rates = self.period * np.exp(rows[:, -1:]) / NODES, self.rates.compiled
        before, after, middle = rates(first), rates(last), (first + last) / 2
        middle[:, :n] += step / 8 * (before - after)[:, :n]
        sums = step / 6 * (before + 4 * rates(middle) + after)
        sums[:, :n] -= (last - first)[:, :n]
        return np.nan_to_num(sums, nan=1e6, posinf=1e6, neginf=-1e6)

    def linearised(self, x: Array) -> tuple[Array, Array]:
        """`intervals`, and its derivative by every unknown."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            count = self.places.shape[1]
            rows = x[self.places] + _STEP * np.eye(count + 1, count, -1)[:, None]
            sums = self.intervals(rows.reshape(-1, count)).reshape(count + 1, NODES, -1)
            slope = np.zeros((NODES, self.n + 2, len(x)))
            slope[np.arange(NODES), :, self.places.T] = (sums[1:] - sums[0]) / _STEP
            self._last = x.copy(), sums[0], slope
        return self._last[1:]

    def objective(self, x: Array) -> tuple[float, Array]:
        """Minus the logarithm of the squared gain."""
        sums, slope = self.linearised(x)
        energies = np.maximum(sums[:, -2:].sum(axis=0), 1e-150)
        return np.log(energies) @ [-1, 1], [-1, 1] / energies @ slope[:, -2:].sum(axis=0)

    def defects(self, x: Array) -> Array:
        return self.linearised(x)[0][:, : self.n].ravel()

    def defects_slope(self, x: Array) -> Array:
        return self.linearised(x)[1][:, : self.n].reshape(-1, len(x))

    def confirmed(self, x: Array, stiff: bool) -> tuple[float, Array]:
        """The gain and states by the integrator. Gaps left between intervals lower the gain."""
        n, step = self.n, self.period * np.exp(x[-1]) / NODES
        first, last = np.split(x[self.places[:, :-1]], 2, axis=1)

        flow = integrate(
            self._driven,
            np.hstack(
                [first[:, :n], np.zeros((NODES, 3)), first[:, n:], (last - first)[:, n:] / step]
            ),
            step,
            states=n,
            tolerance=1e-7,
            max_rounds=200,
            floor=1e-3,
            longest_step=step / 4,
            stiff=stiff,
            clock=True,
            record=True,
        )
        assert flow.paths is not None
        path, (output, effort) = flow.paths.values[:, :n], flow.values[:, n + 1 : n + 3].sum(axis=0)
        calm = first * (np.arange(self.width) < n)
        pushes = (self.rates.compiled(first) - self.rates.compiled(calm))[:, :n]
        error = np.abs(flow.values[:, :n] - last[:, :n]).sum() / (step * np.abs(pushes).sum())
        # An orbit that has shrunk to nothing is the linearisation's, and its ratio is 0/0.
        sound = error < _MOST_ERROR and flow.time.min() > 0.999 * step and np.abs(path).max() > 0.01
        return float(np.sqrt(output / effort) / (1 + 3 * error)) if sound else 0.0, path
