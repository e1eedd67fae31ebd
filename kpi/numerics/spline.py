"""Cubic B-splines along one state, with a knot and a coefficient at each node.

The spline is periodic, or else goes on straight beyond its first and last node.
"""

from functools import cached_property

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.graph import Node, lookup, piece

_ROUGH = 3  # a curvature this many times that on either side of it marks a cliff or a ridge


class Axis:
    def __init__(self, nodes: Array, period: float) -> None:
        self.nodes, self.period = nodes, period
        if period:
            turns, index = np.divmod(np.arange(-3, len(nodes) + 4), len(nodes))
            self.knots = nodes[index] + period * turns
        else:
            self.knots = np.pad(nodes, 3, "reflect", reflect_type="odd")
        self.edges = self.knots[3:-3]

    def padded(self, table: Array) -> Array:
        """Coefficients along the first axis, with those of the B-splines that overhang the ends."""
        if self.period:
            return np.concatenate([table[-1:], table, table[:2]])
        return np.concatenate([2 * table[:1] - table[1:2], table, 2 * table[-1:] - table[-2:-1]])

    @cached_property
    def pieces(self) -> Array:
        """A row for each: where it begins, its first B-spline, and 4 powers of 4 B-splines."""
        cells = len(self.edges) - 1
        left, first = np.r_[self.edges[0], self.edges], np.r_[0, np.arange(cells), cells - 1]
        knot = self.knots[first[:, None] + np.arange(8)] - left[:, None]
        splines = np.zeros((len(left), 4, 1))
        splines[:, 0] = 1
        for degree in 1, 2, 3:  # Cox and de Boor's recursion, on polynomials in z - left
            low, high = knot[:, None, 4 - degree : 4], knot[:, None, 4 : 4 + degree]
            share = splines / (high - low)
            rising = np.roll(share, 1, axis=1) - low * share
            splines = np.pad(splines - rising, ((0, 0), (0, 0), (0, 1)))
            splines[:, :, 1:] += rising
        splines[[0, -1], 2:] = 0
        return np.column_stack([left, first, splines.reshape(-1, 16)])

    def within_a_turn(self, z: Node) -> Node:
        return z - self.period * np.floor((z - self.nodes[0]) / self.period) if self.period else z

    def weights(self, z: Node) -> tuple[Node, Node]:
        """The first of the four B-splines that are not zero at z, and their values."""
        z = self.within_a_turn(z)
        row = lookup(self.pieces.ravel(), 18 * piece(self.edges, z) + np.arange(18))
        t = z - row[0]
        return row[1], ((row[14:] * t + row[10:14]) * t + row[6:10]) * t + row[2:6]

    def at_zero(self) -> Array:
        """What each coefficient adds to the value, the slope and the curvature at the node zero."""
        row = self.pieces[np.searchsorted(self.edges, 0, "right")]
        near = self.padded(np.eye(len(self.nodes)))[int(row[1]) :][:4]
        return row[2:14].reshape(3, 4) * [[1], [1], [2]] @ near

    def fitted(self, values: Array) -> Array:
        """The coefficients for values at the nodes, which run along the first axis.

        Each comes from the parabola through three nodes, which is exact for cubics. Beside a cliff
        the parabola is flattened: the spline would ring there, and reverse the control.
        """
        count = len(self.nodes)
        widths = np.diff(self.knots[2 : count + 4]).reshape(-1, *[1] * (values.ndim - 1))
        before, after = widths[:-1], widths[1:]
        slopes = np.diff(self.padded(values)[: count + 2], axis=0) / widths
        bend = np.diff(slopes, axis=0) / (before + after)
        slope = slopes[:-1] + before * bend
        if not self.period:
            bend[0], bend[-1] = bend[1], bend[-2]
        size = np.abs(bend).take(
            np.arange(-2, count + 2), 0, mode="wrap" if self.period else "clip"
        )
        pairs = np.maximum(size[:-1], size[1:])
        most = _ROUGH * np.minimum(pairs[:count], pairs[3:])
        return values + (slope * (after - before) - np.clip(bend, -most, most) * before * after) / 3
