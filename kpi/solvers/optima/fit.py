"""Finding the directions, and fitting the bend along them to the lessons."""

from itertools import pairwise

import numpy as np

from kpi.bases.directions import Directions
from kpi.numerics.arrays import Array, dots, principal_axes
from kpi.solvers.optima.descent import Descent
from kpi.solvers.optima.lessons import Lessons

_HIDDEN = 40, 40, 40  # the widths of the network's layers
_BATCH = 256  # lessons in a step
_RATE = 0.01  # the longest step, reached after a warm start and brought down to zero at the end
_KNEE = 1.0  # times the root of the mean cost: where the coordinates begin to be drawn in
# The weights of V's relative error and of its whole slope's, against that of the inputs' cost.
_VALUE, _SLOPE = 0.1, 0.003
# An error well past this counts by its size, not its square: it may be a lesser optimum.
_USUAL = 0.05


class Fit:
    """Works in single precision, on coordinates and costs of about size one."""

    def __init__(self, P: Array, lessons: Lessons, count: int, rng: np.random.Generator) -> None:
        self.P, self.rng = P, rng
        axes, sizes = principal_axes(P, 1e-12)
        root, inverse = (axes * sizes).T, axes / sizes  # P = root'root
        share = lessons.weight / lessons.weight.sum()
        x, miss = lessons.z @ root.T, (lessons.slope - 2 * lessons.z @ P) @ inverse
        spread = x.T * share @ x
        chosen = _active(spread, miss.T * share @ miss, count)
        turn = np.linalg.eigh(chosen @ spread @ chosen.T)[1]
        self.projection, self._dual = turn.T @ chosen @ root, turn.T @ chosen @ inverse.T
        self.unit = _KNEE * float(np.sqrt(share @ lessons.value))
        squares = share @ np.arcsinh(lessons.z @ self.projection.T / self.unit) ** 2
        self._in = (np.maximum(squares, 1e-6 * squares.max()) ** -0.5).astype(np.float32)
        widths = [count, *_HIDDEN, count]
        self.layers = [
            (rng.standard_normal((b, a + 1)) / np.sqrt(a + 1)).astype(np.float32)
            for a, b in pairwise(widths)
        ]
        self.layers[-1] *= 0
        self._descents = [Descent(layer) for layer in self.layers]

    def basis(self) -> Directions:
        layers = [layer.astype(float) for layer in self.layers]
        layers[0][:, :-1] *= self._in
        return Directions(self.P, self.projection, self.unit, layers)

    def train(self, lessons: Lessons, steps: int, rate: float = 1.0) -> None:
        z, unit = lessons.z, self.unit
        y, pulled = z @ self.projection.T, z @ self.P
        # What is left for |y + b|^2 to give: of the value, and of the slope.
        value = lessons.value - dots(pulled, z) + dots(y, y)
        slope = lessons.slope - 2 * (pulled - y @ self.projection)
        stretch = np.hypot(1, y / unit)  # of y, for each unit of its arcsinh
        table = [
            part.astype(np.float32)
            for part in (
                np.arcsinh(y / unit),
                value / unit**2,
                unit**2 / lessons.value,
                slope @ self._dual.T * stretch / unit,
                unit * lessons.levers @ self.projection.T / stretch[:, None],
                np.einsum("rjn,rn->rj", lessons.levers, slope),
            )
        ]
        chance = np.cumsum(lessons.weight)
        for step in range(steps):
            rows = np.searchsorted(
                chance, chance[-1] * (np.arange(_BATCH) + self.rng.random(_BATCH)) / _BATCH
            )
            slopes = self._slopes(*(part[rows] for part in table))[1]
            pace = rate * _RATE * min((step + 1) / 50, 1, 1.5 * (1 - step / steps))
            for descent, change in zip(self._descents, slopes, strict=True):
                descent.step(change, pace)

    def _slopes(
        self, y: Array, value: Array, per_value: Array, slope: Array, levers: Array, pulls: Array
    ) -> tuple[float, list[Array]]:
        """The loss and its gradient by each layer.

        The loss holds V's slope, so this runs back through a pass that carries a tangent. The
        last rows are at rest, with a tangent along each direction: they give what the bend loses.
        """
        rows, count = y.shape
        *hidden, last = layers = [layer[:, :-1] for layer in self.layers]
        signals = [np.vstack([y * self._in, np.zeros((count, count), y.dtype)])]
        rises, bends = [], []
        for layer in self.layers[:-1]:
            a = signals[-1] @ layer[:, :-1].T + layer[:, -1]
            root = np.sqrt(1 + a * a)
            signals.append(a + root)
            inverse = 1 / root
            rises.append(signals[-1] * inverse)
            bends.append(inverse * inverse * inverse)
        out = signals[-1] @ last.T
        linear = np.diag(self._in)
        for layer, rise in zip(hidden, rises, strict=True):
            linear = linear @ layer.T * rise[-1]
        linear = linear @ last.T - np.eye(count, dtype=y.dtype)
        bent = out[:rows] - out[-1] - y @ linear  # y + b
        back = 2 * bent @ last
        for layer, rise in zip(hidden[::-1], rises[::-1], strict=True):
            back = back * rise[:rows] @ layer
        own = back * self._in - 2 * bent @ linear.T

        inputs = np.einsum("rjn,rn->rj", levers, own) - pulls
        values, whole = (dots(bent, bent) - value) * per_value, own - slope
        squares = (
            dots(inputs, inputs) + _VALUE * values**2 + _SLOPE * per_value * dots(whole, whole)
        )
        size = np.sqrt(squares + _USUAL**2)
        weight = 1 / (rows * size)
        along = np.einsum("rjn,rj->rn", levers, inputs) + _SLOPE * per_value[:, None] * whole
        along *= weight[:, None]

        tangents, before = [np.vstack([along, np.eye(count, dtype=y.dtype)]) * self._in], []
        for layer, rise in zip(hidden, rises, strict=True):
            before.append(tangents[-1] @ layer.T)
            tangents.append(before[-1] * rise)
        moved = tangents[-1][:rows] @ last.T - along @ linear
        by_value = 2 * (moved + (_VALUE * weight * values * per_value)[:, None] * bent)
        by_tangent = np.vstack([2 * bent, -(y.T @ by_value + 2 * along.T @ bent)])
        by_value = np.vstack([by_value, np.tile(-by_value.sum(axis=0) / count, (count, 1))])
        changes = []
        for index in reversed(range(len(layers))):
            change = by_value.T @ signals[index] + by_tangent.T @ tangents[index]
            changes.append(np.column_stack([change, by_value.sum(axis=0)]))
            if index:
                by_value, by_tangent = by_value @ layers[index], by_tangent @ layers[index]
                by_value = (
                    by_value * rises[index - 1] + by_tangent * before[index - 1] * bends[index - 1]
                )
                by_tangent *= rises[index - 1]
        return float(size.mean() - _USUAL), changes[::-1]


def _active(spread: Array, misses: Array, count: int) -> Array:
    """Orthonormal rows: the directions along which the states spread and the quadratic errs."""
    colour = np.multiply(*principal_axes(spread, 1e-6))
    strongest = np.linalg.eigh(colour.T @ misses @ colour)[1][:, ::-1][:, :count]
    return np.linalg.qr(np.linalg.solve(colour.T, strongest))[0].T
