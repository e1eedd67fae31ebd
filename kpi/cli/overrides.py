"""Dotted keys, as `kpi solve --set` and a sweep give them, put in their places."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from kpi.errors import InputError, suggest
from kpi.problem.schema import ProblemKeys
from kpi.solvers.settings import Settings

Keys = dict[str, Any]


def override(
    values: Mapping[str, Any], problem: Keys, method: Keys, evaluation: Keys
) -> tuple[Keys, Keys, Keys]:
    """Copies of the problem's keys, the method and the evaluation, with the values set."""
    problem, method = deepcopy(problem), deepcopy(method)
    others = {"evaluation": dict(evaluation)}
    homes = dict.fromkeys(ProblemKeys.model_fields, problem)
    homes |= dict.fromkeys(Settings.model_fields, method) | {"evaluation": others}
    for dotted, value in values.items():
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
                    f"'{dotted}' cannot be set, because '{parent}' holds no keys. Set "
                    f"'{parent}' whole, or write it with keys."
                )
        # A misspelt name would be a new one that nothing uses, and would change nothing.
        if parents in (["parameters"], ["definitions"]) and last not in holder:
            kind = parents[0].removesuffix("s")
            raise InputError(f"the problem has no {kind} '{last}'. {suggest(last, holder)}")
        holder[last] = deepcopy(value)
    return problem, method, others["evaluation"]
