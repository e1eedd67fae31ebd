"""A player's best reply: the inputs, within their limits, at which an objective is least.

Inputs in which the objective has its given quadratic weight have a closed form. The others are
searched for, each group that interacts on its own: a lattice over the whole range, and Newton's
method from its lowest hollows. The search is a graph of fixed size, so it takes bounded time.

Where a range has no end, the objective may fall for ever, as a cubic does. The reply is then the
best local minimum, and `Player.farthest` lets the verdict see that this is so.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array, dots
from kpi.numerics.box import NearestInBox
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.function import Function
from kpi.numerics.graph import (
    Node,
    apply,
    call,
    clip,
    constant,
    frozen,
    join,
    lookup,
    total,
    where,
)

# Lattice points on each side of zero, by the number of inputs that interact.
_SIDE = {1: 16, 2: 6, 3: 3, 4: 2, 5: 1, 6: 1}
_HOLLOWS = 2  # so that a near tie is decided by the minima, and not by the lattice
_FAR = 1e3  # units, at which the lattice of an unlimited input ends
_ARRIVED = 1e-5  # cells. A Newton step this short gains less than round-off, and is taken on trust
_ROUND_OFF = 1e-9
_HUGE = 1e200


@dataclass(frozen=True, eq=False)
class Player:
    low: Array
    high: Array
    weight: Array  # half the Hessian of its objective at rest, which is positive definite
    unit: Array  # inputs that cost about as much as the states do at the region's edge

    def part(self, which: Array) -> "Player":
        weight = self.weight[np.ix_(which, which)]
        return Player(self.low[which], self.high[which], weight, self.unit[which])

    @property
    def farthest(self) -> Array:
        """The ends of the search, (2, inputs)."""
        return self.span(_FAR)

    def span(self, units: float) -> Array:
        """The limits, with this many units in place of a missing one; (2, inputs)."""
        ends = np.array([self.low, self.high])
        return np.where(np.isfinite(ends), ends, np.sign(ends) * units * self.unit)

    def samples(self, count: int, rng: np.random.Generator) -> Array:
        """Of all sizes that the search covers."""
        ends = np.arcsinh(self.farthest / self.unit)
        return self.unit * np.sinh(rng.uniform(ends[0], ends[1], (count, len(self.unit))))

    def usual(self, count: int, rng: np.random.Generator) -> Array:
        low, high = self.span(1)
        return rng.uniform(low, high, (count, len(low)))

    def nearest(self, inputs: Any) -> Any:
        """The nearest allowed inputs, as measured by the weight. For rows too."""
        limited = np.isfinite([self.low, self.high]).any()
        if not (limited and np.count_nonzero(self.weight) > len(self.weight)):
            return clip(inputs, self.low, self.high)
        nearest = NearestInBox(self.weight, self.low, self.high)
        return call(nearest, inputs, inputs.size) if isinstance(inputs, Node) else nearest(inputs)


def best_reply(
    objective: Function, player: Player, probes: Array | None, brief: bool = False
) -> Function:
    """From the objective's first argument, to its best second one and the same before limits.

    ``probes`` are rows of the first argument, on which the objective's form is found out. With
    none it is known to be quadratic. A ``brief`` search is for use inside another.
    """
    count, context = len(player.weight), objective.inputs[0]
    groups = [] if probes is None else searched_groups(objective, player, probes)
    rest = np.setdiff1d(np.arange(count), [index for group in groups for index in group])
    replies = []
    for group in [rest] * bool(len(rest)) + groups:
        own, part = _restricted(objective, group, count), player.part(group)
        if group is rest:
            pull = Function(own.inputs, gradient(own.outputs[0], own.inputs[1]))
            free = pull(context, np.zeros(len(group))) @ (-np.linalg.inv(part.weight) / 2)
            replies.append((part.nearest(free), free))
        else:
            assert probes is not None
            replies.append(_Search(own, part, probes, brief).reply(context))
    order = np.argsort(np.concatenate([rest, *groups]))
    return Function([context], tuple(join(parts)[order] for parts in zip(*replies, strict=True)))


def interact(objective: Callable[[Array], Array], inputs: Array, first: Any, second: Any) -> bool:
    """Whether the effect of these columns of the inputs depends on those."""
    values = []
    for zeroed in ([], [first], [second], [first, second]):
        moved = inputs.copy()
        for columns in zeroed:
            moved[:, columns] = 0
        values.append(objective(moved)[:, 0])
    return _differs(np.array(values) * [[1], [-1], [-1], [1]])


def _differs(terms: Array) -> bool:
    """Whether the terms, a row each, fail to cancel somewhere."""
    return bool((np.abs(terms.sum(axis=0)) > _ROUND_OFF * np.abs(terms).sum(axis=0)).any())


def _restricted(objective: Function, group: Array, count: int) -> Function:
    """With the other inputs at zero."""
    places = {index: place for place, index in enumerate(group.tolist())}

    def restricted(context: Node, own: Node) -> Node:
        parts = (own[places[j]] if j in places else 0.0 for j in range(count))
        return objective(context, own if len(group) == count else join(parts))

    return Function.of(restricted, objective.inputs[0].size, len(group))


def searched_groups(objective: Function, player: Player, probes: Array) -> list[Array]:
    """The sets of inputs that interact, apart from those that have a closed form."""
    count, inputs = len(player.weight), player.samples(len(probes), np.random.default_rng(0))
    pull = Function(objective.inputs, gradient(objective.outputs[0], objective.inputs[1]))
    labels = np.arange(count)
    with np.errstate(all="ignore"):
        level, slope = objective(probes, 0 * inputs)[:, 0], pull(probes, 0 * inputs)

        def quadratic(group: Array) -> bool:
            a = inputs * np.isin(np.arange(count), group)
            value = objective(probes, a)[:, 0]
            defined = np.isfinite(value[np.isfinite(level)]).all()
            terms = [-value, level, *(slope * a).T, dots(a @ player.weight, a)]
            return bool(defined) and not _differs(np.array(terms))

        if quadratic(labels):
            return []
        for j, k in combinations(range(count), 2):
            if interact(lambda a: objective(probes, a), inputs, j, k):
                labels[labels == labels[k]] = labels[j]
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        groups = [group for group in groups if not quadratic(group)]
    if (size := max(map(len, groups), default=0)) not in {0, *_SIDE}:
        raise InputError(
            f"{size} inputs act on each other, and not through a constant quadratic cost. The "
            f"search for their best values can take {max(_SIDE)}. Make some of them states, and "
            "control their rates."
        )
    return groups


class _Point(NamedTuple):
    inputs: Node
    value: Node
    slope: Node
    curvature: Node  # row after row


class _Search:
    def __init__(self, objective: Function, player: Player, probes: Array, brief: bool) -> None:
        self.objective, self.player, self.count = objective, player, len(player.weight)
        value, inputs = objective.outputs[0], objective.inputs[1]
        slope = gradient(value, inputs)
        self.local = Function(objective.inputs, (value, slope, jacobian(slope, inputs)))
        side = max(_SIDE[self.count] // (2 if brief else 1), 1)
        self.axes = [self._axis(j, side, probes) for j in range(self.count)]
        self.hollows, self.steps = 1 if brief else _HOLLOWS, 3 * self.count + (1 if brief else 3)

    def _axis(self, j: int, side: int, probes: Array) -> Array:
        """Zero and the limits, with points between that spread out as the input grows dear."""
        player, points = self.player, [np.zeros(1)]
        for limit, end in zip((player.low[j], player.high[j]), player.farthest[:, j], strict=True):
            unit = player.unit[j] if np.isfinite(limit) else self._bend(j, np.sign(end), probes)
            inner = unit * np.sinh(np.linspace(0, np.arcsinh(end / unit), side + 1)[1:-1])
            points.append(np.r_[inner, end])
        return np.unique(np.concatenate(points))

    def _bend(self, j: int, direction: float, probes: Array) -> float:
        """How far an input goes before the objective is no parabola, up to its unit."""
        sizes = self.player.unit[j] * np.geomspace(1e-3, 1, 10)
        inputs = np.zeros((len(sizes), 4, len(probes), self.count))
        inputs[..., j] = direction * np.outer(sizes, np.arange(4))[:, :, None]
        with np.errstate(all="ignore"):
            values = self.objective(
                np.tile(probes, (4 * len(sizes), 1)), inputs.reshape(-1, self.count)
            ).reshape(inputs.shape[:3])
            bent = np.abs(np.diff(values, 3, axis=1)[:, 0]) > 0.3 * np.ptp(values, axis=1)
        return float(sizes[np.r_[bent.mean(axis=1)[:-1] > 0.2, True].argmax()])

    def reply(self, context: Node) -> tuple[Node, Node]:
        """Its derivatives are those of a last Newton step, as the implicit function's are."""
        found = [self._descend(context, *start) for start in self._starts(context)]
        best = found[0]
        for other in found[1:]:
            best = _chosen(best.value - other.value, other, best)
        inputs = frozen(best.inputs)
        slope = _finite(self.local(context, inputs)[1], 0)
        point = _Point(inputs, best.value, slope, frozen(best.curvature))
        loose = frozen(self._loose(point))
        step = self._newton(point, loose)
        inputs = inputs + (step - frozen(step))
        return inputs, inputs - (1 - loose) * slope / (2 * np.diag(self.player.weight))

    def _starts(self, context: Node) -> list[tuple[Node, Node]]:
        """The lowest points of the lattice that are below all around them, and their cells."""
        lattice, cells = (
            np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.count)
            for axes in (self.axes, [np.gradient(axis) for axis in self.axes])
        )
        values = _finite(join(self.objective(context, point) for point in lattice), _HUGE)
        places = np.arange(len(lattice))
        around, grid = values, places.reshape([len(axis) for axis in self.axes])
        for j, size in enumerate(grid.shape):
            before, after = (
                around[grid.take(np.arange(size) + shift, j, mode="clip").ravel()]
                for shift in (-1, 1)
            )
            around = apply("minimum", around, apply("minimum", before, after))
        ends = self.player.farthest
        open_end = ((lattice[:, None] == ends) & ~np.isfinite(self.player.span(np.inf))).any((1, 2))
        scores = where(values - around, _HUGE, where(open_end, _HUGE, values))
        place, starts = constant(np.abs(lattice).sum(axis=1).argmin()), []
        for _ in range(self.hollows):
            lowest, at = _least(scores, constant(places))
            place = where(_HUGE - lowest, at, place)
            scores = where(abs(place - places), scores, _HUGE)
            row = place * self.count + np.arange(self.count)
            starts.append((lookup(lattice.ravel(), row), lookup(cells.ravel(), row)))
        return starts

    def _descend(self, context: Node, start: Node, cell: Node) -> _Point:
        """Newton's method in a trust region, which shrinks after each step that fails."""

        def at(inputs: Node) -> _Point:
            value, slope, curvature = self.local(context, inputs)
            return _Point(inputs, _finite(value, _HUGE), _finite(slope, 0), _finite(curvature, 0))

        point, radius = at(start), constant(1)
        for _ in range(self.steps):
            step = self._newton(point, self._loose(point))
            length = abs(step / cell).max()
            moved = point.inputs + step * (radius / apply("maximum", length, radius))
            trial = at(clip(moved, self.player.low, self.player.high))
            gained = where(_ARRIVED - length, _HUGE - trial.value, point.value - trial.value)
            point = _chosen(gained, trial, point)
            radius = where(gained, radius, apply("minimum", radius, length) / 3 + _ARRIVED**2)
        return point

    def _loose(self, point: _Point) -> Node:
        """Zero for each input that is pressed against a limit, and else one."""
        room = where(point.slope, point.inputs - self.player.low, self.player.high - point.inputs)
        return where(room, 1, 0)

    def _newton(self, point: _Point, loose: Node) -> Node:
        """By elimination, with each pivot made positive so that the step leads downhill."""
        count, least = self.count, _ROUND_OFF * np.diag(self.player.weight)
        rows = [point.curvature[j * count : (j + 1) * count] for j in range(count)]
        if count > 1:
            rows = [row * loose * loose[j] for j, row in enumerate(rows)]
        right, pivots = [*(-point.slope * loose)], []
        for j in range(count):
            pivots.append(apply("maximum", abs(rows[j][j]), least[j]))
            for k in range(j + 1, count):
                ratio = rows[j][k] / pivots[j]
                rows[k], right[k] = rows[k] - ratio * rows[j], right[k] - ratio * right[j]
        for j in reversed(range(count)):
            known = [-rows[j][k] * right[k] for k in range(j + 1, count)]
            right[j] = total([right[j], *known]) / pivots[j]
        return join(right)


def _finite(node: Node, otherwise: float) -> Node:
    return where(_HUGE - abs(node), node, otherwise)


def _chosen(test: Node, positive: _Point, otherwise: _Point) -> _Point:
    return _Point(*(where(test, a, b) for a, b in zip(positive, otherwise, strict=True)))


def _least(values: Node, labels: Node) -> tuple[Node, Node]:
    while values.size > 1:
        half = (values.size + 1) // 2
        labels = where(values[:half] - values[-half:], labels[-half:], labels[:half])
        values = apply("minimum", values[:half], values[-half:])
    return values, labels
