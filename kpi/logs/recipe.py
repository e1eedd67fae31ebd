"""All that reading takes from a problem, so that equal recipes read equal files alike."""

import math
from dataclasses import dataclass

from kpi.errors import InputError, at, suggest
from kpi.logs import unlogged
from kpi.logs.files import data_keys
from kpi.problem.language.expressions import constant
from kpi.problem.model import Model
from kpi.problem.names import position

EPISODE, TIME = "data.episode", "data.time"  # no variable can have these names
SECONDS = {
    spelling.casefold(): seconds
    for seconds, spellings in {
        1e-9: "ns nsec nanos nanosecond nanoseconds",
        1e-6: "us µs usec micros microsecond microseconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for spelling in spellings.split()
}


@dataclass(frozen=True)
class LeftOut:
    file: str | None
    episode: str | float | None
    time: tuple[float, float]


@dataclass(frozen=True)
class Recipe:
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    columns: dict[str, str | int]  # the header or number of each variable, TIME and EPISODE
    optional: dict[str, list[str]]  # what may lack a column, and the states that it then needs
    scale: dict[str, float]
    angles: tuple[str, ...]
    time_step: float | None
    time_unit: str | None
    ramps: bool  # whether an input ramps from one of its values to the next
    leave_out: tuple[LeftOut, ...]


def recipe_of(problem: Model) -> Recipe:
    data, states = data_keys(problem), problem.states
    names = states + problem.controls + problem.disturbances
    with at("data.columns"):
        given = {names[position(name, names)]: column for name, column in data.columns.items()}
    columns = {name: given.get(name, name) for name in names}
    if data.time_step is None:
        columns = {TIME: data.time} | columns
    if data.episode is not None:
        columns[EPISODE] = data.episode
    optional: dict[str, list[str]] = {name: [] for name in problem.disturbances}
    for state, needed in unlogged.sources(problem).items():
        optional[states[state]] = [states[k] for k in sorted(needed)]
    with at("data.scale"):
        scale = {
            names[position(name, names)]: constant(text, problem.scope)
            for name, text in data.scale.items()
        }
        if 0 in scale.values():
            raise InputError("a scale of 0 would erase its column. Give the size of one count.")
    unit = None if data.time_unit is None else data.time_unit.strip().casefold()
    if unit is not None and unit not in SECONDS:
        known = suggest(unit, ["ns", "us", "ms", "s", "min", "h", "days"])
        raise InputError(f"data.time_unit: unknown unit '{data.time_unit}'. {known}")
    return Recipe(
        states,
        names[len(states) :],
        columns,
        {name: needed for name, needed in optional.items() if name not in given.keys() | scale},
        scale,
        tuple(states[k] for k in problem.frame.angles),
        _time_step(problem),
        unit,
        data.hold == "linear",
        _left_out(problem),
    )


def _time_step(problem: Model) -> float | None:
    data = data_keys(problem)
    if data.time_step is None:
        return None
    with at("data.time_step"):
        if data.time != "time":
            raise InputError("is for a log with no time column. Leave it or data.time out.")
        step = constant(data.time_step, problem.scope)
        if step <= 0:
            raise InputError(f"must be positive, not {step:g}.")
    return step


def _left_out(problem: Model) -> tuple[LeftOut, ...]:
    stretches = []
    for index, keys in enumerate(data_keys(problem).leave_out):
        with at(f"data.leave_out.{index}"):
            ends = keys.time or (-math.inf, math.inf)
            first, last = (constant(end, problem.scope, True) for end in ends)
            if first > last:
                raise InputError(f"[{first:g}, {last:g}] is empty. Put the earlier time first.")
        stretches.append(LeftOut(keys.file, keys.episode, (first, last)))
    return tuple(stretches)
