"""`Model`: a user's keys, checked and turned into a plant, a cost and a region."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpi.errors import InputError, at
from kpi.numerics.arrays import Array
from kpi.numerics.frame import Frame
from kpi.numerics.game import Game
from kpi.problem import boxes
from kpi.problem.cost import read_cost, read_exact_value
from kpi.problem.dynamics import checks
from kpi.problem.dynamics.conserved import drawn_to, sphere_note, unit_spheres
from kpi.problem.dynamics.equilibrium import solve_rest
from kpi.problem.dynamics.rates import read_plant
from kpi.problem.dynamics.rest_points import RestPoints
from kpi.problem.names import check_names
from kpi.problem.probes import probe_inputs, probe_states
from kpi.problem.schema import CostKeys, ProblemKeys, plain
from kpi.problem.scope import read_constants, read_scopes, with_files_read
from kpi.rig.keys import RIG_KEYS, read_rig


class Model:
    """What stands behind a `kpi.Problem`, and what the rest of the library is passed."""

    def __init__(
        self,
        given: Mapping[str, Any],
        source: Path | None = None,
        function: Callable[..., ArrayLike] | None = None,
        learned: dict[str, Any] | None = None,
        folder: Path | None = None,
    ) -> None:
        """Paths are relative to ``folder``, which is by default that of the source."""
        self.source, self.function, self.learned = source, function, learned
        self.labels: dict[str, str] = {}  # python-control's, where they are no names
        self.folder = folder or (source.parent if source else Path()).absolute()
        with at(source), np.errstate(all="ignore"):
            keys = self.keys = with_files_read(ProblemKeys.checked(given), self.folder)
            if function is not None and keys.data is not None:
                raise InputError(
                    "data: a plant given as a function cannot be learned. Leave it out."
                )
            check_names(keys)
            self.states, self.controls = tuple(keys.states), tuple(keys.controls)
            self.disturbances = tuple(keys.disturbances)
            self.vectors = keys.states.vectors
            self.gamma, constants = read_constants(keys)
            self.scope, self.scope_with_inputs = read_scopes(keys, constants)
            self._read_boxes()
            probes = self._read_plant()
            controls = self._probe_inputs(len(probes))[:, : len(self.controls)]
            controls[0] = self._trim
            cost = read_cost(keys, self.scope_with_inputs, probes, controls)
            self.running_cost, self.separable = cost.running, cost.separable
            self.state_cost, self.control_weight = cost.state, cost.control_weight
            self.cross_weight = cost.cross_weight
            place = "cost" if self.cost_is_joint else "cost.state"
            checks.check_periodic(
                cost.running, [place], self.frame.angles, self.states, probes, controls
            )
            self.rig = read_rig(keys, self.scope, probes, learned, function is not None)
            self.exact_value = read_exact_value(keys, self.scope, probes)
            self.known_game: Game | None = None
            if keys.data is None or learned is not None:
                self.known_game = Game(
                    self.frame,
                    self.solved_plant,
                    self._trim,
                    self.state_cost,
                    self.control_weight,
                    self.gamma,
                    self.limits,
                    None if self.separable else self.running_cost,
                    self.state_limits,
                )
                checks.check_game(keys, self.known_game)

    def _read_boxes(self) -> None:
        """The limits, the starts, and a frame about the set point as far as that is given."""
        keys, scope, n = self.keys, self.scope, len(self.states)
        with at("limits"):
            limits = boxes.read_box(keys.limits or {}, [keys.controls, keys.states], scope, True)
        self.limits, self.state_limits = np.split(limits, [len(self.controls)])
        with at("starts"):
            self.starts = None if keys.starts is None else boxes.read_starts(keys.starts, scope, n)
        self._set_point = boxes.read_set_point(keys, scope)
        if keys.data and self.learned is None and self.cost_is_joint:
            # The cost is zero at one trim, which a learned trim would only come near.
            self._set_point[n:] = np.nan_to_num(self._set_point[n:])
        self.given_trim, rest = self._set_point[n:], np.nan_to_num(self._set_point[:n])
        self.boxed = keys.region is not None
        if self.boxed:
            with at("region"):
                region = boxes.read_box(keys.region, [keys.states], scope, infinite=False)
            boxes.check_in_region(self.states, self._set_point[:n], region, bool(keys.data))
        elif self.starts is None:
            raise InputError("region: this key is missing. Add it, or give 'starts'.")
        else:
            region = boxes.box_around(self.starts, rest, keys.states)
        self.frame = Frame(np.clip(rest, *region.T), region, boxes.read_angles(keys))

    def _read_plant(self) -> Array:
        """The plant, and where it rests. Returns the states at which to check the cost."""
        keys, n, probes = self.keys, len(self.states), self._probe_states()
        inputs = self._probe_inputs(len(probes))
        plant = self.known_plant = read_plant(
            keys, self.scope_with_inputs, (probes, inputs), self.function, self.learned
        )
        self._trim = np.nan_to_num(self.given_trim)
        self.notes: list[str] = []
        if keys.data is None or self.learned is not None:
            if plant.affine.all():
                checks.check_finite(plant, self.states, probes, inputs[0])
            bounds = np.vstack([self.frame.region, self.limits])
            search = RestPoints(plant.rate, probes, bounds, self.frame.angles)
            names = self.states + self.controls
            point, self.notes = solve_rest(plant, names, self._set_point, search, not keys.data)
            rest, self._trim = np.split(point, [n])
            self.frame = replace(self.frame, rest=rest)
            if not self.boxed and self.starts is not None:
                region = boxes.box_around(self.starts, rest, keys.states)
                self.frame = replace(self.frame, region=region)
            self.known_plant, probes = plant.about(self._trim), self._probe_states()
            resting = np.r_[self._trim, np.zeros(len(self.disturbances))]
            checks.check_finite(plant, self.states, probes, resting)
            places = [f"dynamics.{name}" for name in self.states]
            checks.check_periodic(
                plant.rate, places, self.frame.angles, self.states, probes, inputs
            )
            checks.refuse_jumps(plant, names, probes, resting)
            if self.function is None:
                checks.refuse_poles(plant, names + self.disturbances, probes, inputs)
        self.solved_plant, where = self.known_plant, (self.frame, self.limits)
        if keys.data is None and (spheres := unit_spheres(plant, *where)):
            self.solved_plant = drawn_to(spheres, plant, *where).about(self._trim)
            self.notes += [sphere_note(own, self.states) for own in spheres]
        boxes.check_state_limits(keys, self.frame, self.state_limits)
        return probes

    def _probe_states(self) -> Array:
        return probe_states(self.frame.region, self.frame.rest, None if self.boxed else self.starts)

    def _probe_inputs(self, count: int) -> Array:
        return probe_inputs(self._input_limits, count)

    @property
    def _input_limits(self) -> Array:
        return np.vstack([self.limits, np.tile([-np.inf, np.inf], (len(self.disturbances), 1))])

    @property
    def cost_is_joint(self) -> bool:
        """Whether the cost was given as one expression or function, and not as q and R."""
        return not isinstance(self.keys.cost, CostKeys)

    @property
    def coded(self) -> bool:
        """Whether the plant or the cost was given as a Python function."""
        cost = self.keys.cost
        return self.function is not None or callable(getattr(cost, "state", cost))

    @property
    def game(self) -> Game:
        if self.known_game is None:
            raise InputError(
                "the plant is not learned yet. Use kpi.solve(problem).problem, which holds it."
            )
        return self.known_game

    @property
    def equilibrium(self) -> dict[str, float]:
        values = [*self.frame.rest.tolist(), *self.game.trim.tolist()]
        return dict(zip(self.states + self.controls, values, strict=True))

    @property
    def region(self) -> dict[str, tuple[float, float]]:
        pairs = zip(self.states, self.frame.region.tolist(), strict=True)
        return {name: (low, high) for name, (low, high) in pairs}

    def definition(self) -> dict[str, Any]:
        """The keys as given, with the numbers of array files, in types that JSON can hold."""
        return plain(self.keys.model_dump(exclude_unset=True))

    def brief_definition(self) -> dict[str, Any]:
        """The same to label a run: each parameter's value, and a digest in place of an array."""
        keys = self.definition()
        keys["parameters"] = {name: _label(self.scope[name]) for name in self.keys.parameters}
        return keys if self.starts is None else keys | {"starts": _label(self.starts)}

    def replace(self, **keys: Any) -> "Model":
        function = None if "dynamics" in keys else self.function
        same_plant = keys.keys() <= {"gamma", "cost", "limits", "exact_value", *RIG_KEYS}
        learned = self.learned if same_plant else None
        model = Model(self.definition() | keys, self.source, function, learned, self.folder)
        model.labels = self.labels
        return model

    def with_learned(self, learned: dict[str, Any]) -> "Model":
        """The problem with the equations in ``learned["dynamics"]`` added to the known ones."""
        return Model(self.definition(), self.source, None, learned, self.folder)

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.definition(), self.source, self.function, self.learned, self.folder
        return Model, given, {"labels": self.labels}


def _label(value: Array | float) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    shape = "x".join(map(str, value.shape))
    return f"array {shape} {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
