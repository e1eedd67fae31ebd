"""The scaled state z = (x - equilibrium) / scale, in which the region lies within [-1, 1]."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """The change between the user's states x and the scaled states z."""

    rest: Array
    region: Array  # (n, 2), in the user's units
    angles: tuple[int, ...] = ()  # the states that wrap

    @cached_property
    def scale(self) -> Array:
        return np.abs(self.region - self.rest[:, None]).max(axis=1)

    @cached_property
    def box(self) -> Array:
        return self.to_scaled(self.region.T).T

    @cached_property
    def periods(self) -> Array:
        """Of each scaled state; zero for one that does not wrap."""
        return np.isin(np.arange(len(self.rest)), self.angles) * 2 * np.pi / self.scale

    def wrap(self, z: Any) -> Any:
        """Each angle within half a turn of the equilibrium. It takes nodes too."""
        if not self.angles:
            return z
        turns = np.divide(1, self.periods, out=np.zeros(len(self.rest)), where=self.periods > 0)
        return z - self.periods * np.floor(z * turns + 0.5)

    def folded(self, z: Array) -> Array:
        """As `wrap`, but half a turn keeps its side, even where pi was rounded up.

        The law sees only such states, so a V that is not periodic means nothing beyond them.
        """
        return np.where(np.abs(z) > 0.5005 * self.periods, self.wrap(z), z)

    def to_scaled(self, x: Any) -> Any:
        return (x - self.rest) / self.scale

    def to_user(self, z: Any) -> Any:
        return self.rest + z * self.scale
