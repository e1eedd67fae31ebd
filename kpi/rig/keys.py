"""`Rig`: the keys `sample_time`, `delay`, `outputs`, `noise` and `uncertainty`, checked."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpi.errors import InputError, at
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, join
from kpi.numerics.structure import digest
from kpi.problem import caps
from kpi.problem.language.expressions import Scope, constant, graph
from kpi.problem.language.symbols import STATES, leaf
from kpi.problem.language.syntax import spelling, words_in
from kpi.problem.names import point_text, position
from kpi.problem.schema import ProblemKeys, plain

RIG_KEYS = "sample_time", "delay", "outputs", "noise", "uncertainty"
_ROUNDING = 1e-6  # of a sample: a delay this near a whole number of samples is that number


@dataclass(frozen=True, eq=False)
class Rig:
    sample_time: float  # zero for a controller that acts continuously
    delay: float
    outputs: tuple[str, ...]
    measure: Function  # the outputs, from the states; both in the user's units
    noise: Array  # each output's standard deviation
    observed: bool  # whether the state has to be estimated
    uncertainty: dict[str, tuple[float, float]]
    form: object  # what all this is made from; equal rigs have equal reprs

    def require_sample_time(self) -> None:
        if self.sample_time or not (self.delay or self.observed):
            return
        key = "delay" if self.delay else "noise" if self.noise.any() else "outputs"
        raise InputError(
            f"{key}: this needs 'sample_time', since the controller then has a memory that it "
            "updates once a sample. Say how often it runs."
        )


def in_samples(delay: float, sample_time: float) -> tuple[int, float]:
    """A delay as whole samples and a fraction of one."""
    samples = delay / sample_time if delay else 0.0
    whole = math.floor(samples + _ROUNDING)
    return whole, samples - whole if samples - whole > _ROUNDING else 0.0


def read_rig(
    keys: ProblemKeys,
    scope: Scope,
    probes: Array,
    learned: Mapping[str, Any] | None,
    function: bool,
) -> Rig:
    """Where the file is silent, what was learned from the logs stands in."""
    given = {key: getattr(keys, key) for key in RIG_KEYS if getattr(keys, key) is not None}
    found = dict((learned or {}).get("rig") or {})
    if "outputs" in given:
        found.pop("noise", None)
    given = found | given
    with at("sample_time"):
        sample_time = constant(given.get("sample_time", 0.0), scope)
        if "sample_time" in given and not 1e-100 < sample_time < 1e100:
            raise InputError(
                f"must be positive, not {sample_time:g}. Leave it out for a controller that acts "
                "continuously."
            )
    with at("delay"):
        delay = _not_negative(given.get("delay", 0.0), scope)
        caps.refuse_past(
            caps.INPUTS_ON_THEIR_WAY,
            len(keys.controls) * delay / (sample_time or math.inf),
            "the number of inputs on their way (controls times delay over sample_time)",
            "Check the unit of both, or sample less often.",
        )
    x = leaf(STATES, len(keys.states))
    outputs, groups, measure = tuple(keys.states), dict(keys.states.vectors), Function([x], x)
    if "outputs" in given:
        outputs, groups, y = _read_outputs(given["outputs"], scope)
        measure = Function([x], y)
        _check_outputs(outputs, measure(probes), keys, probes)
    noise = _read_noise(given.get("noise", {}), outputs, groups, scope)
    whole_state = "outputs" not in given or np.array_equal(measure(probes), probes)
    if given.get("uncertainty") and function:
        raise InputError(
            "uncertainty: a plant given as a function does not read 'parameters', so they cannot "
            "be varied. Write it as equations."
        )
    ranges = _read_ranges(given.get("uncertainty", {}), keys, scope)
    # The ranges act through the equations as written, and not through their values alone.
    written = plain(keys.model_dump(exclude={"data", "exact_value"})) if ranges else None
    form = sample_time, delay, outputs, digest(measure), noise.tolist(), ranges, written
    observed = bool(noise.any()) or not whole_state
    rig = Rig(sample_time, delay, outputs, measure, noise, observed, ranges, form)
    if keys.data is None:  # logs may yet give one
        rig.require_sample_time()
    return rig


def _not_negative(text: str | float, scope: Scope) -> float:
    value = constant(text, scope)
    if value < 0:
        raise InputError(f"must be zero or more, not {value:g}.")
    return value


def _read_outputs(given: Any, scope: Scope) -> tuple[tuple[str, ...], dict[str, range], Node]:
    """Their names, the places of the vectors among them, and their values."""
    names: list[str] = []
    groups, parts = {}, []
    for name, text in (given if isinstance(given, dict) else {n: n for n in given}).items():
        with at(f"outputs.{name}"):
            parts.append(graph(text, scope, None))
        if (size := parts[-1].size) > 1:
            groups[name] = range(len(names), len(names) + size)
        names += [f"{name}{k + 1}" for k in range(size)] if size > 1 else [name]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"outputs: '{twice[0]}' is there twice. Give each sensor its own name.")
    return tuple(names), groups, join(parts)


def _check_outputs(names: tuple[str, ...], values: Array, keys: ProblemKeys, probes: Array) -> None:
    caps.refuse_past(caps.VARIABLES, len(names), "outputs: the count", "Measure fewer.")
    for name, column in zip(names, values.T, strict=True):
        if not np.isfinite(column).all():
            where = point_text(keys.states, probes[np.isfinite(column).argmin()])
            raise InputError(f"outputs.{name}: not finite at {where}. Mend it, or leave it out.")
        if not np.ptp(column):
            raise InputError(f"outputs.{name}: does not change with the states. Leave it out.")


def _read_noise(
    given: Any, outputs: tuple[str, ...], groups: Mapping[str, Any], scope: Scope
) -> Array:
    noise = np.zeros(len(outputs))
    places = {name: index for index, name in enumerate(outputs)} | dict(groups)
    for name, text in (given if isinstance(given, dict) else dict.fromkeys(outputs, given)).items():
        with at("noise"):
            index = [*places.values()][position(name, [*places])]
        with at(f"noise.{name}"):
            noise[np.array(index)] = _not_negative(text, scope)
    return noise


def _read_ranges(given: Any, keys: ProblemKeys, scope: Scope) -> dict[str, tuple[float, float]]:
    if not isinstance(given, dict):
        raise InputError("uncertainty: name each parameter, as in {mass: [0.8, 1.2]}.")
    ranges, names = {}, list(keys.parameters)
    for written, pair in given.items():
        with at("uncertainty"):
            if not names:
                raise InputError(f"'{written}' is no parameter. Declare it under 'parameters'.")
            name = names[position(written, names)]
        with at(f"uncertainty.{name}"):
            if not isinstance(scope[name], float):
                raise InputError("an array has no range. Multiply it by a parameter that has one.")
            low, high = ranges[name] = constant(pair[0], scope), constant(pair[1], scope)
            if not low <= high:
                raise InputError(f"[{low:g}, {high:g}] is empty. Put the lower end first.")
            if not low <= scope[name] <= high:
                raise InputError(
                    f"[{low:g}, {high:g}] leaves out {scope[name]:g}, the value for which the "
                    "controller is designed. Give the parameter's own values, and not factors."
                )
            if spelling(name) not in _names_varied(keys):
                raise InputError(
                    "the plant and the rig do not use this parameter, so its range would test "
                    "nothing. Put it in 'dynamics', or take it out."
                    + " What is learned from logs does not vary with it."
                    * bool(keys.data)
                )
    return ranges


def _names_varied(keys: ProblemKeys) -> set[str]:
    """The names in the keys that the verdict reads anew for each value of a parameter."""
    unread = {"data", "exact_value", "uncertainty", "region", "starts", "gamma"}
    texts = keys.model_dump(exclude=unread if keys.disturbances else unread | {"cost"})
    named = texts.pop("parameters") | texts.pop("definitions")
    named = {spelling(name): value for name, value in named.items()}
    found, left = set[str](), [texts]
    while left:
        item = left.pop()
        if isinstance(item, str):
            new = words_in(item) - found
            found |= new
            left += [named[name] for name in new & named.keys()]
        elif isinstance(item, dict | list | tuple):
            left += item.values() if isinstance(item, dict) else item
    return found
