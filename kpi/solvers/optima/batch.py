"""Arrays that share their rows, and are picked from and joined together."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from kpi.numerics.arrays import Array


@dataclass
class Batch:
    def __len__(self) -> int:
        return len(self._arrays()[0])

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(array[rows] for array in self._arrays()))

    def __setitem__(self, rows: Any, other: Self) -> None:
        for array, new in zip(self._arrays(), other._arrays(), strict=True):
            array[rows] = new

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self._arrays(), other._arrays(), strict=True)))

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]
