"""Families of functions in which the value is written. A new one is a file, and a line in KINDS."""

from collections.abc import Mapping
from typing import Any

from kpi.bases.base import Basis
from kpi.bases.directions import Directions
from kpi.bases.grid import Grid
from kpi.bases.listed import Listed
from kpi.bases.polynomial import Polynomials
from kpi.bases.radial import Radial
from kpi.bases.tamed import Tamed
from kpi.errors import InputError, at, suggest
from kpi.problem.model import Model
from kpi.problem.schema import formulas_as_text, whole_number

# A setting or a record is of the first kind whose key it holds.
KINDS: dict[str, type[Basis]] = {
    "expressions": Listed,
    "directions": Directions,
    "grid": Grid,
    "tamed": Tamed,
    "rbf": Radial,
    "degree": Polynomials,
}


def kind_of(setting: Any) -> type[Basis]:
    if isinstance(setting, list):
        return Listed
    for key in KINDS:
        if key in setting:
            return KINDS[key]
    raise InputError(f"it needs one of the keys {', '.join(KINDS)}.")


def checked_setting(value: Any) -> Any:
    if isinstance(value, list) and value:
        return formulas_as_text(value)
    known = {key: None for kind in reversed(KINDS.values()) for key in kind.KEYS}
    if not (isinstance(value, dict) and value):
        forms = ", ".join(f"{{{key}: n}}" for key in known)
        raise ValueError(f"expected {forms} or a list of expressions")
    for key in value.keys() - known.keys():
        raise ValueError(f"unknown key '{key}'. {suggest(str(key), known)}")
    least = kind_of(value).KEYS
    for key in value.keys() - least.keys():
        raise ValueError(f"'{key}' does not go with '{[*least][-1]}'. Give one of the two")
    return {key: whole_number(value[key], key, least[key]) for key in least if key in value}


def basis_size(problem: Model, setting: Any) -> int:
    with at("basis"):
        return kind_of(setting).size_for(problem, setting)


def setting_of(record: Mapping[str, Any]) -> Any:
    return record.get("expressions") or {key: record.get(key) for key in kind_of(record).KEYS}


def from_record(problem: Model, record: Mapping[str, Any]) -> Any:
    with at("basis"):
        return kind_of(record).from_record(problem, record)
