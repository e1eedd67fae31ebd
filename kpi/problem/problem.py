"""`Problem`: a user's keys, checked and turned into a plant, a cost and a region."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike

from kpi import caps
from kpi.arrays import Array
from kpi.errors import InputError, at, suggest
from kpi.problem import equilibrium, weights
from kpi.problem.expressions import constant, parse, spelling, variables
from kpi.problem.formulas import on_rows, point_text
from kpi.problem.functions import FunctionPlant
from kpi.problem.game import Frame, Game
from kpi.problem.plant import EquationPlant, Plant, push
from kpi.problem.python_control import plant_keys
from kpi.problem.schema import ProblemKeys, plain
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
        parts = [as_rows(u, self.controls, "u")]
        parts.append(
            as_rows(np.zeros(len(self.disturbances)) if w is None else w, self.disturbances, "w")
        )
        if any(len(part) not in (1, len(states)) for part in parts):
            raise InputError("u and w must have one row, or as many rows as x.")
        inputs = np.hstack([np.broadcast_to(part, (len(states), part.shape[1])) for part in parts])
        drift, gain = self._game.plant.fields(states)
        rate = drift + push(gain, inputs)
        return rate if np.ndim(x) == 2 else rate[0]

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
            self.states = tuple(keys.states)
            self.controls = tuple(keys.controls)
            self.disturbances = tuple(keys.disturbances)
            _check_names(keys)
            self._read_constants()
            self._read_region()
            probes = equilibrium.probe_states(self._frame.region, self._frame.rest)
            self._read_cost(probes)
            self._known_game: Game | None = None
            self._known_plant = self._read_plant(probes)
            if keys.data is None or learned is not None:
                self._known_game = self._make_game(self._known_plant, probes)

    def _read_constants(self) -> None:
        """Sets gamma, and the scope in which expressions of the states are read."""
        keys = self._keys
        scope: dict[str, sympy.Expr | float] = {}
        for name, text in keys.parameters.items():
            with at(f"parameters.{name}"):
                scope[name] = constant(text, scope)
        with at("gamma"):
            if keys.gamma is None and self.disturbances:
                raise InputError("a plant with disturbances needs gamma. Give a number, or .inf.")
            self.gamma = math.inf if keys.gamma is None else constant(keys.gamma, scope, True)
            if not (1e-100 < self.gamma < 1e100 or self.gamma == math.inf):
                raise InputError(
                    f"must be positive, not {self.gamma:g}. Use .inf for no adversary."
                )
            if math.isfinite(self.gamma) and not self.disturbances:
                raise InputError(
                    "there is nothing to attenuate. Add 'disturbances', or drop gamma."
                )
        declared = {*self.states, *self.controls, *self.disturbances}
        if keys.gamma is not None:
            scope = {name: self.gamma for name in ("gamma", "γ") if name not in declared} | scope
        self._scope = scope | dict(zip(self.states, variables("x", len(self.states)), strict=True))

    def _read_region(self) -> None:
        keys = self._keys
        with at("region"):
            region = self._box(keys.region, self.states, infinite=False)
        rest = np.r_[np.zeros(len(self.states)), np.full(len(self.controls), np.nan)]
        for name, text in keys.equilibrium.items():
            with at("equilibrium"):
                index = position(name, self.states + self.controls)
            with at(f"equilibrium.{name}"):
                rest[index] = constant(text, self._scope)
        rest, self._given_trim = np.split(rest, [len(self.states)])
        for name, x, (low, high) in zip(self.states, rest, region, strict=True):
            if not low <= x <= high:
                raise InputError(
                    f"region: {name} spans [{low:g}, {high:g}], which leaves out its equilibrium "
                    f"{x:g}. Widen the region, or set 'equilibrium'."
                )
        self._frame = Frame(rest, region)
        with at("limits"):
            self._limits = self._box(keys.limits or {}, self.controls, infinite=True)

    def _box(self, given: Any, names: Sequence[str], infinite: bool) -> Array:
        box = np.tile([-np.inf, np.inf], (len(names), 1))
        pairs = given if isinstance(given, dict) else dict.fromkeys(names, given)
        for name, pair in pairs.items():
            index = position(name, names)
            with at(name):
                low, high = box[index] = [constant(end, self._scope, infinite) for end in pair]
                if not low < high:
                    raise InputError(f"[{low:g}, {high:g}] is empty. Put the lower end first.")
        if not infinite and not np.isfinite(box).all():
            missing = names[int(np.argmin(np.isfinite(box[:, 0])))]
            raise InputError(f"the state '{missing}' has no range. Give it [low, high].")
        return box

    def _read_cost(self, probes: Array) -> None:
        keys = self._keys
        with at("cost.state"):
            self._state_cost = weights.state_cost(
                keys.cost.state, self._scope, self.states, self._frame.rest, probes
            )
        with at("cost.control"):
            self._control_weight = weights.control_weight(
                keys.cost.control, self._scope, len(self.controls)
            )
        with at("exact_value"):
            given = keys.exact_value
            self._exact_value = None if given is None else parse(given, self._scope)
            if given is not None:
                finite = np.isfinite(on_rows((self._exact_value,), len(self.states))(probes)[:, 0])
                if not finite.all():
                    where = point_text(self.states, probes[finite.argmin()])
                    raise InputError(f"not finite at {where}. Mend it, or leave it out.")

    def _read_plant(self, probes: Array) -> Plant:
        """The plant as far as it is known, which for logs not yet learned is a part of it."""
        if self._function is not None:
            with at("dynamics"):
                counts = len(self.controls), len(self.disturbances)
                return FunctionPlant(self._function, *counts, probes)
        inputs = self.controls + self.disturbances
        scope = self._scope | dict(zip(inputs, variables("a", len(inputs)), strict=True))
        rates: dict[int, sympy.Expr] = {}
        for equations in (self._keys.dynamics, self._learned["dynamics"] if self._learned else {}):
            for name, text in equations.items():
                with at("dynamics"):
                    index = position(name, self.states)
                with at(f"dynamics.{name}"):
                    rates[index] = rates.get(index, 0) + parse(text, scope)
        for index, name in enumerate(self.states):
            if index not in rates and self._keys.data is None:
                raise InputError(
                    f"dynamics: the state '{name}' has no equation. Add one, or learn the plant "
                    "from 'data'."
                )
        ordered = [rates.get(index, sympy.S.Zero) for index in range(len(self.states))]
        plant = EquationPlant(ordered, self.states, inputs)
        plant.refuse_poles(probes)
        return plant

    def _make_game(self, plant: Plant, probes: Array) -> Game:
        equilibrium.check_finite(plant, self.states, probes)
        trim = equilibrium.trim(plant, self.states, probes, self._given_trim)
        for name, u, (low, high) in zip(self.controls, trim, self._limits, strict=True):
            if not low <= u <= high:
                raise InputError(
                    f"limits: {name} must be {u:g} to hold the equilibrium, which is outside "
                    f"[{low:g}, {high:g}]. Widen the limits, or move the equilibrium."
                )
        game = Game(
            self._frame,
            plant,
            trim,
            self._state_cost,
            self._control_weight,
            self.gamma,
            self._limits,
        )
        smooth = np.isfinite(game.linearisation.A).all(axis=1)
        if not smooth.all():
            raise InputError(
                f"dynamics.{self.states[smooth.argmin()]}: has no finite slope at the "
                "equilibrium. Smooth it there, or move the equilibrium."
            )
        return game


def as_rows(given: ArrayLike, names: Sequence[str], what: str) -> Array:
    """One point or rows of points, as (rows, len(names))."""
    try:
        points = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, in the order {', '.join(names)}.") from None
    if points.ndim > 2 or np.atleast_1d(points).shape[-1] != len(names):
        raise InputError(
            f"{what} has the shape {points.shape}. Give ({len(names)},) or (rows, {len(names)}), "
            f"in the order {', '.join(names)}."
        )
    return np.atleast_2d(points)


def position(name: str, names: Sequence[str]) -> int:
    spelled = [spelling(known) for known in names]
    if spelling(str(name)) not in spelled:
        raise InputError(f"unknown name '{name}'. {suggest(str(name), names)}")
    return spelled.index(spelling(name))


def _check_names(keys: ProblemKeys) -> None:
    seen: dict[str, str] = {}
    for key in ("states", "controls", "disturbances", "parameters"):
        names = getattr(keys, key)
        if key != "parameters":
            caps.refuse_past(caps.VARIABLES, len(names), f"{key}: the count", "Reduce the model.")
        for name in names:
            if not (spelling(name).isidentifier() and spelling(name).replace("_", "a").isalnum()):
                raise InputError(
                    f"{key}: '{name}' cannot be a name. Use letters, digits and _, and start "
                    "with a letter."
                    + " If it looks garbled, save the file as UTF-8."
                    * (not name.isascii())
                )
            if spelling(name) in seen:
                raise InputError(
                    f"{key}: '{name}' is already declared under '{seen[spelling(name)]}'. "
                    "Rename one of the two."
                )
            seen[spelling(name)] = key
