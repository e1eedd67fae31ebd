"""`Model`: a user's keys, checked and turned into a plant, a cost and a region."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpi.errors import InputError, at
from kpi.numerics.game import Game
from kpi.problem import equilibrium, parts
from kpi.problem.angles import check_periodic
from kpi.problem.names import check_names
from kpi.problem.schema import ProblemKeys, plain
from kpi.problem.weights import control_weight, state_cost


class Model:
    """What stands behind a `kpi.Problem`, and what the rest of the library is passed."""

    def __init__(
        self,
        given: Mapping[str, Any],
        source: Path | None = None,
        function: Callable[..., ArrayLike] | None = None,
        learned: dict[str, Any] | None = None,
    ) -> None:
        self.source, self.function, self.learned = source, function, learned
        self.labels: dict[str, str] = {}  # python-control's, where they are no names
        self.folder = (source.parent if source else Path()).absolute()
        with at(source), np.errstate(all="ignore"):
            keys = self.keys = ProblemKeys.checked(given)
            check_names(keys)
            self.states, self.controls = tuple(keys.states), tuple(keys.controls)
            self.disturbances = tuple(keys.disturbances)
            self.gamma, scope = parts.read_constants(keys)
            self.scope = scope
            self.frame, self.given_trim = parts.read_frame(keys, scope)
            probes = equilibrium.probe_states(self.frame.region, self.frame.rest)
            with at("limits"):
                self.limits = parts.read_box(keys.limits or {}, keys.controls, scope, infinite=True)
            with at("cost.state"):
                self.state_cost = state_cost(
                    keys.cost.state, scope, keys.states, self.frame.rest, probes
                )
            turning = self.frame.angles, self.states, probes
            check_periodic(self.state_cost.function, ["cost.state"], *turning)
            with at("cost.control"):
                self.control_weight = control_weight(keys.cost.control, scope, len(keys.controls))
            self.exact_value = parts.read_exact_value(keys, scope, probes)
            plant = self.known_plant = parts.read_plant(keys, scope, probes, function, learned)
            self.known_game: Game | None = None
            if keys.data is None or learned is not None:
                equilibrium.check_finite(plant, keys.states, probes)
                inputs = np.random.default_rng(0).random((len(probes), plant.rate.inputs[1].size))
                places = [f"dynamics.{name}" for name in self.states]
                check_periodic(plant.rate, places, *turning, inputs)
                trim = equilibrium.trim(plant, keys.states, probes, self.given_trim)
                weights = self.state_cost, self.control_weight
                self.known_game = Game(self.frame, plant, trim, *weights, self.gamma, self.limits)
                parts.check_game(keys, self.known_game)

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
        """The keys as given, in types that JSON can hold."""
        return plain(self.keys.model_dump(exclude_unset=True))

    def replace(self, **keys: Any) -> "Model":
        function = None if "dynamics" in keys else self.function
        same_plant = keys.keys() <= {"gamma", "cost", "limits", "exact_value"}
        learned = self.learned if same_plant else None
        model = Model(self.definition() | keys, self.source, function, learned)
        model.labels = self.labels
        return model

    def with_learned(self, learned: dict[str, Any]) -> "Model":
        """The problem with the equations in ``learned["dynamics"]`` added to the known ones."""
        return Model(self.definition(), self.source, None, learned)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.definition(), self.source, self.function, self.learned)
