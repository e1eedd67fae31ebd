"""A set {W < level} that no path leaves, and in which every path goes to the equilibrium.

W is a polynomial in y, where z = frame @ y, and the set lies within the cube |y| <= 1. A tree of
boxes covers that cube but for a core, and cubes that halve in turn cover the core.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.compiled.jit import LANES
from kpi.numerics.loop import SETTLED
from kpi.proof.checker import elementary
from kpi.proof.checker.bounds import highest, lowest_from
from kpi.proof.checker.space import Space
from kpi.proof.checker.system import System
from kpi.proof.checker.taylor import EPS, Taylor, inverse, joined, solved, up

LEAF = "."  # in a tree; any other mark is the digit of the axis along which a box is halved
DEEPEST = 40  # halvings of one axis, within which centres and radii are exact
_BATCH, _NUMBERS = 2048, 500_000  # boxes, and coefficients, held at once
Exempt = Callable[[Array, Array], Array]  # from boxes, to those that another argument covers


class RejectedError(Exception):
    """A certificate does not show what it claims."""


def require(holds: Any, otherwise: str) -> None:
    if not np.all(holds):
        raise RejectedError(otherwise)


@dataclass(frozen=True)
class Core:
    """What holds at the innermost cube, where rounding hides whether W falls."""

    radius: float  # of a box in z that paths never leave once they have reached that cube
    top: float  # |W| is at most this on the cube
    leak: float  # and each rate at most this


@dataclass(frozen=True, eq=False)
class Lyapunov:
    """With a finite ``gamma``, W is a storage function, in the units of the cost."""

    system: System
    frame: Array
    form: Any  # a `Polynomial`, or a `Surface`
    order: int  # of the Taylor models
    gamma: float = np.inf
    middle: Array | float = 0.0  # of a funnel's cube

    @cached_property
    def space(self) -> Space:
        return Space(self.system.n, self.order)

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        return inverse(self.frame)

    def states(self, centre: Array, radius: Array) -> Taylor:
        return self.frame @ Taylor.box(self.space, centre, radius) + np.c_[self.middle]

    def value(self, centre: Array, radius: Array) -> Taylor:
        return self.form.on(self.space, centre, radius)[0]

    def rates(self, centre: Array, radius: Array) -> Taylor:
        """What must be negative: dW/dt, or in a game the largest dW/dt - gamma^2 w'w can be.

        In a game the second entry has the running cost added.
        """
        z, slope = self.states(centre, radius), self.form.on(self.space, centre, radius)[1]

        def along(velocity: Taylor) -> Taylor:
            return (slope * solved(self._inverse, velocity)).sum()

        if self.gamma == np.inf:
            return along(self.system.velocity(z))
        velocity, pushes, cost = self.system.supply(z)
        pull = elementary.divide(joined([*map(along, pushes)]), 2 * self.gamma)
        worst = along(velocity) + (pull * pull).sum()
        return joined([worst, worst + cost])

    def floor(self, centre: Array, radius: Array) -> Array:
        """At most W, on each box."""
        return np.nextafter(-highest(-self.value(centre, radius))[0], -np.inf)

    def may_hold(self, centre: Array, radius: Array, floor: Array) -> Array:
        """Whether a box may hold a part of the set, provided that its rates are negative."""
        inner = (np.abs(centre) + radius < 1).all(axis=0)
        return inner & (floor > 0) & self.system.within_limits(self.states(centre, radius))

    def cubes(self, core: float, count: int) -> tuple[Array, Array]:
        radius = np.tile(core * 0.5 ** np.arange(count), (self.system.n, 1))
        return 0 * radius, radius

    def falls_on_shells(self, core: float, count: int) -> Array:
        """For each cube, whether all is well between it and the next."""
        cubes, falls = self.cubes(core, count), np.zeros(count, bool)
        batch = max(LANES, _NUMBERS // (self.space.count(self.order) * self.system.n))
        for some in np.split(np.arange(count), range(batch, count, batch)):
            rates = self.rates(*(part[:, some] for part in cubes))
            falls[some] = (lowest_from(-rates, 0.5) > 0).all(axis=0)
        rises = lowest_from(self.value(*cubes), 0.5)[0] > 0
        return falls & rises & self.system.within_limits(self.states(*cubes))

    def core(self, core: float, shells: int) -> Core:
        """Check the shells, and bound what is left inside them."""
        require(self.falls_on_shells(core, shells), "W does not fall near the equilibrium")
        cubes = self.cubes(core, shells + 1)
        value, last = self.value(*cubes), [part[:, -1:] for part in cubes]
        top, leak = value.magnitude()[0, -1], self.rates(*last).magnitude().max()
        # W stays at most `top`, so a path cannot get onto a shell where it is higher.
        walls = lowest_from(value, 0.5)[0, :-1] > top
        require(walls.any() and np.isfinite(leak), "nothing holds paths at the equilibrium")
        radius = up(np.abs(self.frame).sum(axis=1).max() * cubes[1][0, :-1][walls].min() / 2)
        require(radius < SETTLED, "paths are not shown to come near enough to the equilibrium")
        return Core(float(radius), float(top), float(leak))

    def rim(self) -> float:
        """At most W on the faces of the cube, where W is about quadratic on all of it."""
        return float(lowest_from(self.value(*self.cubes(1.0, 1)), 1.0)[0, 0])

    def encloses(self, z: Taylor, level: float) -> Array:
        """Whether each model's values all lie in the set."""
        y = solved(self._inverse, z - np.c_[self.middle])
        low, high = y.bounds()
        inside: Array = np.all((low > -1) & (high < 1), axis=0)
        space, radius, left = Space(self.system.n, 2), y.radius(), np.flatnonzero(inside)
        batch = 1 + min(_NUMBERS // space.count(2), _BATCH)
        for first in range(0, len(left), batch):
            some = left[first : first + batch]
            value = self.form.on(space, y.terms[0][:, some], radius[:, some])[0]
            inside[some] = value.bounds()[1][0] < level
        return inside


@dataclass(frozen=True, eq=False)
class LevelSet:
    function: Lyapunov
    level: float
    core: float  # the half-width of the core, a power of two
    shells: int
    tree: str  # level by level; empty if the core is the whole cube

    def encloses(self, z: Taylor) -> Array:
        return self.function.encloses(self.function.system.turned(z), self.level)

    @cached_property
    def centre(self) -> Core:
        return self.function.core(self.core, self.shells)

    @property
    def energy(self) -> float:
        """In a game: no disturbance with at most this energy takes a path from rest out."""
        room = (self.level - self.centre.top) / self.function.gamma / self.function.gamma
        return room * (1 - 8 * EPS)

    def check(self) -> Iterator[int]:
        """It yields the number of boxes in each batch that has passed."""
        function = self.function
        if function.gamma < np.inf:
            require(function.system.affine_in_disturbances, "the disturbance is not affine")
        require(self.centre.top < self.level, "the level is too low")
        if not self.tree:
            require(self.core == 1 and self.level < function.rim(), "the set meets its cube")
            return
        yield from _check_tree(function, self.level, self.tree, partial(in_core, core=self.core))


@dataclass(frozen=True, eq=False)
class Funnel:
    """A set {W < level} in which W falls until a path is in the ``inner`` set."""

    function: Lyapunov
    level: float
    tree: str
    inner: LevelSet

    def encloses(self, z: Taylor) -> Array:
        """In this set or the inner one."""
        function, inside = self.function, self.inner.encloses(z)
        for turn in function.system.turns(z):
            if not inside.all():
                inside[~inside] = function.encloses(turn[:, ~inside], self.level)
        return inside

    @property
    def centre(self) -> Core:
        return self.inner.centre

    def check(self) -> Iterator[int]:
        yield from self.inner.check()
        exempt = partial(in_set, self.function, self.inner)
        yield from _check_tree(self.function, self.level, self.tree, exempt)


def _check_tree(function: Lyapunov, level: float, tree: str, exempt: Exempt) -> Iterator[int]:
    centres, radii = leaves(tree, function.system.n)
    for first in range(0, centres.shape[1], _BATCH):
        centre, radius = centres[:, first : first + _BATCH], radii[:, first : first + _BATCH]
        floor, count = function.floor(centre, radius), centre.shape[1]
        rest = ~((floor >= level) | exempt(centre, radius))
        if rest.any():
            centre, radius = centre[:, rest], radius[:, rest]
            require(
                function.may_hold(centre, radius, floor[rest]),
                "the set may meet its cube or a state's limit, or W may be negative",
            )
            require(highest(function.rates(centre, radius)) < 0, "W may not fall on some box")
        yield count


def in_set(function: Lyapunov, inner: LevelSet, centre: Array, radius: Array) -> Array:
    return inner.encloses(function.states(centre, radius))


def in_core(centre: Array, radius: Array, core: float) -> Array:
    reach = (np.abs(centre) + radius).max(axis=0)
    return (reach <= core) & (reach < 1)


def halves(centre: Array, radius: Array, axes: Array) -> tuple[Array, Array]:
    """Each box's lower half and then its upper half."""
    step = radius / 2 * (np.arange(len(centre))[:, None] == axes)
    both = np.stack([centre - step, centre + step], axis=-1).reshape(len(centre), -1)
    return both, np.repeat(radius - step, 2, axis=1)


def leaves(tree: str, n: int) -> tuple[Array, Array]:
    """The centres and radii of a tree's boxes, which fill the cube whatever the tree is."""
    marks = np.frombuffer(tree.encode(), np.uint8).astype(int)
    centre, radius, found = np.zeros((n, 1)), np.ones((n, 1)), []
    while count := centre.shape[1]:
        require(len(marks) >= count, "the tree leaves out a box")
        require(radius >= 0.5**DEEPEST, "the tree is too deep")
        leaf, axes, marks = marks[:count] == ord(LEAF), marks[:count] - ord("0"), marks[count:]
        require(leaf | ((axes >= 0) & (axes < n)), "the tree halves an axis that is not there")
        found.append((centre[:, leaf], radius[:, leaf]))
        centre, radius = halves(centre[:, ~leaf], radius[:, ~leaf], axes[~leaf])
    require(len(marks) == 0, "the tree has marks to spare")
    return np.hstack([part[0] for part in found]), np.hstack([part[1] for part in found])
