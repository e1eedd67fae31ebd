"""Names of runs, which show the swept values and are safe as folders on any system."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from workflow.scripts.planning.plan import digest, label

_LONGEST = 120  # in bytes


def run_names(points: Sequence[tuple[str, Mapping[str, Any]]]) -> list[str]:
    """A distinct name for each pair of an experiment and its swept values."""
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
