"""`Answer`: a value function, the two feedback laws that follow from it, and how it was found."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kpi.bases import from_record
from kpi.bases.base import Basis, DenseBasis
from kpi.errors import InputError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.loop import Loop
from kpi.problem.model import Model
from kpi.problem.names import as_rows
from kpi.rig.controller import Fitting
from kpi.solution import file


class Answer:
    """What stands behind a `kpi.Solution`. States are (n,) or (rows, n), in user units."""

    status = Status.CONVERGED

    def __init__(self, problem: Model, basis: Basis, result: file.Result) -> None:
        self.problem = problem
        self.basis, self.result = basis, result
        stored = result.coefficients
        if isinstance(stored, dict) and stored.keys() == (factors := basis.terms()).keys():
            self.vector = np.array([stored[term] / factor for term, factor in factors.items()])
        elif (
            isinstance(stored, list)
            and len(stored) == basis.size
            and not isinstance(basis, DenseBasis)
        ):
            self.vector = np.array(stored)
        else:
            raise InputError("coefficients: the terms are not those of the basis.")
        self.slope = basis.slope(self.vector)
        self._loops = [Loop(problem.game, self.slope, adversary=side) for side in (False, True)]

    @property
    def coefficients(self) -> dict[str, float]:
        """V as a sum of terms: each term's coefficient."""
        stored = self.result.coefficients
        if isinstance(stored, list):
            return dict(zip(self._terms, stored, strict=True))
        return {term: stored[term] for term in self._terms}

    @cached_property
    def _terms(self) -> list[str]:
        return [*self.basis.terms()]

    @property
    def history(self) -> list[dict[str, Any]]:
        """For each iteration on the final basis: its change of V, residual and coefficients."""
        return [
            {
                "iteration": number,
                "change": step.change,
                "residual": step.residual,
                "coefficients": dict(zip(self._terms, step.coefficients, strict=False)),
            }
            for number, step in enumerate(self.result.history, start=1)
        ]

    @property
    def settings(self) -> dict[str, Any]:
        """The method settings that were used, whether given or chosen."""
        return self.result.model_dump(include={"settings"})["settings"]

    @property
    def attempts(self) -> list[dict[str, Any]]:
        """The fits that were tried, in order, and how each fared."""
        return self.result.model_dump(include={"attempts"})["attempts"]

    @property
    def notes(self) -> list[str]:
        """What limits this solution, in plain words."""
        return list(self.result.notes)

    def value(self, x: ArrayLike) -> Any:
        """V(x): a number for one state, (rows,) for rows."""
        value = self.value_function.compiled(self._scaled(x))[:, 0]
        return value if np.ndim(x) == 2 else float(value[0])

    def control(self, x: ArrayLike) -> Array:
        """The input to apply, with sign, trim and limits."""
        u = self.law.compiled(as_rows(x, self.problem.states, "x"))
        return u if np.ndim(x) == 2 else u[0]

    def disturbance(self, x: ArrayLike) -> Array:
        """The worst-case disturbance. It is zero where gamma is infinite."""
        game, inputs = self.problem.game, self.loop(adversary=True).motion(self._scaled(x)).inputs
        w = np.zeros((len(inputs), len(self.problem.disturbances)))
        w[:, : game.p] = inputs[:, game.m :]
        return w if np.ndim(x) == 2 else w[0]

    def save(self, path: Path) -> None:
        file.write(path, self.problem, self.basis, self.result)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.problem, self.basis.record(), self.result)

    def _scaled(self, x: ArrayLike) -> Array:
        return self.problem.frame.to_scaled(as_rows(x, self.problem.states, "x"))

    @cached_property
    def value_function(self) -> Function:
        """V, from the scaled state."""
        wrap = self.problem.frame.wrap
        return Function.of(lambda z: self.basis.value(wrap(z), self.vector), self.basis.n)

    @property
    def law(self) -> Function:
        """The controls from the states, in the user's units. The exports write this graph out."""
        return self.fitting.law

    @cached_property
    def fitting(self) -> Fitting:
        return Fitting(self.problem, self.loop())

    def loop(self, adversary: bool = False) -> Loop:
        return self._loops[adversary]

    @classmethod
    def from_steps(
        cls,
        problem: Model,
        basis: Basis,
        steps: Sequence[Array],
        changes: Sequence[float],
        residuals: Sequence[float],
        settings: dict[str, Any],
        notes: Sequence[str],
        attempts: Sequence[dict[str, Any]],
    ) -> Self:
        final: Any
        if isinstance(basis, DenseBasis):
            terms = basis.terms()
            rows = (np.array(steps) * [*terms.values()]).tolist()
            final = dict(zip(terms, rows[-1], strict=True))
        else:  # there are too many to name, or to keep for every iteration
            rows, final = [[]] * len(changes), steps[-1].tolist()
        result = file.Result(
            coefficients=final,
            history=[
                file.Step(change=change, residual=residual, coefficients=row)
                for change, residual, row in zip(changes, residuals, rows, strict=True)
            ],
            settings=settings,
            notes=[*problem.notes, *(problem.learned or {}).get("notes", []), *notes],
            attempts=list(attempts),
        )
        return cls(problem, basis, result)


def _rebuild(problem: Model, record: dict[str, Any], result: file.Result) -> Answer:
    return Answer(problem, from_record(problem, record), result)
