"""From the key `dynamics`, a function or learned equations to a `Plant`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from kpi.errors import InputError, at
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, constant, join, total
from kpi.problem.dynamics.equations import Probes, solved_rates
from kpi.problem.dynamics.plant import Plant
from kpi.problem.language.expressions import Scope, graph
from kpi.problem.language.symbols import INPUTS, STATES, leaf
from kpi.problem.names import by_name
from kpi.problem.python.functions import as_graph
from kpi.problem.schema import Declared, ProblemKeys


def read_plant(
    keys: ProblemKeys,
    scope: Scope,
    probes: tuple[Array, Array],
    function: Callable[..., Any] | None,
    learned: dict[str, Any] | None,
) -> Plant:
    """The plant as far as it is known, which for logs not yet learned is a part of it."""
    n, m = len(keys.states), len(keys.controls)
    if function is not None:
        parts = 1 + bool(keys.disturbances)
        with at("dynamics"):
            return Plant(as_graph(lambda x, a: function(x, *(a[:m], a[m:])[:parts]), n, *probes))
    variables = leaf(STATES, n), leaf(INPUTS, m + len(keys.disturbances))
    if isinstance(keys.dynamics, list):
        where = Probes(variables, *probes, keys.states)
        rates = solved_rates(keys.dynamics, scope, keys.states.vectors, where, bool(keys.data))
    else:
        rates = dict(_named_rates(keys.dynamics, keys.states, scope))
    missing = sorted({*range(n)}.difference(*rates))
    if missing and keys.data is None:
        raise InputError(
            f"dynamics: the state '{keys.states[missing[0]]}' has no equation. Add one, or learn "
            "the plant from 'data'."
        )
    sets = [rates, dict(_named_rates(learned["dynamics"] if learned else {}, keys.states, scope))]
    return Plant(Function(variables, total([_in_a_row(rates, n) for rates in sets])))


def _named_rates(
    given: Mapping[str, Any], states: Declared, scope: Scope
) -> Iterator[tuple[tuple[int, ...], Node]]:
    with at("dynamics"):
        named = by_name(given, states)
    done: set[int] = set()
    for name, own, text in named:
        with at(f"dynamics.{name}"):
            if done.intersection(own):
                raise InputError("this state has a rate already. Give each state one.")
            done.update(own)
            rate = graph(text, scope, len(own))
        yield tuple(own), rate


def _in_a_row(rates: Mapping[tuple[int, ...], Node], count: int) -> Node:
    zeros = {(index,): constant(0) for index in {*range(count)}.difference(*rates)}
    return join(rate for _, rate in sorted({**rates, **zeros}.items(), key=lambda item: item[0]))
