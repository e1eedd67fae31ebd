"""A config file to its runs, each named, and checked as the library would check it."""

import math
import os
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from kpi.cli.overrides import override
from kpi.errors import InputError, at
from kpi.problem import caps
from kpi.problem.files.yaml_file import read_yaml
from kpi.problem.model import Model
from kpi.problem.schema import Keys
from kpi.solvers.settings import Method, resolve
from kpi.verdict.settings import EvaluationSettings
from workflow.scripts.planning.plan import DEFAULT_CONFIG, digest, label, normal

_LONGEST = 120  # bytes in a run's name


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
    prove: bool | None = None
    sweep: dict[str, Annotated[list[Any], BeforeValidator(_values)]] = {}


class ConfigKeys(Keys):
    figures: bool = True
    prove: bool = False
    experiments: Annotated[dict[str, ExperimentKeys], Field(min_length=1)]


@dataclass(frozen=True)
class Run:
    experiment: str
    name: str
    swept: dict[str, Any]
    problem: Model
    method: Method
    evaluation: dict[str, Any]
    config: ConfigKeys
    prove: bool


def choose_config(files: list[Path], given: Mapping[str, Any]) -> tuple[Path, dict[str, Any]]:
    """The config file and the keys that override it, from --configfile and --config."""
    if "experiments" in given:
        raise InputError("--config: experiments go in a file. Name it with --config file=FILE.")
    files = [Path(os.path.relpath(file)) for file in files]
    ours = [file for file in files if _split(read_yaml(file))[0]]
    ours += [Path(os.path.relpath(str(given["file"])))] if "file" in given else []
    if len(ours) > 1:
        raise InputError("config files are not merged. Give one, with all its experiments.")
    for file in {*files} - {*ours}:
        _leave(file, read_yaml(file))
    _leave("--config", given.keys() - {"file", *ConfigKeys.model_fields})
    overrides = {key: given[key] for key in given.keys() & ConfigKeys.model_fields}
    return (ours or [DEFAULT_CONFIG])[0], overrides


def _split(keys: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Our keys, with those that look misspelt or misplaced, and the keys of a user's own rules."""
    ours = {
        key: value
        for key, value in keys.items()
        if get_close_matches(key.casefold(), ConfigKeys.model_fields, cutoff=0.8)
        or key in (*ExperimentKeys.model_fields, "states")
        or (isinstance(value, dict) and "problem" in value)
    }
    return ours, [key for key in keys if key not in ours]


def _leave(place: object, keys: Iterable[str]) -> None:
    if names := ", ".join(sorted(keys)):
        print(
            f"kpi: {place}: not read by kpi, and left to your own rules: {names}", file=sys.stderr
        )


def read_config(path: Path, overrides: Mapping[str, Any]) -> ConfigKeys:
    keys, others = _split(read_yaml(path))
    _leave(path, others)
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
            keys, method, evaluation = override(
                swept, files[source], block.method, block.evaluation
            )
        shown = ", ".join(f"{key} = {label(value)}" for key, value in swept.items())
        with at(f"{place}, with {shown}" if swept else place):
            identity = repr((source, keys))
            if identity not in problems:
                problems[identity] = Model(keys, source=source)
            with at("method"):
                resolved = resolve(problems[identity], method)
            with at("evaluation"):
                evaluation = EvaluationSettings.checked(evaluation).model_dump()
        prove = config.prove if block.prove is None else block.prove
        yield Run(experiment, name, swept, problems[identity], resolved, evaluation, config, prove)


def run_names(points: Sequence[tuple[str, Mapping[str, Any]]]) -> list[str]:
    """A distinct name for each experiment with its swept values, safe as a folder anywhere."""
    names = [_safe_name(*point) for point in points]
    # Some file systems take two names that differ only in case for the same folder.
    counts = Counter(name.casefold() for name in names)
    return [
        name if counts[name.casefold()] == 1 else f"{name}~{digest(point)[:8]}"
        for name, point in zip(names, points, strict=True)
    ]


def _safe_name(experiment: str, swept: Mapping[str, Any]) -> str:
    settings = ",".join(f"{key}={_word(value)}" for key, value in swept.items())
    wanted = unicodedata.normalize("NFC", f"{experiment}-{settings}" if swept else experiment)
    safe = re.sub(r"[^\w .,=+-]+|^\W+|[ .]+$", "_", wanted)
    safe = safe.encode()[:_LONGEST].decode(errors="ignore")
    return safe if safe and safe == wanted else f"{safe}~{digest(experiment, swept)[:8]}"


def _word(value: Any) -> str:
    if isinstance(value, dict):
        return "_".join(f"{key}_{_word(value[key])}" for key in sorted(value))
    if isinstance(value, list):
        return "_".join(map(_word, value))
    return "inf" if value == float("inf") else label(value)
