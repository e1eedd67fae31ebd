"""`Problem`: a user's keys, checked and turned into a plant, a cost and a region."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kpi.arrays import Array
from kpi.errors import InputError, at
from kpi.problem import equilibrium, parts
from kpi.problem.game import Game
from kpi.problem.names import as_rows, check_names
from kpi.problem.plant import push
from kpi.problem.python_control import plant_keys
from kpi.problem.schema import ProblemKeys, plain
from kpi.problem.weights import control_weight, state_cost
from kpi.problem.yaml_file import read_yaml


class Problem:
    """A plant, a cost and a region. The keywords are the keys of a problem file."""

    def __init__(self, **keys: Any) -> None:
        self._build(keys)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a problem file. Paths in it are relative to the file."""
        return cls._assemble(read_yaml(Path(path)), source=Path(path))

    @classmethod
    def from_functions(cls, dynamics: Callable[..., ArrayLike], **keys: Any) -> Self:
        """A plant given as ``dynamics(x, u)``, or ``dynamics(x, u, w)`` if it has disturbances.

        The function returns x' at one state. The other keys are those of a problem file, and
        ``cost["state"]`` may be a function of x too. No derivatives are needed.
        """
        if not callable(dynamics):
            raise InputError("dynamics: expected a function. For equations, use kpi.Problem(...).")
        if "data" in keys:
            raise InputError("data: a plant given as a function cannot be learned. Leave it out.")
        return cls._assemble(keys, function=dynamics)

    @classmethod
    def from_control(cls, system: Any, **keys: Any) -> Self:
        """A plant from python-control: a `StateSpace`, or a control-affine `NonlinearIOSystem`.

        States and inputs take the system's names. ``disturbances`` says which inputs are no
        controls, and the other keys are those of a problem file.
        """
        keys, function, labels = plant_keys(system, keys)
        problem = cls._assemble(keys, function=function)
        problem._labels = labels
        return problem

    def replace(self, **keys: Any) -> Self:
        """A copy with some keys changed, such as ``problem.replace(gamma=4)``."""
        function = None if "dynamics" in keys else self._function
        same_plant = keys.keys() <= {"gamma", "cost", "limits", "exact_value"}
        learned = self._learned if same_plant else None
        problem = self._assemble(self._definition() | keys, self._source, function, learned)
        problem._labels = self._labels
        return problem

    def dynamics(self, x: ArrayLike, u: ArrayLike, w: ArrayLike | None = None) -> Array:
        """The rate x', for one state or for rows of states and inputs."""
        states = as_rows(x, self.states, "x")
        w = np.zeros(len(self.disturbances)) if w is None else w
        given = as_rows(u, self.controls, "u"), as_rows(w, self.disturbances, "w")
        if any(len(rows) not in (1, len(states)) for rows in given):
            raise InputError("u and w must have one row, or as many rows as x.")
        inputs = np.hstack([np.broadcast_to(rows, (len(states), rows.shape[1])) for rows in given])
        drift, gain = self._game.plant.fields(states)
        rate = drift + push(gain, inputs)
        return rate if np.ndim(x) == 2 else rate[0]

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self._keys.states)

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(self._keys.controls)

    @property
    def disturbances(self) -> tuple[str, ...]:
        return tuple(self._keys.disturbances)

    @property
    def gamma(self) -> float:
        """Infinite where there is no adversary. `replace` gives a problem with another."""
        return self._gamma

    @property
    def equilibrium(self) -> dict[str, float]:
        """The states and the trimmed controls at rest."""
        values = [*self._frame.rest.tolist(), *self._game.trim.tolist()]
        return dict(zip(self.states + self.controls, values, strict=True))

    @property
    def region(self) -> dict[str, tuple[float, float]]:
        pairs = zip(self.states, self._frame.region.tolist(), strict=True)
        return {name: (low, high) for name, (low, high) in pairs}

    def __repr__(self) -> str:
        names = f"states={list(self.states)}, controls={list(self.controls)}"
        return f"Problem({names}, disturbances={list(self.disturbances)}, gamma={self.gamma:g})"

    def __reduce__(self) -> tuple[Any, ...]:
        return self._assemble, (self._definition(), self._source, self._function, self._learned)

    # What follows is shared within the package, and is no part of the public interface.

    @classmethod
    def _assemble(
        cls,
        keys: Mapping[str, Any],
        source: Path | None = None,
        function: Callable[..., ArrayLike] | None = None,
        learned: dict[str, Any] | None = None,
    ) -> Self:
        problem = cls.__new__(cls)
        problem._build(keys, source, function, learned)
        return problem

    def _with_learned(self, learned: dict[str, Any]) -> Self:
        """The problem with the equations in ``learned["dynamics"]`` added to the known ones."""
        return self._assemble(self._definition(), self._source, None, learned)

    def _definition(self) -> dict[str, Any]:
        """The keys as given, in types that JSON can hold."""
        return plain(self._keys.model_dump(exclude_unset=True))

    @property
    def _game(self) -> Game:
        if self._known_game is None:
            raise InputError(
                "the plant is not learned yet. Use kpi.solve(problem).problem, which holds it."
            )
        return self._known_game

    def _build(
        self,
        given: Mapping[str, Any],
        source: Path | None = None,
        function: Callable[..., ArrayLike] | None = None,
        learned: dict[str, Any] | None = None,
    ) -> None:
        self._source, self._function, self._learned = source, function, learned
        self._labels: dict[str, str] = {}  # python-control's, where they are no names
        self._folder = (source.parent if source else Path()).absolute()
        with at(source), np.errstate(all="ignore"):
            keys = self._keys = ProblemKeys.checked(given)
            check_names(keys)
            self._gamma, scope = parts.read_constants(keys)
            self._scope = scope
            self._frame, self._given_trim = parts.read_frame(keys, scope)
            probes = equilibrium.probe_states(self._frame.region, self._frame.rest)
            with at("limits"):
                self._limits = parts.read_box(
                    keys.limits or {}, keys.controls, scope, infinite=True
                )
            with at("cost.state"):
                self._state_cost = state_cost(
                    keys.cost.state, scope, keys.states, self._frame.rest, probes
                )
            with at("cost.control"):
                self._control_weight = control_weight(keys.cost.control, scope, len(keys.controls))
            self._exact_value = parts.read_exact_value(keys, scope, probes)
            plant = self._known_plant = parts.read_plant(keys, scope, probes, function, learned)
            self._known_game: Game | None = None
            if keys.data is None or learned is not None:
                equilibrium.check_finite(plant, keys.states, probes)
                trim = equilibrium.trim(plant, keys.states, probes, self._given_trim)
                weights = self._state_cost, self._control_weight
                self._known_game = Game(
                    self._frame, plant, trim, *weights, self.gamma, self._limits
                )
                parts.check_game(keys, self._known_game)
