"""A config file to its runs, each checked as the library would check it."""

import math
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from kpi.errors import InputError, at, suggest
from kpi.problem import caps
from kpi.problem.model import Model
from kpi.problem.schema import Keys, ProblemKeys
from kpi.problem.yaml_file import read_yaml
from kpi.solvers.settings import Method, Settings, resolve
from kpi.verdict.settings import EvaluationSettings
from workflow.scripts.jobs import digest, normal
from workflow.scripts.names import label, run_names


def _values(values: Any) -> list[Any]:
    if not isinstance(values, list) or not values:
        raise ValueError("expected a list of the values to try, such as [1, 2]")
    seen = set()
    for value in values:
        if digest(value) in seen:
            raise ValueError(f"{label(value)} is listed twice. Keep one")
        seen.add(digest(value))
    return normal(values)


class ExperimentKeys(Keys):
    problem: str
    method: dict[str, Any] = {}
    evaluation: dict[str, Any] = {}
    sweep: dict[str, Annotated[list[Any], BeforeValidator(_values)]] = {}


class ConfigKeys(Keys):
    figures: bool = True
    experiments: Annotated[dict[str, ExperimentKeys], Field(min_length=1)]


@dataclass(frozen=True)
class Run:
    experiment: str
    name: str
    swept: dict[str, Any]
    problem: Model
    method: Method
    evaluation: dict[str, Any]


def read_config(path: Path, overrides: Mapping[str, Any]) -> ConfigKeys:
    keys = read_yaml(path)
    with at(path):
        config = ConfigKeys.checked(keys | dict(overrides))
        sizes = [math.prod(map(len, block.sweep.values())) for block in config.experiments.values()]
        mend = "Sweep fewer values, or split the experiments among several config files."
        caps.refuse_past(caps.SWEEP_RUNS, sum(sizes), "the number of runs", mend)
    return config


def expand(config: ConfigKeys, path: Path) -> Iterator[Run]:
    """Every combination of every experiment's swept values."""
    points = [
        (experiment, dict(zip(sorted(block.sweep), values, strict=True)))
        for experiment, block in config.experiments.items()
        for values in product(*(block.sweep[key] for key in sorted(block.sweep)))
    ]
    files: dict[Path, dict[str, Any]] = {}
    problems: dict[str, Model] = {}
    for (experiment, swept), name in zip(points, run_names(points), strict=True):
        block = config.experiments[experiment]
        source = path.parent / block.problem
        place = f"{path}: experiments.{experiment}"
        if source not in files:
            with at(f"{place}.problem"):
                files[source] = read_yaml(source)
        with at(f"{place}.sweep"):
            keys, method, evaluation = _apply(swept, files[source], block)
        shown = ", ".join(f"{key} = {label(value)}" for key, value in swept.items())
        with at(f"{place}, with {shown}" if swept else place):
            identity = repr((source, keys))
            if identity not in problems:
                problems[identity] = Model(keys, source=source)
            with at("method"):
                resolved = resolve(problems[identity], method)
            with at("evaluation"):
                evaluation = EvaluationSettings.checked(evaluation).model_dump()
        yield Run(experiment, name, swept, problems[identity], resolved, evaluation)


def _apply(
    swept: Mapping[str, Any], problem: dict[str, Any], block: ExperimentKeys
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The problem's keys, the method and the evaluation settings, with the swept values set."""
    problem, method = deepcopy(problem), deepcopy(block.method)
    others = {"evaluation": dict(block.evaluation)}
    homes = dict.fromkeys(ProblemKeys.model_fields, problem)
    homes |= dict.fromkeys(Settings.model_fields, method) | {"evaluation": others}
    for dotted, value in swept.items():
        *parents, last = parts = dotted.split(".")
        if parts[0] not in homes:
            near = parts[-1] if parts[0] in ("method", "problem") else parts[0]
            raise InputError(f"'{dotted}' is no problem or method key. {suggest(near, homes)}")
        holder = homes[parts[0]]
        for parent in parents:
            if holder.get(parent) is None:
                holder[parent] = {}
            holder = holder[parent]
            if not isinstance(holder, dict):
                raise InputError(
                    f"'{dotted}' cannot be set, because '{parent}' holds no keys. Sweep "
                    f"'{parent}' whole, or write it with keys."
                )
        # A misspelt parameter would be a new one that nothing uses, and every run the same.
        if parents == ["parameters"] and last not in holder:
            raise InputError(f"the problem has no parameter '{last}'. {suggest(last, holder)}")
        holder[last] = deepcopy(value)
    return problem, method, others["evaluation"]
