"""The nearest point of a box, as measured by a weight that is not diagonal."""

from dataclasses import dataclass

import numpy as np

from kpi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class NearestInBox:
    weight: Array
    low: Array
    high: Array

    def __call__(self, target: Array) -> Array:
        """Minimise (u - target)'R(u - target) on a box, for each row, by Murty's pivoting.

        Each control is free or held at a limit. The first that is wrongly so changes, which ends
        after finitely many steps for any positive definite R.
        """
        weight, low, high, m = self.weight, self.low, self.high, len(self.weight)
        best = np.clip(target, low, high)
        rows = np.flatnonzero((best != target).any(axis=1) & np.isfinite(target).all(axis=1))
        side = np.sign(target - best)[rows]  # -1 at the low limit, +1 at the high one, 0 free
        for _ in range(10 * m * m):
            if not len(rows):
                break
            held = side != 0
            system = np.where(held[:, :, None], np.eye(m), weight)
            right = np.where(held, np.where(side < 0, low, high), target[rows] @ weight)
            u = np.linalg.solve(system, right[:, :, None])[:, :, 0]
            best[rows] = np.clip(u, low, high)
            outside = np.sign(u - best[rows])
            wrong = np.where(held, side * ((u - target[rows]) @ weight) > 0, outside != 0)
            first = np.arange(len(rows)), wrong.argmax(axis=1)
            side[first] = np.where(held[first], 0, outside[first])
            again = wrong.any(axis=1)
            rows, side = rows[again], side[again]
        return best
