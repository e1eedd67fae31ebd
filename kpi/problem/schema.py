"""The keys of a problem file, and validation whose errors name the key and the mend."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
import sympy
from pydantic import BeforeValidator, Discriminator, Field, PlainSerializer, PlainValidator, Tag

from kpi.errors import InputError, suggest
from kpi.problem import caps


def plain(value: Any, depth: int = 0) -> Any:
    """Python input as the lists, dicts, numbers and text that a file would have given."""
    caps.refuse_past(caps.NESTING, depth, "the nesting", "Flatten the value.")
    if hasattr(value, "toarray"):  # a sparse matrix
        caps.refuse_large_array(math.prod(value.shape))
        value = value.toarray()
    if isinstance(value, np.ndarray | np.generic | sympy.MatrixBase):
        caps.refuse_large_array(math.prod(value.shape))
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is float else plain(item, depth + 1) for item in value]
    if isinstance(value, sympy.Expr):
        return str(value).replace("Abs(", "abs(")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def formula(value: Any) -> str | float:
    if isinstance(value, str) or (type(value) is float and math.isfinite(value)):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise ValueError(f"expected a number or an expression, not {_shown(value)}")
    # JSON has no infinity, and the expression reader knows the word.
    return float(value) if math.isfinite(value) else str(float(value))


def formulas_as_text(values: list[Any]) -> list[str]:
    return [text if isinstance(text, str) else f"{text:.17g}" for text in map(formula, values)]


def _formulas(value: Any) -> Any:
    return [*map(_formulas, value)] if isinstance(value, list) else formula(value)


def _weights(value: Any) -> Any:
    return value if callable(value) else _formulas(value)


def _dynamics(value: Any) -> Any:
    if isinstance(value, dict):
        return _each(formula, value)
    equations = _listed(value)
    if not isinstance(equations, list) or not all(isinstance(text, str) for text in equations):
        raise ValueError(
            "expected a rate for each state, as {x: v}, or a list of equations, as [x' = v], not "
            f"{_shown(value)}"
        )
    return equations or {}


class Declared(list[str]):
    """Names of variables. A vector is given as {x: 3}, and listed as x1, x2, x3."""

    def __init__(self, given: Any = ()) -> None:
        self.given = _listed(given) if given != () else []
        self.vectors: dict[str, range] = {}
        if not isinstance(self.given, list | dict):
            raise ValueError(f"expected a list of names, or {{name: size}}, not {_shown(given)}")
        for item in self.given if isinstance(self.given, list) else [self.given]:
            if not isinstance(item, str | dict):
                raise ValueError(f"expected a name, or {{name: size}}, not {_shown(item)}")
            for name, count in item.items() if isinstance(item, dict) else [(item, 1)]:
                size = whole_number(count, f"the size of '{name}'", 1)
                caps.refuse_past(caps.VARIABLES, len(self) + size, "the count", "Reduce the model.")
                if isinstance(item, dict):
                    self.vectors[str(name)] = range(len(self), len(self) + size)
                self += [item] if item is name else [f"{name}{k + 1}" for k in range(size)]


def _some(value: Any) -> Declared:
    if not (names := Declared(value)):
        raise ValueError("give at least one name")
    return names


def _pair(value: Any) -> list[Any]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"expected a pair [low, high], not {_shown(value)}")
    return [
        open_end if end is None else _formulas(end)
        for end, open_end in zip(value, ("-inf", "inf"), strict=True)
    ]


def _box(value: Any) -> Any:
    return _each(_pair, value) if isinstance(value, dict) else _pair(value)


def _each(check: Callable[[Any], Any], values: dict[Any, Any]) -> dict[str, Any]:
    checked = {}
    for name, value in values.items():
        try:
            checked[str(name)] = check(value)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return checked


def _terms(value: Any) -> Any:
    if isinstance(value, list):
        return [formula(term) for term in value]
    if isinstance(value, dict) and set(value) == {"degree"}:
        return {"degree": whole_number(value["degree"], "degree", 0)}
    raise ValueError(f"expected a list of expressions or {{degree: n}}, not {_shown(value)}")


def whole_number(value: Any, what: str, least: int) -> int:
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (number and least <= value < 2**63 and value == int(value)):
        raise ValueError(f"{what} must be a whole number of at least {least}, not {_shown(value)}")
    return int(value)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _shown(value: Any) -> str:
    return "an empty value" if value is None else repr(value)[:60]


Formula = Annotated[Any, PlainValidator(formula)]
Formulas = Annotated[Any, PlainValidator(_formulas)]  # one, a list, or a list of lists
_AS_GIVEN = PlainSerializer(lambda names: names.given)
Weights = Annotated[Any, PlainValidator(_weights)]
Box = Annotated[Any, PlainValidator(_box)]
Terms = Annotated[Any, PlainValidator(_terms)]
Names = Annotated[list[str], Field(fail_fast=True), BeforeValidator(_listed)]


class Keys(pydantic.BaseModel):
    """A block of keys, in which an unknown key is an error and an empty one is left out."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            raise ValueError(f"expected the keys {', '.join(cls.model_fields)}, not {_shown(keys)}")
        for key in keys:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return {key: value for key, value in keys.items() if value is not None}

    @classmethod
    def checked(cls, keys: Any) -> Self:
        try:
            return cls.model_validate(plain(keys))
        except pydantic.ValidationError as error:
            raise InputError("\n".join(map(_message, error.errors()[:5]))) from None


def _message(error: Any) -> str:
    place = ".".join(
        part for part in map(str, error["loc"]) if part.strip()
    )  # a union's tag is blank
    if error["type"] == "missing":
        text = "this key is missing. Add it."
    elif error["type"] == "value_error":
        text = str(error["ctx"]["error"])
    else:
        text = f"{error['msg'].replace('Input should', 'should')}, not {_shown(error['input'])}"
    text += "" if text.endswith((".", "?")) else "."
    return f"{place}: {text}" if place else text


class CostKeys(Keys):
    state: Weights
    control: Weights


def _column(value: Any) -> str | int:
    return value if isinstance(value, str) else whole_number(value, "a column's number", 1)


Column = Annotated[Any, PlainValidator(_column)]  # a header, or a number counted from 1


class LeftOutKeys(Keys):
    """A stretch of the logs. A bare pair is its time."""

    file: str | None = None
    episode: Formula = None
    time: Annotated[Any, PlainValidator(_pair)] = None


def _stretch(value: Any) -> Any:
    if value == {}:
        raise ValueError("give a file, an episode or a time")
    return value if isinstance(value, dict) else {"time": value}


_Stretch = Annotated[LeftOutKeys, BeforeValidator(_stretch)]


class DataKeys(Keys):
    files: Annotated[Names, Field(min_length=1)]
    time: Column = "time"
    time_step: Formula = None
    time_unit: str | None = None
    episode: Column = None
    columns: dict[str, Column] = {}
    scale: dict[str, Formula] = {}
    leave_out: Annotated[list[_Stretch], Field(fail_fast=True)] = []
    hold: Literal["zero", "linear"] | None = None
    drift_terms: Terms = {"degree": 3}
    gain_terms: Terms = {"degree": 1}


def _outputs(value: Any) -> dict[str, Any]:
    """A state's name stands for {name: name}."""
    outputs: dict[str, Any] = {}
    for entry in value if isinstance(value, list) else [value]:
        if not isinstance(entry, str | dict):
            raise ValueError(f"expected states, or {{name: expression}}, not {_shown(entry)}")
        for name, text in ({entry: entry} if isinstance(entry, str) else entry).items():
            if str(name) in outputs:
                raise ValueError(f"'{name}' is there twice. Give each sensor its own name")
            outputs[str(name)] = formula(text)
    if not outputs:
        raise ValueError("name at least one, or leave the key out to measure every state")
    return outputs


def _noise(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: formula(size) for name, size in value.items()}
    return formula(value)


class ProblemKeys(Keys):
    states: Annotated[Declared, PlainValidator(_some), _AS_GIVEN]
    controls: Annotated[Declared, PlainValidator(_some), _AS_GIVEN]
    disturbances: Annotated[Declared, PlainValidator(Declared), _AS_GIVEN] = Declared()
    angles: Names = []
    parameters: dict[str, Formulas] = {}
    definitions: dict[str, Formula] = {}
    dynamics: Annotated[Any, PlainValidator(_dynamics)] = {}
    data: DataKeys | None = None
    cost: Annotated[
        Annotated[CostKeys, Tag("")] | Annotated[Weights, Tag(" ")],
        Discriminator(lambda cost: " " if isinstance(cost, str) or callable(cost) else ""),
    ]
    gamma: Formula = None
    region: Box = None
    starts: Formulas = None
    equilibrium: dict[str, Formulas] = {}
    limits: Box = None
    exact_value: Formula = None
    sample_time: Formula = None
    delay: Formula = None
    outputs: Annotated[Any, PlainValidator(_outputs)] = None
    noise: Annotated[Any, PlainValidator(_noise)] = None
    uncertainty: Box = None
