"""A basis that the user writes out."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from kpi.bases.base import DenseBasis
from kpi.bases.polynomial import refuse_many
from kpi.numerics.arrays import Array, RowFunction
from kpi.numerics.function import Function
from kpi.numerics.graph import Node
from kpi.numerics.slopes import columns
from kpi.problem.language.expressions import parse
from kpi.problem.language.formulas import on_rows
from kpi.problem.model import Model
from kpi.problem.schema import Keys


class _Record(Keys):
    expressions: list[str]


class Listed(DenseBasis):
    """The user's own expressions, each less its value at the equilibrium."""

    def __init__(self, problem: Model, texts: Sequence[str]) -> None:
        self.texts, self.frame, self.size = list(texts), problem.frame, len(texts)
        self.n = len(problem.states)
        self.expressions = tuple(parse(text, problem.scope) for text in texts)
        self._values = on_rows(self.expressions, self.n)
        self._slopes = Function.of(lambda x: columns(self._values(x), x), self.n)
        with np.errstate(all="ignore"):
            self.at_rest = self._values(self.frame.rest[None])[0]

    @classmethod
    def size_for(cls, problem: Model, setting: Any) -> int:
        for text in setting[: refuse_many(len(setting))]:
            parse(text, problem.scope)
        return len(setting)

    @classmethod
    def make(cls, problem: Model, setting: Any, z: Array) -> Self:
        return cls(problem, setting)

    @classmethod
    def from_record(cls, problem: Model, record: Mapping[str, Any]) -> Self:
        return cls(problem, _Record.checked(record).expressions)

    def value(self, z: Node, coefficients: Array) -> Node:
        return coefficients @ (self._values(self.frame.to_user(z)) - self.at_rest)

    def values(self, z: Array) -> Array:
        return self._values(self.frame.to_user(z)) - self.at_rest

    def table(self, z: Array) -> Array:
        slopes = self._slopes(self.frame.to_user(z)).reshape(*z.shape, self.size)
        return slopes * self.frame.scale[:, None]

    def along(self, table: Array, field: Array) -> Array:
        return np.einsum("rik,ri->rk", table, field)

    def slope_from(self, coefficients: Array) -> RowFunction:
        return lambda table: table @ coefficients

    def terms(self) -> dict[str, float]:
        return dict.fromkeys(self.texts, 1.0)

    def record(self) -> dict[str, Any]:
        return {"expressions": self.texts}
