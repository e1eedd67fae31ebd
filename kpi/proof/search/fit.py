"""Fitting W, so that {W < 1} holds many starts and W falls wherever it is below 1.

Each demand is a hinge at sampled points, and their squares are minimised by Gauss and Newton's
method. Points where the fit fails are then hunted down and added.
"""

from dataclasses import dataclass

import numpy as np

from kpi.numerics.arrays import Array, dots
from kpi.numerics.monomials import level, raised
from kpi.proof.checker.bounds import Polynomial
from kpi.proof.checker.levels import Lyapunov
from kpi.proof.checker.space import Space
from kpi.proof.checker.system import System

_ROOM = 1.4  # the cube, over the farthest that the paths go
_INSIDE, _OUTSIDE = 0.85, 1.1  # what W is asked to stay below at a start, and above outside
_PULL = 0.02  # the weight of a start, against 1 for a point where W must fall
# W is asked to fall by each of these shares of a brisk rate. The first keeps a fit from failing.
# The second is had where it can be, since a thin margin takes many boxes to prove.
_MARGINS = np.array([0.004, 0.08])
_THIN = 0.016  # a hunted point with less margin is added
_RIDGE = 1e-3, 1.0  # among many states, samples are too sparse to hold a polynomial down alone
_ROUNDS = 12


@dataclass(frozen=True)
class Shape:
    """What a fit is asked for. States are rows z."""

    axes: Array  # z = axes @ y makes the paths about round
    starts: Array  # to be held
    paths: Array  # from them
    lost: Array  # starts that do not settle
    local: Array  # z' local z falls near the equilibrium
    aim: float  # the share of the region that these starts stand for
    gamma: float = np.inf
    storage: float = 1.0  # in a game, the storage function is this times W


@dataclass(frozen=True)
class Fit:
    function: Lyapunov
    level: float  # below which no sample fails
    share: float  # of the starts that were to be scored


class Fitter:
    def __init__(self, system: System, shape: Shape, degree: int, order: int) -> None:
        self.system, self.shape, self.degree, self.order = system, shape, degree, order
        self.n, self.rng, self.space = system.n, np.random.default_rng(0), Space(system.n, degree)
        reach = np.abs(np.linalg.solve(shape.axes, np.vstack([shape.starts, shape.paths]).T))
        self.frame = shape.axes * (_ROOM * reach.max(axis=1))
        self.to_y = np.linalg.inv(self.frame).T
        self.pushes = system.p if shape.gamma < np.inf else 0
        self.fields = system.sampled(self.pushes).compiled
        self.size = dots(*[shape.starts @ self.to_y] * 2).mean() * 2  # |y|^2 where W is about 1
        # The derivative by y_j of term raised[j, i] is power[j, i] times monomial i.
        below = range(1, degree)
        self.raised = np.hstack([raised(self.n, d).T + self.space.count(d) for d in below])
        self.power = np.hstack([level(self.n, d).exponents.T + 1.0 for d in below])
        self.pull, self.work = _PULL, 0.0

    def fit(self, scored: Array) -> Fit:
        shape, n, count = self.shape, self.n, len(self.space.degrees)
        starts, paths = shape.starts @ self.to_y, shape.paths @ self.to_y
        form = self.frame.T @ shape.local @ self.frame
        form /= np.quantile(dots(starts @ form, starts), 0.9)
        i, j = level(n, 2).factors.T
        w = np.zeros(count)
        w[n + 1 : n + 1 + len(i)] = form[i, j] * (1 + (i != j))

        near = self._some(paths, 1000) * 10 ** self.rng.uniform(-2.5, -0.5, (1000, 1))
        directions = self.rng.normal(size=(1000, n))
        near = np.vstack([near, directions * np.sqrt(self.size / n) * 1e-3])
        falling = np.vstack([near, self._some(paths, 3000 + 10 * count)])
        outside = np.vstack([self._some(shape.lost @ self.to_y, 500), self._rim(500 + 10 * count)])
        either, scored = np.empty((0, n)), scored @ self.to_y
        best = -1.0, w, 0.0
        for _ in range(_ROUNDS):
            w = self._minimise(w, self._some(starts, 2000), falling, outside, either)
            y, value, rate = self._hunt(w, paths)
            bad = (rate > 0) | (value <= 0) | self._barred(y)
            top = min(value[bad].min(initial=np.inf), _OUTSIDE)
            share = float(((self._value(w, scored) < 0.97 * top) & ~self._barred(scored)).mean())
            best = max(best, (share, w, top), key=lambda entry: entry[::2])
            if top >= 1:
                break
            if top < 0.1:  # the starts are asking for too much
                self.pull *= 0.3
            short = (value < _OUTSIDE) & ((rate > -_THIN) | bad)
            barred = self._barred(y)
            outside = np.vstack([outside, self._some(y[short & barred], 500)])
            either = np.vstack([either, self._some(y[short & ~barred], 1500)])
        share, w, top = best
        polynomial = Polynomial(n, self.degree, shape.storage * w[n + 1 :])
        function = Lyapunov(self.system, self.frame, polynomial, self.order, shape.gamma)
        return Fit(function, shape.storage * top, share)

    def _some(self, rows: Array, count: int) -> Array:
        if not len(rows):
            return rows
        return rows[self.rng.choice(len(rows), count, replace=len(rows) < count)]

    def _rim(self, count: int) -> Array:
        """On the cube's faces, edges and corners. A polynomial is freest to dip at the last."""
        y = self.rng.normal(size=(count, self.n))
        stretch = np.maximum(self.rng.uniform(-3, 4, (count, 1)), 1) ** 2
        return (stretch * y / np.abs(y).max(axis=1, keepdims=True)).clip(-1, 1)

    def _weakest(self, w: Array, count: int) -> Array:
        """Along the line on which W falls least near rest. Samples miss a thin cone about it."""
        n, radius = self.n, np.sqrt(self.size)
        y = 1e-3 * radius * (np.eye(n) + np.eye(n)[:, None]).reshape(-1, n)
        y = np.vstack([y, -y])  # so that odd terms cancel
        sums = (self._measure(w, y)[1] * self._motion(y)[2]).reshape(2, n, n).sum(axis=0)
        form = sums - (sums.diagonal() + sums.diagonal()[:, None]) / 4
        direction = np.linalg.eigh(np.nan_to_num(form))[1][:, -1]
        lengths = radius * np.geomspace(1e-3, 0.1, count // 2)
        return np.outer(np.r_[lengths, -lengths], direction)

    def _barred(self, y: Array) -> Array:
        x, (low, high) = self.system.frame.to_user(y @ self.frame.T), self.system.limits.T
        return (np.abs(y).max(axis=1) >= 0.98) | ((x <= low) | (x >= high)).any(axis=1)

    def _value(self, w: Array, y: Array) -> Array:
        return w @ self.space.monomials(y.T)

    def _motion(self, y: Array) -> tuple[Array, Array, Array]:
        """The velocity and each disturbance's push, the cost, and the size of a brisk rate."""
        rows, n = np.nan_to_num(self.fields.rows(y @ self.frame.T), nan=1e30), self.n
        fields = rows[:, : n * (1 + self.pushes)].reshape(len(y), -1, n) @ self.to_y
        fields[:, 1:] -= fields[:, :1]
        fields[:, 1:] *= np.sqrt(self.shape.storage) / (2 * self.shape.gamma)
        cost = rows[:, -1] / self.shape.storage if self.pushes else np.zeros(len(y))
        brisk = np.sqrt(dots(y, y) * dots(fields[:, 0], fields[:, 0])) / self.size
        return fields, cost, brisk + cost + 1e-300

    def _measure(self, w: Array, y: Array) -> tuple[Array, Array]:
        """W, and the rate that must be negative, relative to a brisk one."""
        table, (fields, cost, brisk) = self.space.monomials(y.T), self._motion(y)
        self.work += 3e-4 + 1e-8 * table.size + len(y) * (3e-7 + self.fields.work)
        slope = (w[self.raised] * self.power) @ table[1 : 1 + self.raised.shape[1]]
        along = np.einsum("jr,rkj->kr", slope, fields)
        return w @ table, (along[0] + np.square(along[1:]).sum(axis=0) + cost) / brisk

    def _hunt(self, w: Array, paths: Array) -> tuple[Array, Array, Array]:
        """Samples from all over, and what the worst of them become by a random descent."""
        rng, count = self.rng, 2500 * self.n
        spread = np.sqrt(self.size / self.n) * 10 ** rng.uniform(-1.5, -0.3, (count, 1))
        y = np.vstack(
            [
                rng.uniform(-1, 1, (count // 2, self.n)),
                self._rim(count // 2),
                self._weakest(w, 100),
                self._rim(count) * rng.uniform(0.1, 1, (count, 1)) ** 3,
                self._some(paths, count) + spread * rng.normal(size=(count, self.n)),
            ]
        ).clip(-1, 1)
        value, rate = self._measure(w, y)

        def badness(y: Array, value: Array, rate: Array) -> Array:
            """A point seeks a failure, and then the lowest W at which there is one."""
            fails = self._barred(y) | (rate > 0)
            return np.minimum(np.where(fails, np.inf, rate), _OUTSIDE - value)

        worst = np.argsort(-badness(y, value, rate))[:3000:3]
        found = [y[worst], value[worst], rate[worst]]
        for size in np.geomspace(0.2, 0.01, 4 * self.n):
            step = size * np.sqrt(dots(found[0], found[0]) / self.n)[:, None]
            moved = (found[0] + step * rng.normal(size=found[0].shape)).clip(-1, 1)
            tried = [moved, *self._measure(w, moved)]
            worse = badness(*tried) > badness(*found)
            for kept, new in zip(found, tried, strict=True):
                kept[worse] = new[worse]
        return np.vstack([y, found[0]]), np.r_[value, found[1]], np.r_[rate, found[2]]

    def _minimise(
        self, w: Array, starts: Array, falling: Array, outside: Array, either: Array
    ) -> Array:
        """At a point of ``either``, W may fall or be high, whichever is nearer to being so."""
        y, first = np.vstack([falling, either]), self.n + 1
        fields, cost, brisk = self._motion(y)
        values, starts, outside = (self.space.monomials(a.T).T for a in (y, starts, outside))
        along = np.zeros((fields.shape[1], len(w), len(y)))
        for j in range(self.n):
            lower = values.T[1 : 1 + self.raised.shape[1]] * self.power[j][:, None]
            along[:, self.raised[j]] += lower * fields[:, :, j].T[:, None]
        along, free = along.mT, np.arange(len(y)) >= len(falling)
        low = self.size / dots(y, y)  # W times this is about 1 for a round W
        dear = np.maximum(low, 1)  # to lift W near rest is to change it greatly
        ridge = 1e-6 * (np.mean(values**2, axis=0) + 1e-3 * np.mean(outside**2, axis=0)) * len(y)
        ridge = _RIDGE[self.n > 4] * ridge + 1e-12

        def hinges(w: Array) -> tuple[float, list[Array], Array, Array]:
            value, pulls = values @ w, along @ w
            rate = (pulls[0] + np.square(pulls[1:]).sum(axis=0) + cost) / brisk
            short = np.maximum(rate / _MARGINS[:, None] + 1, 0)
            rate, scale = 0.1 * short.sum(axis=0), 0.1 / _MARGINS @ (short > 0) / brisk
            high = free & ((_OUTSIDE - value) * dear < rate)
            parts = [
                np.where(high, 0, rate),
                np.where(high, (_OUTSIDE - value) * dear, 0),
                0.02 - value * low,
                _OUTSIDE - outside @ w,
                starts @ w - _INSIDE,
            ]
            parts = [np.maximum(part, 0) for part in parts]
            # A start that is far out is given up, and pulls ever less.
            loss = sum(part @ part for part in parts[:4]) + ridge @ w**2
            return loss + self.pull * 0.1 * np.log1p(parts[4] ** 2 / 0.1).sum(), parts, pulls, scale

        loss, parts, pulls, scale = hinges(w)
        for _ in range(25):
            a, b, c, d, e = (part > 0 for part in parts)
            slopes = along[0, a] + 2 * np.einsum("kr,krt->rt", pulls[1:, a], along[1:, a])
            trust = np.sqrt(self.pull / (1 + parts[4][e] ** 2 / 0.1))
            rows = np.vstack(
                [
                    slopes * scale[a, None],
                    -values[b] * dear[b, None],
                    -values[c] * low[c, None],
                    -outside[d],
                    starts[e] * trust[:, None],
                ]
            )[:, first:]
            misses = np.r_[parts[0][a], parts[1][b], parts[2][c], parts[3][d], parts[4][e] * trust]
            normal = rows.T @ rows + np.diag(ridge[first:])
            self.work += 5e-4 + 3e-11 * rows.size * len(w) + 6e-9 * along.size
            unit = 1 / np.sqrt(normal.diagonal())
            normal = normal * unit * unit[:, None] + 1e-11 * np.eye(len(unit))
            right = unit * (misses @ rows + (ridge * w)[first:])
            move = np.r_[np.zeros(first), -unit * np.linalg.solve(normal, right)]
            for length in 0.4 ** np.arange(12):
                tried = hinges(w + length * move)
                if tried[0] < loss:
                    break
            else:
                break
            w, gain, (loss, parts, pulls, scale) = w + length * move, 1 - tried[0] / loss, tried
            if gain < 1e-3 and length > 0.1:
                break
        return w
