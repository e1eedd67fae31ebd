"""A plant being learned: the known part plus a weighted sum of terms."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpi.logs.learning.terms import Terms
from kpi.numerics.arrays import Array
from kpi.problem.model import Model


@dataclass(frozen=True)
class Ansatz:
    problem: Model
    logged: tuple[str, ...]
    terms: Terms
    coefficients: Array  # (terms, n)

    def known(self, x: Array, inputs: Array) -> Array:
        """The known part of x'. A disturbance that is not logged counts as zero."""
        names = self.problem.controls + self.problem.disturbances
        every = np.zeros((len(x), len(names)))
        every[:, [names.index(name) for name in self.logged]] = inputs
        return self.problem.known_plant.rate(x, every)

    def rate(self, x: Array, inputs: Array) -> Array:
        return self.known(x, inputs) + self.terms.values(x, inputs) @ self.coefficients

    def effect(self, x: Array, index: int, inputs: Array) -> Array:
        """The slope of the rate in a control, about one row of logged inputs."""
        own = self.terms.of(index)
        learned = self.terms.values(x, np.ones((1, len(self.logged))))[:, own]
        plant = self.problem.known_plant.about(inputs[: len(self.problem.controls)])
        known = plant.fields(x)[1][..., index]
        return learned @ self.coefficients[own] + known

    def pruned(self) -> Self:
        """The same plant, without the terms that no equation uses."""
        used = self.coefficients.any(axis=1)
        return replace(self, terms=self.terms.only(used), coefficients=self.coefficients[used])

    def knows(self, name: str, x: Array) -> bool:
        """Whether the known part says how this input enters."""
        index = (self.problem.controls + self.problem.disturbances).index(name)
        plant = self.problem.known_plant
        return not plant.affine[index] or bool(np.any(plant.fields(x)[1][..., index]))

    def equations(self, offset: Array) -> dict[str, str]:
        """The learned part plus a constant, as text that reads back with every digit."""
        texts = self.terms.texts(self.problem.states, self.logged, None)
        equations = {}
        for state, column, constant in zip(
            self.problem.states, self.coefficients.T, offset, strict=True
        ):
            numbers = dict(zip(texts, column.tolist(), strict=True))
            numbers["1"] = numbers.get("1", 0.0) + float(constant)
            parts = [
                f"{c!r}*{text}" if text != "1" else repr(c) for text, c in numbers.items() if c
            ]
            equations[state] = " + ".join(parts).replace("+ -", "- ") or "0"
        return equations
