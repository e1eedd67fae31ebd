"""Taylor models of a tensor-product cubic spline and its gradient, over any number of cells.

One cubic in each variable is fitted over the box around the arguments. On the part of each cell
that is in the box, the difference from it is a polynomial, whose coefficients bound the error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpi.numerics.arrays import Array
from kpi.proof.checker import elementary
from kpi.proof.checker.space import Space
from kpi.proof.checker.taylor import EPS, Taylor, entrywise, up

_NUMBERS = 200_000  # coefficients held at once, and the most that one box may need
_POWERS = np.arange(4)
_CHOOSE = np.array([[math.comb(k, j) for k in range(4)] for j in range(4)], float)
_GRAM = np.array([[(1 - (j + k) % 2) / (j + k + 1) for k in range(4)] for j in range(4)])
# Six times the B-splines of a cell of length one, by power.
UNIFORM = np.array([[1.0, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]])
_SLOPE = np.diag([1.0, 2.0, 3.0], 1)


@dataclass(frozen=True, eq=False)
class Spline:
    """Piece i of an axis lies below ``edges[i]``, and the last one beyond them all.

    Its row of ``pieces`` holds an origin, the first of its four B-splines, and their coefficients
    on the four powers of the distance from that origin.
    """

    edges: Sequence[Array]
    pieces: Sequence[Array]
    table: Array

    def __call__(self, z: Taylor) -> tuple[Taylor, float]:
        """The value and then the gradient; and about the seconds that this took."""
        n, count = z.error.shape
        known = (z.magnitude() < 1e20).all(axis=0)
        centre, radius = np.where(known, z.terms[0], 0), np.where(known, z.radius(), 1)
        radius = np.maximum(radius, 1e-60)
        reach = up(radius + EPS * np.abs(centre))
        first, last = (
            np.array([edges.searchsorted(end[j], "right") for j, edges in enumerate(self.edges)])
            for end in (centre - reach, centre + reach)
        )
        # Boxes are worked out together if they meet about as many cells.
        spans = np.ceil(1.4 ** np.ceil(np.log(last - first + 1) / np.log(1.4)) - 0.5).astype(int)
        spans = np.maximum(spans, last - first + 1)
        cubics, error = np.zeros((count, n + 1, 4**n)), np.full((count, n + 1), np.nan)
        kinds, kind = np.unique(spans, axis=1, return_inverse=True)
        work = 5e-4 + 1e-8 * count * 4**n * (n + 1) * z.space.count(z.space.order) / 2
        for number, span in enumerate(kinds.T):
            boxes, size = np.flatnonzero(known & (kind.ravel() == number)), (4.0 * span).prod()
            if len(boxes) and size <= _NUMBERS:
                work += 3e-4 * n + len(boxes) * (1.2e-8 * (n + 1) * size + 1.5e-6 * span.sum())
                for part in np.array_split(boxes, math.ceil(len(boxes) * size / _NUMBERS)):
                    parts = (array[:, part] for array in (centre, radius, first, last))
                    axes = [*map(_Axis, self.edges, self.pieces, *parts, span)]
                    cubics[part], error[part] = self._fitted(axes)
        # Horner's rule, one variable after another. The exact u lies in [-1, 1].
        u = elementary.divide(elementary.deviation(z), radius)
        model = z.constant(cubics.transpose(2, 1, 0).reshape(-1, count))
        for axis in range(n):
            size = len(model) // 4
            terms = (model[k * size : (k + 1) * size] for k in range(4))
            model = entrywise(elementary.horner, u[axis : axis + 1], *terms)
        return model.widened(error.T), work

    def _fitted(self, axes: Sequence["_Axis"]) -> tuple[Array, Array]:
        """Cubics in u = (z - centre) / radius, (boxes, 1 + n, 4^n), and bounds on their errors."""
        n, count = len(axes), len(axes[0].columns)
        places = (
            axis.columns.clip(max=size - 1).reshape(count, *[1] * j, -1, *[1] * (n - 1 - j))
            for j, (axis, size) in enumerate(zip(axes, self.table.shape, strict=True))
        )
        block, cubics, errors = self.table[*places].reshape(count, -1), [], []
        for by in range(-1, n):
            local = _along([axis.local[j == by] for j, axis in enumerate(axes)], block)
            cubic = _along([axis.fit for axis in axes], local)
            miss = np.abs(local - _along([axis.restrict for axis in axes], cubic))
            miss = _along([axis.sums for axis in axes], miss).max(axis=1)
            gain = np.prod([axis.gain[j == by] for j, axis in enumerate(axes)], axis=0)
            size = gain * np.abs(block).max(axis=1) + 2**n * np.abs(cubic).sum(axis=1)
            cubics.append(cubic)
            errors.append(up(miss + 32 * n * EPS * size))
        return np.stack(cubics, axis=1), np.stack(errors, axis=1)


class _Axis:
    """Matrices for each box. On its part of each piece, u = middle + half * s, with |s| <= 1."""

    def __init__(
        self,
        edges: Array,
        pieces: Array,
        centre: Array,
        radius: Array,
        first: Array,
        last: Array,
        span: int,
    ) -> None:
        count, centre, radius = len(centre), centre[:, None], radius[:, None]
        met = first[:, None] + np.arange(span)
        index = np.minimum(met, last[:, None])
        walls, rows = np.r_[-np.inf, edges, np.inf], pieces[index]
        low, high = (np.clip((walls[index + k] - centre) / radius, -1, 1) for k in (0, 1))
        middle, half = (low + high) / 2, (high - low) / 2 + 8 * EPS
        restrict = _shifted(middle, half)
        # From the coefficients of the B-splines to those in s, for the value and for the slope.
        offset, own = centre - rows[..., 0], rows[..., 2:].reshape(count, span, 4, 4)
        shift = _shifted(offset + radius * middle, radius * half)
        far = _powers(np.abs(offset) + radius * (np.abs(middle) + half))
        start = rows[..., 1].astype(int)
        self.columns = start[:, :1] + np.arange(span + 3)
        place = (start[..., None] + _POWERS)[..., None] == self.columns[:, None, None]
        assert (place.sum(axis=3) == 1).all()
        forms = own, _SLOPE @ own
        self.local = [(shift @ form @ place).reshape(count, 4 * span, -1) for form in forms]
        self.gain = [(far * np.abs(form).sum(axis=3)).sum(axis=2).max(axis=1) for form in forms]
        self.restrict, self.sums = (
            restrict.reshape(count, -1, 4),
            np.repeat(np.eye(span), 4, axis=1),
        )
        # Least squares. Any other choice would be as sound.
        weights = np.where(met == index, half, 0)[..., None, None] * (_GRAM @ restrict)
        self.fit = np.linalg.inv(_GRAM) @ weights.reshape(count, -1, 4).mT


def _shifted(origin: Array, scale: Array) -> Array:
    """From the coefficients of a cubic in t to those in s, where t = origin + scale * s."""
    origins = _powers(origin)[..., np.abs(_POWERS - _POWERS[:, None])]
    return _CHOOSE * origins * _powers(scale)[..., None]


def _powers(x: Array) -> Array:
    return np.stack([np.ones(x.shape), x, x * x, x * x * x], axis=-1)


def _along(matrices: Sequence[Array], block: Array) -> Array:
    """A matrix applied along each axis of each box's block, which is a row."""
    for matrix in matrices:
        block = block.reshape(len(block), matrix.shape[-1], -1).mT @ matrix.mT
    return block.reshape(len(block), -1)


class Surface:
    """W as a spline on even knots over [-1, 1]^n. Its pieces are exact, so they join smoothly."""

    def __init__(self, table: Array) -> None:
        self.coefficients, self.cells = table, len(table) - 3
        edges = np.arange(self.cells + 1.0)
        firsts = np.r_[0, edges[:-1], self.cells - 1]
        pieces = np.c_[firsts, firsts, np.tile(UNIFORM.ravel(), (len(firsts), 1))]
        self._spline = Spline([edges] * table.ndim, [pieces] * table.ndim, table)

    def on(self, space: Space, centre: Array, radius: Array) -> tuple[Taylor, Taylor]:
        """W and its gradient on boxes."""
        model = self._spline((Taylor.box(space, centre, radius) + 1) * (self.cells / 2))[0]
        return model[:1], model[1:] * (self.cells / 2)
