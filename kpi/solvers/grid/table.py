"""A value function on a grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kpi.bases.grid import Grid
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function

_LOW = 0.1  # in knees: V is smooth below this
_CEILING = 30  # on V, in knees: no finite V is right where no input can return


@dataclass(frozen=True)
class Table:
    basis: Grid
    coefficients: Array

    @classmethod
    def through(cls, basis: Grid, values: Array, curvature: Array | None = None) -> Self:
        return cls(basis, basis.fitted(np.clip(values, 0, _CEILING * basis.knee), curvature))

    @cached_property
    def _function(self) -> Function:
        return self.basis.function(self.coefficients)

    def sharpened(self, nodes: Array, values: Array, curvature: Array | None) -> "Table":
        """Drawn through the values where V is small, and not just near them.

        On coarse nodes the error is otherwise as large as V along its flattest valley.
        """
        weight = np.exp(-np.square(values / (_LOW * self.basis.knee)))
        low, aimed = weight > 1e-3, values.copy()
        aimed[low] += weight[low] * (values[low] - self._function.compiled(nodes[low])[:, 0])
        return Table(
            self.basis, self.basis.fitted(np.minimum(aimed, _CEILING * self.basis.knee), curvature)
        )

    def at(self, z: Array) -> Array:
        """V, and beyond the grid that of its edge."""
        axes = self.basis.axes
        low, high = np.array([(-np.inf, np.inf) if a.period else a.nodes[[0, -1]] for a in axes]).T
        return np.maximum(self._function.compiled(np.clip(z, low, high))[:, 0], 0)
