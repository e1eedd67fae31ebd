"""A value function on a grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kpi.bases.grid import Grid
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function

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

    def at(self, z: Array) -> Array:
        """V, and beyond the grid that of its edge."""
        axes = self.basis.axes
        low, high = np.array([(-np.inf, np.inf) if a.period else a.nodes[[0, -1]] for a in axes]).T
        return np.maximum(self._function.compiled(np.clip(z, low, high))[:, 0], 0)
