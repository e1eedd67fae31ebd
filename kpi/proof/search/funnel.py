"""Fitting a spline W that falls until a proved set is reached, where no polynomial will do.

With W = top - U, it asks that U' >= rate * (U + margin) outside that set, so that U rises wherever
it is positive, and that U < 0 on the rim. Of all such U it seeks the one that is positive at the
most starts. That is a convex problem, which an interior-point method solves, while the points
where its answer fails are added on the way.
"""

from itertools import product
from operator import itemgetter

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csr_array

from kpi.numerics.arrays import Array
from kpi.numerics.compiled.banded import add_squares
from kpi.proof.checker.levels import LevelSet, Lyapunov
from kpi.proof.checker.splines import UNIFORM, Surface
from kpi.proof.search.budget import Budget

_CELLS = {1: 64, 2: 96, 3: 12}  # along each axis
AMPLE = 10  # seconds of work, without which half as many are used
_SAMPLES = {1: 16, 2: 5, 3: 13}  # in each cell at first, on a lattice
_GENERATORS = {1: [1], 2: [1, 2], 3: [1, 3, 4]}
_ROOM = 1.2  # the cube, over the farthest that the paths go
_SMOOTH = 2e-7  # the weight of each squared second difference, against 1 for all the starts
_GAP = 3e-3  # to the best share, at which a solve ends
_HUNTED = 150_000  # the most points tried in a round
_MARGIN = 0.3  # U is to rise by this much over a path's length or duration
_RATE = 0.5  # times the duration; where U must grow faster, the slowest starts are given up
_ORDER = 3
_ITERATIONS = 40
_SLACK, _RESTART = 3.0, 3000  # where each solve starts: in units of the margin, and of the gap


class _Rows:
    """Demands that 1 <= entries . coefficients, with a price on each unit by which they fail."""

    def __init__(self, offsets: Array, size: int) -> None:
        self.offsets, self.size, self.entries = offsets, size, np.empty((0, len(offsets)))
        self.firsts = np.empty(0, int)
        self.price = np.empty(0)

    def add(self, firsts: Array, entries: Array, price: float) -> None:
        self.firsts, self.entries = np.r_[self.firsts, firsts], np.vstack([self.entries, entries])
        self.price = np.r_[self.price, np.full(len(firsts), price)]
        order = np.argsort(self.firsts, kind="stable")
        self.firsts, self.entries, self.price = (
            self.firsts[order],
            self.entries[order],
            self.price[order],
        )
        columns = (self.firsts[:, None] + self.offsets).ravel()
        ends = np.arange(0, len(columns) + 1, len(self.offsets))
        self.matrix = csr_array((self.entries.ravel(), columns, ends), (len(ends) - 1, self.size))

    def solve(self, c: Array, penalty: Array, budget: Budget) -> Array:
        """From any coefficients. The slacks start afresh, since old ones would jam the steps."""
        least = _GAP / len(self.price)
        self.spare = np.maximum(self.matrix @ c - 1, 0) + _SLACK
        self.dual = np.minimum(_RESTART * least / self.spare, self.price / 2)
        self.short = _RESTART * least / (self.price - self.dual)
        unmet = 1.0
        for _ in range(_ITERATIONS):
            c, mu, length = self._step(c, penalty, least)
            budget.spend(2.5e-8 * self.entries.size + 4e-11 * penalty.size * penalty.shape[1])
            unmet *= 1 - length
            if mu < 10 * least and unmet < 1e-4:
                break
        return c

    def _step(self, c: Array, penalty: Array, least: float) -> tuple[Array, float, float]:
        """One of Mehrotra's. It gives the coefficients, the barrier's weight, and the length."""
        a, b, p, q, matrix = self.dual, self.price - self.dual, self.short, self.spare, self.matrix
        weights, band = 1 / (p / b + q / a), penalty.copy()
        add_squares(self.entries, self.firsts, self.offsets, weights, band)
        band[:, 0] *= 1 + 1e-12
        factor = cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False), True
        miss, pull = 1 - matrix @ c, penalty[:, 0] * c
        for d in np.flatnonzero(penalty[: len(c) // 2 : 7].any(axis=0))[1:]:
            pull[d:] += penalty[:-d, d] * c[:-d]
            pull[:-d] += penalty[:-d, d] * c[d:]

        def direction(upper: Array | float, lower: Array | float) -> tuple[Array, ...]:
            g = miss - upper / b + lower / a
            dc = cho_solve_banded(factor, (a + weights * g) @ matrix - pull, check_finite=False)
            da = weights * (g - matrix @ dc)
            dp, dq = (upper + p * da) / b - p, (lower - q * da) / a - q
            worst = [max((da / b).max(), (-da / a).max()), max((-dp / p).max(), (-dq / q).max())]
            return dc, da, dp, dq, *(0.95 / np.maximum(worst, 0.95))

        mu = (p @ b + q @ a) / (2 * len(a))
        _, da, dp, dq, dual, primal = direction(least, least)
        aim, trust = max(least, mu * (1 - min(dual, primal)) ** 2), min(dual, primal)
        dc, da, dp, dq, dual, primal = direction(aim + trust * dp * da, aim - trust * dq * da)
        self.dual, self.short, self.spare = a + dual * da, p + primal * dp, q + primal * dq
        return c + primal * dc, mu, float(primal)


class FunnelFitter:
    """States are rows z. ``duration`` is about the time that the slower paths take."""

    def __init__(
        self, inner: LevelSet, starts: Array, paths: Array, duration: float, budget: Budget
    ) -> None:
        self.inner, self.system, self.budget = inner, inner.function.system, budget
        n, self.rng, self.rate = self.system.n, np.random.default_rng(0), _RATE / duration
        cells = self.cells = _CELLS[n] if budget.left > AMPLE else _CELLS[n] // 2
        low, high = paths.min(axis=0), paths.max(axis=0)
        self.middle, self.frame = (low + high) / 2, np.diag(_ROOM * (high - low) / 2)
        self.to_y, side = np.linalg.inv(self.frame).T, cells + 3
        self.strides = side ** np.arange(n)[::-1]
        self.offsets = np.array([*product(range(4), repeat=n)]) @ self.strides
        self.rows, self.c = _Rows(self.offsets, side**n), np.zeros(side**n)
        self.known = np.empty((0, n))  # around where it has failed

        rim = self.rng.normal(size=(8 * n * cells ** (n - 1), n))
        lattice = np.arange(_SAMPLES[n])[:, None] * _GENERATORS[n] % _SAMPLES[n] + 0.5
        spots = np.indices([cells] * n).reshape(n, -1).T[:, None] + lattice / _SAMPLES[n]
        y = np.vstack(
            [spots.reshape(-1, n) * 2 / cells - 1, rim / np.abs(rim).max(axis=1)[:, None]]
        )
        self.rows.add(*self._demands(y[self._beyond(y)])[:2], 1.0)
        self.add(self._roughest())
        self.scored = self._splines((starts - self.middle) @ self.to_y, starts)[:2]
        self.rows.add(*self.scored, 1 / len(starts))
        self.penalty = np.zeros((side**n, self.offsets[-1] + 1))
        self.penalty[:, 0] = 1e-4 * _SMOOTH
        for j, stride in enumerate(self.strides):
            firsts = np.flatnonzero(np.indices([side] * n)[j].ravel() < side - 2)
            second, weights = np.tile([1.0, -2.0, 1.0], (len(firsts), 1)), _SMOOTH + 0.0 * firsts
            add_squares(second, firsts, stride * np.arange(3), weights, self.penalty)

    def fit(self, allowed: float) -> tuple[Lyapunov, float]:
        """W and its level, once no failure is found or the work allowed is done."""
        end, best = self.budget.spent + allowed, (-1.0, self.c, 0.0)
        while True:
            self.c = self.rows.solve(self.c, self.penalty, self.budget)
            y, margin, height = self._hunt()
            top = height[margin < 0.05].max(initial=0.0)
            share = (self._times(*self.scored) > top).mean()
            best = max(best, (share, self.c, top), key=itemgetter(0))
            self.add(y[margin < 0.7])
            if self.budget.spent >= end or top == 0:
                break
        _, c, top = best
        n, height = self.system.n, np.abs(c).max() + 1
        surface = Surface(((height - c) / 6**n).reshape([self.cells + 3] * n))
        function = Lyapunov(self.system, self.frame, surface, _ORDER, middle=self.middle)
        return function, float(height - top)

    def add(self, failed: Array) -> None:
        """Make the demands at these rows y, and beside them."""
        around = self._moved(failed, 0.3)
        self.known = np.vstack([self.known, around])[-_HUNTED:]
        y = np.vstack([failed, around])
        if len(y := y[self._beyond(y)]):
            self.rows.add(*self._demands(y)[:2], 1.0)

    def _roughest(self) -> Array:
        """Points where the velocity bends most within a cell, as it does at a ridge of V."""
        y = self.rng.uniform(-1, 1, (min(_HUNTED, 4**self.system.n * len(self.c)), self.system.n))
        step = self._moved(y, 0.4) - y
        a, b, c = (
            self.system.guess(self.middle + (y + k * step) @ self.frame.T) @ self.to_y
            for k in (-1, 0, 1)
        )
        bend = np.linalg.norm(a - 2 * b + c, axis=1) / (np.linalg.norm(b, axis=1) + self.rate)
        worst = np.argsort(-bend)[: len(y) // 20]
        return y[worst[bend[worst] > 0.01]]

    def _moved(self, y: Array, size: float) -> Array:
        return (y + self.rng.normal(size=y.shape) * size / self.cells).clip(-1, 1)

    def _times(self, firsts: Array, entries: Array) -> Array:
        return np.einsum("ij,ij->i", entries, self.c[firsts[:, None] + self.offsets])

    def _beyond(self, y: Array) -> Array:
        """Whether each point is not well within the inner set."""
        function, z = self.inner.function, self.system.frame.wrap(self.middle + y @ self.frame.T)
        own = np.linalg.solve(function.frame, z.T)
        value = function.form.coefficients @ function.form.space.monomials(own)
        return (value > 0.8 * self.inner.level) | (np.abs(own).max(axis=0) > 0.9)

    def _splines(self, y: Array, velocity: Array) -> tuple[Array, Array, Array]:
        """The first B-spline at each point, and the values and rates of those from it on."""
        place = (y + 1) * self.cells / 2
        cell = place.astype(int).clip(0, self.cells - 1)
        t = (place - cell)[..., None]
        weights = (((UNIFORM[3] * t + UNIFORM[2]) * t + UNIFORM[1]) * t + UNIFORM[0]) / 6
        slopes = ((3 * UNIFORM[3] * t + 2 * UNIFORM[2]) * t + UNIFORM[1]) * (self.cells / 12)
        slopes *= velocity[..., None]
        value, change = weights[:, 0], slopes[:, 0]
        for j in range(1, y.shape[1]):
            change = change[..., None] * weights[:, None, j] + value[..., None] * slopes[:, None, j]
            value = (value[..., None] * weights[:, None, j]).reshape(len(y), -1)
            change = change.reshape(len(y), -1)
        return cell @ self.strides, value, change

    def _demands(self, y: Array) -> tuple[Array, Array, Array]:
        """Each point's row, whose product with the coefficients is to be 1 or more; and U's."""
        system, z = self.system, self.middle + y @ self.frame.T
        velocity, x = system.guess(z) @ self.to_y, system.frame.to_user(z)
        speed = np.linalg.norm(velocity, axis=1)
        barred = ~((x > system.limits[:, 0]) & (x < system.limits[:, 1])).all(axis=1)
        barred |= (np.abs(y).max(axis=1) > 1 - 0.5 / self.cells) | ~(speed < 1e4 * self.rate)
        firsts, value, change = self._splines(y, velocity)
        rows = (change - self.rate * value) / (_MARGIN * (self.rate + speed[:, None]))
        self.budget.spend(1e-3 + 5e-8 * rows.size)
        return firsts, np.where(barred[:, None], -value, rows), value

    def _hunt(self) -> tuple[Array, Array, Array]:
        """The points with the least margins where U matters, those margins, and U there."""

        def measure(y: Array) -> tuple[Array, Array]:
            firsts, entries, value = self._demands(y)
            height = self._times(firsts, value)
            matters = (height > -1) & self._beyond(y)
            return np.where(matters, self._times(firsts, entries), np.inf), height

        count = min(_HUNTED, 4**self.system.n * len(self.c))
        y = np.vstack([self.rng.uniform(-1, 1, (count, self.system.n)), self.known])
        margin, height = measure(y)
        worst = np.argsort(margin)[: count // 25]
        y, margin, height = y[worst], margin[worst], height[worst]
        for size in np.geomspace(0.8, 0.1, 10):
            moved = self._moved(y, size)
            other, level = measure(moved)
            worse = other < margin
            y[worse], margin[worse], height[worse] = moved[worse], other[worse], level[worse]
        return y, margin, height
