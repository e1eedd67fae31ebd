"""`Solution`: a value function, the two feedback laws that follow from it, and how it was found."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kpi import solution_file
from kpi.arrays import Array
from kpi.basis import Basis, from_record
from kpi.closed_loop import Loop
from kpi.equations import describe
from kpi.errors import InputError, Status, at
from kpi.problem import Problem
from kpi.problem.names import as_rows
from kpi.problem.python_control import controller_system


class Solution:
    """What `kpi.solve` returns. States are (n,) or (rows, n), in the user's own units."""

    status = Status.CONVERGED

    def __init__(self, problem: Problem, basis: Basis, result: solution_file.Result) -> None:
        self.problem = problem
        self._basis, self._result = basis, result
        factors = basis.terms()
        if set(factors) != set(result.coefficients):
            raise InputError("coefficients: the terms are not those of the basis.")
        self._coefficients = np.array([result.coefficients[t] / f for t, f in factors.items()])
        self._terms = list(factors)
        self._slope = basis.slope(self._coefficients)

    @property
    def coefficients(self) -> dict[str, float]:
        """V as a sum of terms: each term's coefficient."""
        return {term: self._result.coefficients[term] for term in self._terms}

    @property
    def history(self) -> list[dict[str, Any]]:
        """For each iteration on the final basis: its change of V, residual and coefficients."""
        return [
            {
                "iteration": number,
                "change": step.change,
                "residual": step.residual,
                "coefficients": dict(zip(self._terms, step.coefficients, strict=True)),
            }
            for number, step in enumerate(self._result.history, start=1)
        ]

    @property
    def settings(self) -> dict[str, Any]:
        """The method settings that were used, whether given or chosen."""
        return self._result.model_dump(include={"settings"})["settings"]

    @property
    def attempts(self) -> list[dict[str, Any]]:
        """The fits that were tried, in order, and how each fared."""
        return self._result.model_dump(include={"attempts"})["attempts"]

    @property
    def notes(self) -> list[str]:
        """What limits this solution, in plain words."""
        return list(self._result.notes)

    def value(self, x: ArrayLike) -> Any:
        """V(x): a number for one state, (rows,) for rows."""
        z = self._scaled(x)
        blocks = np.array_split(z, 1 + len(z) * self._basis.size // 5_000_000)
        value = np.concatenate([self._basis.values(rows) @ self._coefficients for rows in blocks])
        return value if np.ndim(x) == 2 else float(value[0])

    def control(self, x: ArrayLike) -> Array:
        """The input to apply, with sign, trim and limits."""
        game = self.problem._game
        u = np.clip(game.trim + self._inputs(x)[:, : game.m], *self.problem._limits.T)
        return u if np.ndim(x) == 2 else u[0]

    def disturbance(self, x: ArrayLike) -> Array:
        """The worst-case disturbance. It is zero where gamma is infinite."""
        game, inputs = self.problem._game, self._inputs(x)
        w = np.zeros((len(inputs), len(self.problem.disturbances)))
        w[:, : game.p] = inputs[:, game.m :]
        return w if np.ndim(x) == 2 else w[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained JSON file."""
        solution_file.write(Path(path), self.problem, self._basis, self._result)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote. Nothing in it is run as code."""
        with at(path):
            return cls(*solution_file.read(Path(path)))

    def to_control(self, name: str = "controller") -> Any:
        """A static python-control system from the states to the controls, by their names."""
        labels, groups = self.problem._labels, (self.problem.states, self.problem.controls)
        states, controls = ([labels.get(signal, signal) for signal in group] for group in groups)
        return controller_system(self.control, states, controls, name)

    def __str__(self) -> str:
        return describe(self.problem, self._basis, self._coefficients, self._result)

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, {self._basis.size} terms, of {self.problem!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.problem, self._basis.record(), self._result)

    def _scaled(self, x: ArrayLike) -> Array:
        return self.problem._frame.to_scaled(as_rows(x, self.problem.states, "x"))

    def _inputs(self, x: ArrayLike) -> Array:
        game, z = self.problem._game, self._scaled(x)
        return game.best_inputs(game.fields(z)[1], self._slope(z))

    def _loop(self, adversary: bool = False) -> Loop:
        return Loop(self.problem._game, self._slope, adversary=adversary)

    @classmethod
    def _from_steps(
        cls,
        problem: Problem,
        basis: Basis,
        steps: Sequence[Array],
        changes: Sequence[float],
        residuals: Sequence[float],
        settings: dict[str, Any],
        notes: Sequence[str],
        attempts: Sequence[dict[str, Any]],
    ) -> Self:
        terms = basis.terms()
        rows = (np.array(steps) * [*terms.values()]).tolist()
        result = solution_file.Result(
            coefficients=dict(zip(terms, rows[-1], strict=True)),
            history=[
                solution_file.Step(change=change, residual=residual, coefficients=row)
                for change, residual, row in zip(changes, residuals, rows, strict=True)
            ],
            settings=settings,
            notes=[*(problem._learned or {}).get("notes", []), *notes],
            attempts=list(attempts),
        )
        return cls(problem, basis, result)


def _rebuild(problem: Problem, record: dict[str, Any], result: solution_file.Result) -> Solution:
    return Solution(problem, from_record(problem, record), result)
