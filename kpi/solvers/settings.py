"""Method settings: what the user gave, and what the first four stages take from that."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from kpi.bases import KINDS, basis_size, checked_setting, kind_of
from kpi.bases.base import DenseBasis
from kpi.bases.directions import usual_directions
from kpi.errors import InputError, at
from kpi.numerics.stepping import MANY
from kpi.problem import caps
from kpi.problem.language.expressions import constant, parse
from kpi.problem.model import Model
from kpi.problem.schema import Formula, Keys, formula, formulas_as_text, whole_number
from kpi.solvers.grid.layout import grid_first, grid_obstacle, usual_nodes


def _pole(value: Any) -> float | str:
    try:
        pole = complex(str(value).replace(" ", "").replace("i", "j").replace("−", "-"))
    except ValueError:
        pole = complex(constant(formula(value), {}))
    if not cmath.isfinite(pole):
        raise ValueError(f"the pole {value!r} is not finite")
    return str(pole).strip("()") if pole.imag else pole.real


def _initial_control(value: Any) -> Any:
    if not isinstance(value, dict):
        return formulas_as_text(value if isinstance(value, list) else [value])
    if set(value) != {"poles"} or not isinstance(value["poles"], list):
        raise ValueError("expected a list of expressions or {poles: [...]}")
    return {"poles": [_pole(pole) for pole in value["poles"]]}


Count = Annotated[int, PlainValidator(lambda value: whole_number(value, "it", 1))]
Seed = Annotated[int, PlainValidator(lambda value: whole_number(value, "it", 0))]


_OF_A_FIT = "samples", "sampling", "scheme", "initial_control"
_FITTED = "expressions", "rbf", "degree"
# For each solver: the kinds of basis that it can use, and the settings that it cannot honour.
_SOLVERS = {
    "series": (("degree", "tamed"), (*_OF_A_FIT, "max_iterations")),
    "grid": (("grid",), _OF_A_FIT),
    "optima": (("directions",), _OF_A_FIT),
    "trajectories": (_FITTED, ()),
    "projection": (_FITTED, ()),
}


class Settings(Keys):
    """The method as the user gave it. None leaves the choice to the solver."""

    solver: Literal["series", "grid", "optima", "trajectories", "projection"] | None = None
    basis: Annotated[Any, PlainValidator(checked_setting)] = None
    generator: Literal["exact", "difference", "logarithm"] = "exact"
    time_step: Formula = None
    samples: Count | None = None
    seed: Seed = 0
    sampling: Literal["region", "trajectories"] | None = None
    scheme: Literal["nested", "simultaneous"] | None = None
    initial_control: Annotated[Any, PlainValidator(_initial_control)] = None
    tolerance: Formula = None
    max_iterations: Count | None = None

    @property
    def describe_a_fit(self) -> bool:
        """Whether any is given that only a least-squares fit can honour."""
        return any(
            getattr(self, key) is not None for key in (*_OF_A_FIT, "basis", "max_iterations")
        )

    @property
    def on_region(self) -> bool:
        """Whether they ask for the paper's iteration on the region alone, with no simulation."""
        return self.sampling == "region" or (self.generator != "exact" and self.sampling is None)


@dataclass(frozen=True)
class Method:
    settings: Settings
    basis: Any  # what the first four stages are run for
    samples: int


def resolve(problem: Model, given: Mapping[str, Any]) -> Method:
    """Check settings against a problem, and choose the basis and samples of the first fit."""
    settings = Settings.checked(given)
    numbers = {}
    for key in ("time_step", "tolerance"):
        if getattr(settings, key) is not None:
            with at(key):
                numbers[key] = constant(getattr(settings, key), problem.scope)
                if numbers[key] <= 0:
                    raise InputError(f"must be positive, not {numbers[key]:g}.")
    settings = settings.model_copy(update=numbers)
    if settings.generator != "exact" and settings.time_step is None:
        raise InputError(
            f"time_step: the generator '{settings.generator}' needs one. Give a time that is "
            "short beside the closed loop's fastest motion."
        )
    caps.refuse_past(caps.ITERATIONS, settings.max_iterations or 0, "max_iterations", "Lower it.")
    if settings.initial_control is not None:
        with at("initial_control"):
            _check_initial_control(problem, settings.initial_control)
    settings = settings.model_copy(update={"solver": _solver(problem, settings)})
    return with_basis(problem, settings, _staged_basis(problem, settings))


def _solver(problem: Model, settings: Settings) -> str | None:
    """The one that the settings name or imply. Those that it cannot honour are refused."""
    kind = settings.basis and next(key for key in KINDS if KINDS[key] is kind_of(settings.basis))
    nested = settings.scheme == "nested" and problem.gamma < math.inf
    paper = settings.on_region or settings.generator != "exact" or nested
    owner = next((name for name, (kinds, _) in _SOLVERS.items() if kind in kinds), None)
    solver = (
        settings.solver
        or (owner if kind not in _FITTED else None)
        or ("projection" if paper else None)
    )
    if solver is None:
        return None
    refuse_unsuited(problem, solver)
    kinds, refused = _SOLVERS[solver]
    mend = "Leave it out, or choose another solver."
    if kind and kind not in kinds:
        raise InputError(f"basis: the solver '{solver}' needs one of {', '.join(kinds)}. {mend}")
    for key in refused:
        if getattr(settings, key) is not None:
            raise InputError(f"{key}: the solver '{solver}' has no use for it. {mend}")
    if paper and solver != "projection":
        key = "sampling" if settings.sampling == "region" else "scheme" if nested else "generator"
        raise InputError(
            f"{key}: '{getattr(settings, key)}' is for the solver 'projection'. {mend}"
        )
    return solver


def refuse_unsuited(problem: Model, solver: str | None) -> None:
    """Raise if the solver cannot take this problem. A plant with logs shows that once learned."""
    game = problem.known_game
    if solver == "grid" and (reason := grid_obstacle(problem)):
        raise InputError(f"solver: there can be no grid, since {reason}. Choose another solver.")
    if solver == "series" and game and game.foreign:
        raise InputError(
            "solver: there can be no series, since a Python function that cannot be traced has no "
            "derivatives to expand. Write it with NumPy or as equations, or choose another solver."
        )
    if solver == "projection" and game and not game.plain:
        raise InputError(
            "the paper's projection needs inputs that enter affinely, a cost q + u'Ru and no "
            "state limits. Leave out solver, generator, 'sampling: region' and 'scheme: nested'."
        )


def _staged_basis(problem: Model, settings: Settings) -> Any:
    """The grid wherever it may be needed, because runs that differ in gamma can share it."""
    game = problem.known_game
    if settings.basis is not None:
        basis_size(problem, settings.basis)
    default = settings.solver is None and not settings.describe_a_fit
    if game and (settings.solver == "optima" or (default and game.n > MANY and not game.foreign)):
        return settings.basis or {"directions": usual_directions(game.n)}
    if game and (settings.solver == "grid" or (default and grid_first(problem))):
        return settings.basis or {"grid": usual_nodes(game.n)}
    return (
        settings.basis
        if settings.basis and settings.solver not in ("grid", "optima", "series")
        else {"degree": 2}
    )


def with_basis(problem: Model, settings: Settings, basis: Any) -> Method:
    terms = basis_size(problem, basis)
    if not issubclass(kind_of(basis), DenseBasis):
        return Method(settings, basis, terms)
    samples = settings.samples or min(200 + 6 * terms, max(4096, 2 * terms))
    if samples < terms:
        raise InputError(
            f"samples: {samples} samples cannot fit {terms} terms. Draw at least {terms}, and "
            f"better {3 * terms}, or use a smaller basis."
        )
    what = "samples: the number of samples times terms"
    caps.refuse_past(caps.LIFTED_VALUES, samples * max(terms, 20), what, "Draw fewer samples.")
    return Method(settings, basis, samples)


def _check_initial_control(problem: Model, given: Any) -> None:
    if isinstance(given, list):
        if len(given) != len(problem.controls):
            raise InputError(
                f"{len(given)} expression(s) for {len(problem.controls)} control(s). Give one "
                f"for each of {', '.join(problem.controls)}."
            )
        for text in given:
            parse(text, problem.scope)
        return
    poles = [complex(pole) for pole in given["poles"]]
    if len(poles) != len(problem.states):
        raise InputError(f"{len(poles)} poles for {len(problem.states)} states. Give one a state.")
    if any(poles.count(pole) != poles.count(pole.conjugate()) for pole in poles):
        raise InputError("a complex pole has no partner. Give both, as in [-1+2j, -1-2j].")
