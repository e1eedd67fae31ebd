"""`Problem`: the public front of a `Model`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.problem.files.yaml_file import read_yaml
from kpi.problem.model import Model
from kpi.problem.names import as_rows
from kpi.problem.python.python_control import plant_keys


class Problem:
    """A plant, a cost and a region. The keywords are the keys of a problem file."""

    def __init__(self, **keys: Any) -> None:
        self._model = Model(keys)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a problem file. Paths in it are relative to the file."""
        return cls._around(Model(read_yaml(Path(path)), source=Path(path)))

    @classmethod
    def from_functions(cls, dynamics: Callable[..., ArrayLike], **keys: Any) -> Self:
        """A plant given as ``dynamics(x, u)``, or ``dynamics(x, u, w)`` if it has disturbances.

        The function returns x' at one state. The other keys are those of a problem file, and
        ``cost["state"]`` may be a function of x too. No derivatives are needed.
        """
        if not callable(dynamics):
            raise InputError("dynamics: expected a function. For equations, use kpi.Problem(...).")
        return cls._around(Model(keys, function=dynamics))

    @classmethod
    def from_control(cls, system: Any, **keys: Any) -> Self:
        """A plant from python-control: a `StateSpace`, or a `NonlinearIOSystem`.

        States and inputs take the system's names. ``disturbances`` says which inputs are no
        controls, and the other keys are those of a problem file.
        """
        keys, function, labels = plant_keys(system, keys)
        model = Model(keys, function=function)
        model.labels = labels
        return cls._around(model)

    def replace(self, **keys: Any) -> Self:
        """A copy with some keys changed, such as ``problem.replace(gamma=4)``."""
        return self._around(self._model.replace(**keys))

    def dynamics(self, x: ArrayLike, u: ArrayLike, w: ArrayLike | None = None) -> Array:
        """The rate x', for one state or for rows of states and inputs."""
        states = as_rows(x, self.states, "x")
        w = np.zeros(len(self.disturbances)) if w is None else w
        given = as_rows(u, self.controls, "u"), as_rows(w, self.disturbances, "w")
        if any(len(rows) not in (1, len(states)) for rows in given):
            raise InputError("u and w must have one row, or as many rows as x.")
        inputs = np.hstack([np.broadcast_to(rows, (len(states), rows.shape[1])) for rows in given])
        _ = self._model.game  # which refuses a plant that is still to be learned
        with np.errstate(all="ignore"):
            rate = self._model.known_plant.rate(states, inputs)
        return rate if np.ndim(x) == 2 else rate[0]

    @property
    def states(self) -> tuple[str, ...]:
        return self._model.states

    @property
    def controls(self) -> tuple[str, ...]:
        return self._model.controls

    @property
    def disturbances(self) -> tuple[str, ...]:
        return self._model.disturbances

    @property
    def gamma(self) -> float:
        """Infinite where there is no adversary. `replace` gives a problem with another."""
        return self._model.gamma

    @property
    def equilibrium(self) -> dict[str, float]:
        """The states and the trimmed controls at rest."""
        return self._model.equilibrium

    @property
    def region(self) -> dict[str, tuple[float, float]]:
        return self._model.region

    def __repr__(self) -> str:
        names = f"states={list(self.states)}, controls={list(self.controls)}"
        return f"Problem({names}, disturbances={list(self.disturbances)}, gamma={self.gamma:g})"

    @classmethod
    def _around(cls, model: Model) -> Self:
        problem = cls.__new__(cls)
        problem._model = model
        return problem


def problem_of(model: Model) -> Problem:
    return Problem._around(model)


def model_of(problem: object) -> Model:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a kpi.Problem, not {type(problem).__name__}. Read a file with "
            "kpi.Problem.from_file(path)."
        )
    return problem._model
