"""Where a plant can rest, by Newton's method from many starts at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import join
from kpi.numerics.slopes import Slopes
from kpi.problem.probes import probe_inputs

# An equilibrium typed to six or seven digits passes; what it leaves over is subtracted.
TOLERANCE = 1e-6
_STARTS = 96  # fewer for many states, since each step of each is a dense solve
_STEPS = 60  # a double root gains one bit a step
_DAMPING = np.array([1, 0.5, 0.2, 0.05, 0.01, 1e-3])
_APART = 1e-3  # of the region: rest points nearer than this are one


@dataclass(frozen=True, eq=False)
class RestPoints:
    """A point is the states and then the controls."""

    rate: Function  # of the states and all the inputs
    probes: Array  # states
    bounds: Array  # the region, and then the limits
    angles: tuple[int, ...]

    @property
    def n(self) -> int:
        return self.probes.shape[1]

    def find(self, point: Array, ease: Array) -> Array:
        """Rest points, as rows, with the least controls for each state.

        ``point`` is NaN where any value will do. An entry moves in proportion to its ``ease``.
        """
        free = np.isnan(point)
        near = np.where(free, np.clip(0, *self.bounds.T), point)
        starts = np.where(free, self._scattered, point)[: None if free.any() else 0]
        found = self._newton(np.vstack([near, starts]), ease)
        # A gain such as sin(pi) is zero but for round-off, and an absurd control would exploit it.
        absurd = (free & (np.abs(found) > 1e9 * self.spans))[:, self.n :].any(axis=1)
        found = found[(self._misses(found) < 1e-3) & ~absurd]
        effort = np.linalg.norm((found / self.spans)[:, self.n :], axis=1)
        # Of two trims that are alike but for their sign, the positive one comes first.
        effort *= 1 - 1e-9 * np.sign(found[:, self.n :].sum(axis=1))
        kept = np.empty((0, len(point)))
        for candidate in found[np.argsort(effort, kind="stable")]:
            if self.apart(kept, candidate).any(axis=1).all() and self._rests(candidate):
                kept = np.vstack([kept, candidate])
        return kept

    def least_rates(self, point: Array) -> tuple[Array, Array]:
        """The rates that the best values for the NaNs leave, and the usual size of each."""
        start = np.where(np.isnan(point), np.clip(0, *self.bounds.T), point)
        best = self._newton(start[None], np.isnan(point) * self.spans)
        return self._function(best)[0], self._sizes

    def apart(self, points: Array, other: Array) -> Array:
        """For each point, the states in which it differs from the other."""
        away = (points - other)[:, : self.n]
        away[:, self.angles] = (away[:, self.angles] + np.pi) % (2 * np.pi) - np.pi
        return np.abs(away) > _APART * self.spans[: self.n]

    def loose(self, point: Array, moving: Array) -> Array:
        """The states that can change, along with the other ``moving`` entries, and stay at rest."""
        system = np.nan_to_num(
            self._slopes(point[None])[0] * self.spans * moving, posinf=0, neginf=0
        )
        system = system / self._sizes[:, None]
        fixed = np.diag(np.linalg.pinv(system, 1e-9) @ system)
        return (moving & (fixed < 1 - 1e-6))[: self.n]

    @cached_property
    def spans(self) -> Array:
        """Each entry's range. A control without one has the amount that upsets the plant fully."""
        widths = np.ptp(self.bounds, axis=1)
        rates = Slopes(self.rate, 1)(self._scattered[:, : self.n], self._inputs(self._scattered))
        effects = np.abs(_known(rates)[..., : len(widths) - self.n]) / self._sizes[:, None]
        effect = np.median(effects.max(axis=1), axis=0)
        return np.where(
            np.isfinite(widths), widths, np.r_[widths[: self.n], 1 / (effect + (effect == 0))]
        )

    @cached_property
    def _scattered(self) -> Array:
        count = int(np.clip(_STARTS * (16 / self.n) ** 2, 3, _STARTS))
        chosen = np.random.default_rng(0).permutation(len(self.probes))[:count]
        return np.c_[self.probes[chosen], probe_inputs(self.bounds[self.n :], count, 3)]

    @cached_property
    def _sizes(self) -> Array:
        """How large each rate usually is."""
        sizes = np.abs(_known(self._function(self._scattered)))
        usual, largest = np.median(sizes, axis=0), sizes.max(axis=0)
        return np.select([usual > 0, largest > 0], [usual, largest], 1.0)

    @cached_property
    def _function(self) -> Function:
        idle = np.zeros(self.n + self.rate.inputs[1].size - len(self.bounds))
        return Function.of(
            lambda y: self.rate(y[: self.n], join([y[self.n :], idle])), len(self.bounds)
        )

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes(self._function)

    def _inputs(self, points: Array) -> Array:
        idle = self.n + self.rate.inputs[1].size - len(self.bounds)
        return np.pad(points[:, self.n :], ((0, 0), (0, idle)))

    def _misses(self, points: Array) -> Array:
        misses = np.linalg.norm(self._function(points) / self._sizes, axis=1)
        return np.where(np.isnan(misses), np.inf, misses)

    def _newton(self, points: Array, ease: Array) -> Array:
        """Each step is the shortest that the linearisation allows, damped until it helps."""
        low, high = np.where(ease > 0, self.bounds.T, [[-np.inf], [np.inf]])
        misses = self._misses(points)
        going = np.flatnonzero(np.isfinite(misses) & (misses > 0))
        for _ in range(_STEPS):
            if not len(going):
                break
            y = points[going]
            left = (self._function(y) / self._sizes)[..., None]
            slopes = _known(self._slopes(y)) / self._sizes[:, None]
            moves = np.tile(ease, (len(y), 1))
            for _ in range(2):  # the second solve leaves out what the first drove into a bound
                step = -moves * (np.linalg.pinv(slopes * moves[:, None], 1e-13) @ left)[..., 0]
                stuck = ((y <= low) & (step < 0)) | ((y >= high) & (step > 0))
                if not stuck.any():
                    break
                moves[stuck] = 0
            trials = np.clip(y + _DAMPING[:, None, None] * step, low, high)
            tried = self._misses(trials.reshape(-1, len(ease))).reshape(len(_DAMPING), -1)
            best = tried.argmin(axis=0), np.arange(len(y))
            better = tried[best] < (1 - 1e-5) * misses[going]
            going = going[better]
            points[going], misses[going] = trials[best][better], tried[best][better]
        return np.where((ease > 0) & (np.abs(points) < 1e-13 * self.spans), 0, points)

    def _rests(self, point: Array) -> bool:
        """Each rate is judged against its size in the region, under these same controls."""
        others = np.c_[self.probes, np.tile(point[self.n :], (len(self.probes), 1))]
        size = np.abs(_known(self._function(others))).max(axis=0) + TOLERANCE * self._sizes
        size += np.abs(_known(self._slopes(point[None]))[0] * point)[:, self.n :].sum(axis=1)
        return bool((np.abs(self._function(point[None])[0]) <= TOLERANCE * size).all())


def _known(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)
