"""`Solution`: the public front of an `Answer`."""

import os
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from kpi.errors import InputError, Status, at
from kpi.numerics.arrays import Array
from kpi.problem.problem import problem_of
from kpi.problem.python.python_control import controller_system, sampled_system
from kpi.rig.controller import Controller
from kpi.solution import file
from kpi.solution.answer import Answer
from kpi.solution.text import describe


class Solution:
    """What `kpi.solve` returns. States are (n,) or (rows, n), in the user's own units."""

    status = Status.CONVERGED

    def __init__(self, answer: Answer) -> None:
        self._answer, self.problem = answer, problem_of(answer.problem)

    @property
    def coefficients(self) -> dict[str, float]:
        """V as a sum of terms: each term's coefficient."""
        return self._answer.coefficients

    @property
    def history(self) -> list[dict[str, Any]]:
        """For each iteration on the final basis: its change of V, residual and coefficients."""
        return self._answer.history

    @property
    def settings(self) -> dict[str, Any]:
        """The method settings that were used, whether given or chosen."""
        return self._answer.settings

    @property
    def attempts(self) -> list[dict[str, Any]]:
        """The fits that were tried, in order, and how each fared."""
        return self._answer.attempts

    @property
    def notes(self) -> list[str]:
        """What limits this solution, in plain words."""
        return self._answer.notes

    def value(self, x: ArrayLike) -> Any:
        """V(x): a number for one state, (rows,) for rows."""
        return self._answer.value(x)

    def control(self, x: ArrayLike) -> Array:
        """The input to apply, with sign, trim and limits."""
        return self._answer.control(x)

    def controller(self) -> Controller:
        """A new controller for the problem's rig, to be stepped once a sample."""
        return Controller(self._answer.fitting.step)

    def disturbance(self, x: ArrayLike) -> Array:
        """The worst-case disturbance. It is zero where gamma is infinite."""
        return self._answer.disturbance(x)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained JSON file."""
        self._answer.save(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote. Nothing in it is run as code."""
        with at(path):
            return cls(Answer(*file.read(Path(path))))

    def to_control(self, name: str = "controller") -> Any:
        """A python-control system, by the signals' names. With a sample time it is discrete."""
        labels, groups = (
            self._answer.problem.labels,
            (self._answer.problem.rig.outputs, self.problem.controls),
        )
        outputs, controls = ([labels.get(signal, signal) for signal in group] for group in groups)
        if sample_time := self._answer.problem.rig.sample_time:
            return sampled_system(
                self._answer.fitting.step.graph, sample_time, outputs, controls, name
            )
        return controller_system(self.control, outputs, controls, name)

    def __str__(self) -> str:
        answer = self._answer
        return describe(answer.problem, answer.basis, answer.vector, answer.result)

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, {self._answer.basis.size} terms, of {self.problem!r}>"


def answer_of(solution: object) -> Answer:
    if not isinstance(solution, Solution):
        raise InputError(f"expected what kpi.solve returns, not {type(solution).__name__}.")
    return solution._answer
