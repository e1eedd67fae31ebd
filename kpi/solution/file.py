"""`solution.json`: its layout, and reading it without trusting it."""

import json
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Discriminator, Field, FiniteFloat, Tag

from kpi.bases import from_record, setting_of
from kpi.bases.base import Basis, DenseBasis
from kpi.bases.listed import Listed
from kpi.errors import InputError, at
from kpi.problem.model import Model
from kpi.problem.schema import Keys
from kpi.solution.files import write_text
from kpi.solvers.settings import Settings, resolve

FORMAT = 2  # which adds to format 1, and changes nothing of it
_DEVIATION = re.compile(r"\(([^ ()]+) [-+] [0-9.e+-]+\)")  # in a term's name, as (x - 0.5)
# An error for each entry of a long list of junk would take gigabytes, so the first ends the check.
_Numbers = Annotated[list[FiniteFloat], Field(fail_fast=True)]
# By name and in the user's units, or for a grid in its order.
Coefficients = Annotated[
    Annotated[dict[str, FiniteFloat], Tag("named")] | Annotated[_Numbers, Tag("listed")],
    Discriminator(lambda value: "listed" if isinstance(value, list) else "named"),
]


class Step(Keys):
    change: FiniteFloat
    residual: FiniteFloat
    coefficients: _Numbers  # in the order of the basis; none for a grid


class Result(Keys):
    coefficients: Coefficients
    history: Annotated[list[Step], Field(min_length=1, fail_fast=True)]
    settings: dict[str, Any]
    notes: Annotated[list[str], Field(fail_fast=True)]
    attempts: Annotated[list[dict[str, Any]], Field(fail_fast=True)]


class _File(Result):
    format: Literal[1, 2]
    status: Literal["converged"]
    problem: dict[str, Any]
    equilibrium: dict[str, FiniteFloat]
    learned: dict[str, Any] | None = None
    basis: dict[str, Any]


def write(path: Path, problem: Model, basis: Basis, result: Result) -> None:
    write_text(path, as_text(problem, basis, result))


def as_text(problem: Model, basis: Basis, result: Result) -> str:
    if problem.coded:
        raise InputError(
            "a plant or cost given as a Python function cannot be saved, because a solution file "
            "holds no code. Write it as equations, or solve again where you need the controller."
        )
    content = {
        "format": FORMAT,
        "status": "converged",
        "problem": problem.definition(),
        "equilibrium": problem.equilibrium,
        "learned": problem.learned,
        "basis": basis.record(),
    } | result.model_dump()
    # One line a key, and one a coefficient: indenting the long arrays would double the size.
    lines = [
        f'"{key}": '
        + json.dumps(
            value,
            ensure_ascii=False,
            allow_nan=False,
            indent=1 if key in ("problem", "coefficients") and isinstance(value, dict) else None,
        )
        for key, value in content.items()
    ]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read(path: Path) -> tuple[Model, Basis, Result]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"is damaged or is not JSON ({error}). Restore it, or solve again."
        ) from None
    return from_content(content)


def from_content(content: Any) -> tuple[Model, Basis, Result]:
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int:
        raise InputError("is not a solution file: it has no 'format' number. Check the path.")
    if "metrics" in content:
        raise InputError(
            "holds a run's metrics, not its solution. Use the solution.json beside it."
        )
    if version > FORMAT:
        raise InputError(
            f"has format {version}, and this kpi reads formats up to {FORMAT}. Upgrade kpi."
        )
    try:
        return _unpack(_File.checked(content))
    except InputError as error:
        raise InputError(f"is damaged. Restore it, or solve again. {error}") from None


def _unpack(file: _File) -> tuple[Model, Basis, Result]:
    if file.learned is not None:
        from kpi.logs.record import LearnedKeys

        with at("learned"):
            LearnedKeys.checked(file.learned)
    with at("problem"):
        problem = Model(file.problem, learned=file.learned)
        rest = problem.equilibrium
    if rest.keys() != file.equilibrium.keys() or not np.allclose(
        [*rest.values()], [file.equilibrium[name] for name in rest], rtol=1e-6, atol=1e-9
    ):
        raise InputError("equilibrium: it is not that of the stored problem.")
    with at("settings"):  # They need not suit today's solvers. The verdict runs only the start.
        resolve(problem, {"initial_control": Settings.checked(file.settings).initial_control})
    with at("basis"):
        setting = setting_of(file.basis)
    resolve(problem, {"basis": setting})
    basis = from_record(problem, file.basis)
    kept = basis.size if isinstance(basis, DenseBasis) else 0
    if any(len(step.coefficients) != kept for step in file.history):
        raise InputError("history: a step does not have one coefficient for each term.")
    stored = {key: getattr(file, key) for key in Result.model_fields}
    if isinstance(file.coefficients, dict) and not isinstance(basis, Listed):
        stored["coefficients"] = _as_named_here(file.coefficients, basis)
    return problem, basis, Result(**stored)


def _as_named_here(coefficients: dict[str, float], basis: Basis) -> dict[str, float]:
    """A name holds every digit of the equilibrium, and one that is solved for has round-off."""
    here = {_DEVIATION.sub(r"\1", term): term for term in basis.terms()}
    return {here.get(_DEVIATION.sub(r"\1", term), term): c for term, c in coefficients.items()}
