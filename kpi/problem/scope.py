"""What each name in a problem stands for: parameters, gamma, variables and definitions."""

import graphlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kpi.errors import InputError, at
from kpi.problem.files.array_files import is_file, read_array
from kpi.problem.language.expressions import Scope, array, constant, shared
from kpi.problem.language.shapes import flat
from kpi.problem.language.symbols import INPUTS, STATES, leaf, variables
from kpi.problem.language.syntax import names_in, spelling
from kpi.problem.schema import Declared, ProblemKeys


def with_files_read(keys: ProblemKeys, folder: Path) -> ProblemKeys:
    """Each array file's name replaced by its numbers, so that the keys stand alone."""
    read: dict[str, Any] = {}
    for name, given in keys.parameters.items():
        if is_file(given):
            with at(f"parameters.{name}"):
                values = read_array(folder, given, name).tolist()
            read["parameters"] = read.get("parameters", keys.parameters) | {name: values}
    if is_file(keys.starts):
        with at("starts"):
            read["starts"] = read_array(folder, keys.starts, "starts", keys.states).tolist()
    return keys.model_copy(update=read)


def read_constants(keys: ProblemKeys) -> tuple[float, dict[str, Any]]:
    """Gamma, and a scope of it and the parameters."""
    scope: dict[str, Any] = {}
    for name, given in keys.parameters.items():
        with at(f"parameters.{name}"):
            value = array(given, scope)
            scope[name] = value if np.size(value) > 1 else flat(value)
    with at("gamma"):
        if keys.gamma is None and keys.disturbances:
            raise InputError("a plant with disturbances needs gamma. Give a number, or .inf.")
        gamma = math.inf if keys.gamma is None else constant(keys.gamma, scope, True)
        if not (1e-100 < gamma < 1e100 or gamma == math.inf):
            raise InputError(f"must be positive, not {gamma:g}. Use .inf for no adversary.")
        if math.isfinite(gamma) and not keys.disturbances:
            raise InputError("there is nothing to attenuate. Add 'disturbances', or drop gamma.")
    if keys.gamma is not None:
        declared = {*keys.states, *keys.controls, *keys.disturbances, *keys.definitions}
        scope = {name: gamma for name in ("gamma", "γ") if name not in declared} | scope
    return gamma, scope


def read_scopes(keys: ProblemKeys, constants: Scope) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scope for expressions of the states, and the one that has the inputs too."""
    inputs = _variables(INPUTS, [keys.controls, keys.disturbances])
    scope = {**constants, **_variables(STATES, [keys.states]), **inputs}
    driven = {*map(spelling, inputs)}
    for name, used in _in_order_of_use(keys.definitions):
        with at(f"definitions.{name}"):
            scope[name] = shared(keys.definitions[name], scope)
        if driven.intersection(used):
            driven.add(spelling(name))
    return {name: v for name, v in scope.items() if spelling(name) not in driven}, scope


def _variables(prefix: str, groups: Sequence[Declared]) -> dict[str, Any]:
    names = [name for group in groups for name in group]
    scope: dict[str, Any] = dict(zip(names, variables(prefix, len(names)), strict=True))
    for group in groups:
        for name, own in group.vectors.items():
            first = names.index(group[own[0]])
            entries = leaf(prefix, len(names))[first : first + len(own)]
            scope[name] = entries if len(own) > 1 else scope[names[first]]
    return scope


def _in_order_of_use(definitions: dict[str, Any]) -> list[tuple[str, list[str]]]:
    """Each definition after those that it uses, with all the names that it uses."""
    spelled, used = {spelling(name): name for name in definitions}, {}
    for name, text in definitions.items():
        with at(f"definitions.{name}"):
            used[name] = names_in(text)
    needs = {name: [spelled[n] for n in names if n in spelled] for name, names in used.items()}
    try:
        return [(name, used[name]) for name in graphlib.TopologicalSorter(needs).static_order()]
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"definitions.{circle[0]}: is circular: {' uses '.join(circle)}. Write one of them "
            "without the others."
        ) from None
