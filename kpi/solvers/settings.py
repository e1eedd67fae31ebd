"""Method settings: what the user gave, and what the first four stages take from that."""

import cmath
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from kpi.bases import basis_size, checked_setting
from kpi.errors import InputError, at
from kpi.problem import caps
from kpi.problem.expressions import constant, parse
from kpi.problem.model import Model
from kpi.problem.schema import Formula, Keys, formula, formulas_as_text, whole_number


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


class Settings(Keys):
    """The method as the user gave it. None leaves the choice to the solver."""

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


@dataclass(frozen=True)
class Method:
    settings: Settings
    basis: Any  # of one fit: the user's, or else a rung of the ladder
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
    return with_basis(problem, settings, settings.basis or {"degree": 2})


def with_basis(problem: Model, settings: Settings, basis: Any) -> Method:
    terms = basis_size(problem, basis)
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
