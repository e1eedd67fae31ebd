"""Validated simulation: following every start in a box at once, until all are in a proved set.

The states reached lie in a zonotope, centre + generators @ [-1, 1]^m, widened by ``dust``. Each
step guesses a path and a moving box around it, and then shows that the states stay in that box.
Guesses need no care. Arrays have a first axis for the boxes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from kpi.numerics.arrays import Array
from kpi.proof.checker.levels import Funnel, LevelSet
from kpi.proof.checker.space import Space
from kpi.proof.checker.system import System
from kpi.proof.checker.taylor import EPS, Taylor, inverse, solved, up

MARGIN = 1e-6  # each box is followed this much larger, so that a state on its face is covered
BATCH = 1024
_NUMBERS = 2_000_000  # coefficients of the velocities of one batch
_MOST_STEPS = 6000
_LOOK = 4  # steps between tests of arrival, which in a funnel cost several steps each
_WIDEST = 0.3  # of a tube, by the `ruler`, before it is given up
_GROWTH = 0.01  # what a step's own error should add to the width
_LEAST_TURN, _TURN = 0.03, 0.35  # the range of a step, in the loop's shortest time constant


@dataclass
class _Tubes:
    index: Array
    centre: Array
    generators: Array
    dust: Array
    finest: Array  # the width at the start, below which no accuracy is sought
    step: Array  # this and the next two are guesses, from the step before
    jacobian: Array
    drift: Array  # generators of what the linear part leaves of the velocity

    def __getitem__(self, kept: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[kept] for field in fields(self)))


def ruler(target: LevelSet | Funnel) -> Array:
    """Lengths are measured after this matrix, which makes the target about round.

    Neither the target's cube nor the region is then longer than about one.
    """
    if not target.tree:  # so small a set says nothing of the paths' shape
        return np.eye(target.function.system.n)
    matrix = np.linalg.pinv(target.function.frame)
    return matrix / max(np.linalg.norm(matrix, axis=1).max(), 1)


def follow(target: LevelSet | Funnel, centres: Array, radii: Array) -> Iterator[tuple[Array, int]]:
    """For each step, the boxes that are now wholly in the set, and how many took the step.

    They have kept the limits on the way.
    """
    n = centres.shape[1]
    batch = min(BATCH, 1 + _NUMBERS // (n * _space(n).count(_space(n).order)))
    for first in range(0, len(centres), batch):
        for boxes, count in _follow(target, centres[first:][:batch], radii[first:][:batch]):
            yield first + boxes, count


def _space(n: int) -> Space:
    """Of the states and time."""
    return Space(n + 1, 3 if n <= 12 else 2)


def _follow(target: LevelSet | Funnel, centres: Array, radii: Array) -> Iterator[tuple[Array, int]]:
    system, (count, n) = target.function.system, centres.shape
    generators = up(radii * (1 + MARGIN))[:, None] * np.eye(n)
    blank, measure = np.zeros((count, n, n)), ruler(target)
    tubes = _Tubes(
        np.arange(count),
        centres.copy(),
        generators,
        np.zeros((count, n)),
        (radii @ np.abs(measure).T).max(axis=1),
        np.full(count, 1e-7),
        blank,
        blank,
    )
    for number in range(_MOST_STEPS):
        if not len(tubes.index):
            break
        swept, held = _advance(system, tubes, measure)
        inside = held & (number % _LOOK == 0 and target.encloses(swept))
        yield tubes.index[inside], len(inside)
        width = np.abs(measure @ tubes.generators).sum(axis=2).max(axis=1)
        tubes = tubes[~inside & (width < _WIDEST) & (tubes.step > 1e-13)]


def _guess(system: System, tubes: _Tubes, measure: Array) -> tuple[list[Array], Array]:
    """A cubic path in a time that runs from -1 to 1, and the edges of a box around it."""
    start, h = tubes.centre, tubes.step[:, None]
    rates = [h * system.guess(start)]
    for share in 0.5, 0.5, 1.0:
        rates.append(h * system.guess(start + share * rates[-1]))
    move = (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6
    first, last = rates[0], h * system.guess(start + move)
    square, cube = (last - first) / 8, (first + last) / 8 - move / 4
    path = [start + move / 2 - square, move / 2 - cube, square, cube]

    seen = measure @ tubes.generators
    turn = np.linalg.eigh(seen @ seen.mT)[1]
    axes, back = np.linalg.pinv(measure) @ turn, turn.mT @ measure
    least = np.abs(back @ tubes.generators).sum(axis=2)
    least = 1.02 * least + 1e-5 * least.max(axis=1, keepdims=True) + 1e-13
    least += 2 * h * np.abs(back @ tubes.drift).sum(axis=2)
    spread, radii = _spreading(back @ tubes.jacobian @ axes * h[..., None]), least
    for _ in range(6):
        radii = least + 1.3 * _times(spread, radii)
    return path, axes * radii[:, None]


def _advance(system: System, tubes: _Tubes, measure: Array) -> tuple[Taylor, Array]:
    """Try a step, and take it where it holds. It gives the states swept, and where it held."""
    n, h = system.n, tubes.step
    path, edges = _guess(system, tubes, measure)
    space = _space(n)
    unit = Taylor.box(space, np.zeros((n + 1, len(h))), np.ones((n + 1, len(h))))
    time, (c0, c1, c2, c3) = unit[n:], (unit.constant(c.T) for c in path)
    swept = ((c3 * time + c2) * time + c1) * time + c0 + edges @ unit[:n]
    pace = ((c3 * 3 * time + c2 * 2) * time + c1) * 2

    # With z = path + edges @ s, and the step as the unit of time, s' = linear @ s +- rest.
    near, doubt = inverted = inverse(edges)
    rate = solved(inverted, system.velocity(swept) * h - pace)
    terms = rate.padded(space.count(space.order))
    linear, sizes = terms[1 : n + 1].transpose(2, 1, 0), np.abs(terms)
    rest = up(sizes[0] + sizes[n + 1 :].sum(axis=0) + rate.error).T
    norm = up(np.abs(linear).sum(axis=2).max(axis=1, keepdims=True))

    # At first s = start @ [-1, 1]^m +- blur.
    rounding = 4 * EPS * sum(map(np.abs, path))
    miss = np.abs(path[0] - path[1] + path[2] - path[3] - tubes.centre) + rounding
    start, size = near @ tubes.generators, np.abs(tubes.generators).sum(axis=2)
    reach = np.abs(start).sum(axis=2)
    blur = _times(np.abs(near), up(tubes.dust + miss + (n + 1) * EPS * size))
    blur = up(blur + doubt[:, None] * (reach + blur).max(axis=1, keepdims=True))
    furthest = up(reach + blur + _spreading(linear).sum(axis=2) + rest)
    held = ((furthest < 1) & (norm <= 1)).all(axis=1) & system.within_limits(swept)

    # The exponential's series, whose tail and rounding go into the error with the rest's effect.
    flow = np.eye(n)
    for k in range(8, 0, -1):
        flow = np.eye(n) + linear @ flow / k
    error = rest + _times(np.abs(linear), rest) / 2 + norm**2 * rest.max(axis=1, keepdims=True) / 4
    error = up(error + _times(np.abs(flow), blur) + 4e-6 * norm**9 + 1e-11)
    end = _reduced(flow @ start, error)
    dust = up((n + 1) * EPS * _times(np.abs(edges), np.abs(end).sum(axis=2)) + rounding)

    before = np.zeros(end.shape)
    before[..., : start.shape[2]] = tubes.generators
    tubes.generators = np.where(held[:, None, None], edges @ end, before)
    tubes.centre = np.where(held[:, None], sum(path), tubes.centre)
    tubes.dust = np.where(held[:, None], dust, tubes.dust)
    timed = sizes[0] + sizes[space.exponents[:, n] > 0].sum(axis=0) + rate.error
    lengths = np.linalg.norm(measure @ edges, axis=1)
    added = (lengths * timed.T).max(axis=1) / np.maximum(lengths.max(axis=1), tubes.finest)
    _adapt(tubes, edges, near, edges @ linear @ near, rest, added, held)
    return swept, held


def _adapt(
    tubes: _Tubes, edges: Array, near: Array, linear: Array, rest: Array, added: Array, held: Array
) -> None:
    """The next guesses. ``added`` is the share of the width that a shorter step would lessen."""
    h, known = tubes.step, rest.max(axis=1) < 1e3
    mask = known[:, None, None]
    tubes.jacobian = np.where(
        mask & (rest.max(axis=1) < 1)[:, None, None], linear / h[:, None, None], tubes.jacobian
    )
    tubes.drift = np.where(
        mask, edges * np.minimum(rest, 1)[:, None] / h[:, None, None], tubes.drift
    )
    seen = np.abs(near @ tubes.jacobian @ edges)
    fastest = np.linalg.matrix_power(seen, 8).sum(axis=2).max(axis=1) ** 0.125
    factor = np.clip(np.sqrt(_GROWTH / added), 0.3, np.where(added < 1e-4, 30, 1.5))
    factor = np.where(held, factor, np.where(known, np.minimum(factor, 0.7), 0.2))
    least = np.where(held, np.minimum(h, _LEAST_TURN / fastest), 0)
    tubes.step = np.clip(h * factor, least, _TURN / fastest)


def _reduced(generators: Array, box: Array) -> Array:
    """Generators of a zonotope that holds the sum of this one and a box, and has few enough."""
    n, count = generators.shape[1:]
    surplus = count - n * (5 if n <= 3 else 40)
    if surplus > 0:
        sizes = np.abs(generators)
        order = np.argsort(sizes.sum(axis=1) - sizes.max(axis=1), axis=1)
        generators = np.take_along_axis(generators, order[:, None], axis=2)
        box = up(box + np.abs(generators[..., :surplus]).sum(axis=2))
        generators = generators[..., surplus:]
    return np.concatenate([generators, box[:, None] * np.eye(n)], axis=2)


def _spreading(linear: Array) -> Array:
    """Bounds on how fast each |s_j| can make each |s_i| grow."""
    return np.where(np.eye(linear.shape[-1]), np.maximum(linear, 0), np.abs(linear))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
