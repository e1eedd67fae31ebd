"""The user's names: which are allowed, how they are looked up, and arrays ordered by them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpi.errors import InputError, suggest
from kpi.numerics.arrays import Array
from kpi.problem.language.syntax import spelling
from kpi.problem.schema import Declared, ProblemKeys

_MOST_SHOWN = 16  # entries of a point


def as_rows(given: ArrayLike, names: Sequence[str], what: str) -> Array:
    """One point or rows of points, as (rows, len(names))."""
    try:
        points = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, in the order {', '.join(names)}.") from None
    if points.ndim > 2 or np.atleast_1d(points).shape[-1] != len(names):
        raise InputError(
            f"{what} has the shape {points.shape}. Give ({len(names)},) or (rows, {len(names)}), "
            f"in the order {', '.join(names)}."
        )
    return np.atleast_2d(points)


def position(name: str, names: Sequence[str]) -> int:
    spelled = [spelling(known) for known in names]
    if spelling(str(name)) not in spelled:
        raise InputError(f"unknown name '{name}'. {suggest(str(name), names)}")
    return spelled.index(spelling(name))


def positions(name: str, *groups: Declared) -> list[int]:
    """Of a variable or of a vector's entries, among these groups in a row."""
    known: dict[str, list[int]] = {}
    first = 0
    for group in groups:
        known |= {entry: [first + k] for k, entry in enumerate(group)}
        known |= {vector: [first + k for k in own] for vector, own in group.vectors.items()}
        first += len(group)
    return known.get(name) or [*known.values()][position(name, [*known])]


def by_name(given: Mapping[str, Any], *groups: Declared) -> list[tuple[str, list[int], Any]]:
    """Whole vectors come first, so that an entry that is named too overrides its vector."""
    named = [(name, positions(name, *groups), value) for name, value in given.items()]
    return sorted(named, key=lambda item: -len(item[1]))


def check_names(keys: ProblemKeys) -> None:
    seen: dict[str, str] = {}
    for key in ("states", "controls", "disturbances", "parameters", "definitions"):
        names = getattr(keys, key)
        for name in (*getattr(names, "vectors", ()), *names):
            if not (spelling(name).isidentifier() and spelling(name).replace("_", "a").isalnum()):
                garbled = "" if name.isascii() else " If it looks garbled, save the file as UTF-8."
                raise InputError(
                    f"{key}: '{name}' cannot be a name. Use letters, digits and _, and start "
                    f"with a letter.{garbled}"
                )
            if spelling(name) in seen:
                raise InputError(
                    f"{key}: '{name}' is already declared under '{seen[spelling(name)]}'. "
                    "Rename one of the two."
                )
            seen[spelling(name)] = key


def point_text(names: Sequence[str], point: Array) -> str:
    parts = [f"{name} = {x + 0.0:.6g}" for name, x in zip(names, point, strict=True)]
    return ", ".join(parts if len(parts) <= _MOST_SHOWN else [*parts[:4], "...", parts[-1]])
