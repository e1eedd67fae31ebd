"""The candidate terms of a learned equation: functions of the states, some times an input."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
import sympy

from kpi.errors import InputError, at
from kpi.logs.files import data_keys
from kpi.numerics.arrays import Array
from kpi.problem import caps
from kpi.problem.language.expressions import parse
from kpi.problem.language.formulas import as_text, on_rows
from kpi.problem.language.symbols import INPUTS, STATES, exact, variables
from kpi.problem.model import Model

DRIFT = -1
_MOST_PROBES = 60


@dataclass(frozen=True)
class Terms:
    factors: tuple[sympy.Expr, ...]
    inputs: tuple[int, ...]  # the logged input that multiplies each factor, or DRIFT

    def __len__(self) -> int:
        return len(self.factors)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.factors + other.factors, self.inputs + other.inputs)

    def only(self, keep: Any) -> Self:
        chosen = np.flatnonzero(keep)
        return type(self)(
            tuple(self.factors[k] for k in chosen), tuple(self.inputs[k] for k in chosen)
        )

    def pairs(self) -> list[tuple[sympy.Expr, int]]:
        return [*zip(self.factors, self.inputs, strict=True)]

    def index(self, term: Self) -> int:
        return self.pairs().index(term.pairs()[0])

    def joined(self, others: Self) -> Self:
        """With those of the others that are new."""
        own = set(self.pairs())
        new = [pair for pair in dict.fromkeys(others.pairs()) if pair not in own]
        return self + type(self)(tuple(f for f, _ in new), tuple(index for _, index in new))

    def of(self, index: int) -> Any:
        """Which terms that input multiplies."""
        return np.array(self.inputs, dtype=int) == index

    def values(self, x: Array, inputs: Array) -> Array:
        values = on_rows(self.factors, x.shape[1])(x)
        for index in set(self.inputs) - {DRIFT}:
            values[:, self.of(index)] *= inputs[:, [index]]
        return values

    def texts(self, states: Sequence[str], logged: Sequence[str], digits: int | None) -> list[str]:
        """Each term as a user would write it, ready to be multiplied by a number."""
        names = dict(zip(variables(STATES, len(states)), states, strict=True))
        texts = []
        for factor, index in zip(self.factors, self.inputs, strict=True):
            text = as_text(factor, names, digits)
            text = f"({text})" if factor.is_Add or text[0] == "-" else text
            texts.append(text if index == DRIFT else f"{text}*{logged[index]}".removeprefix("1*"))
        return texts


def candidate_terms(problem: Model, inputs: int) -> Terms:
    data, n = data_keys(problem), len(problem.states)
    drift, gain = (
        math.comb(n + min(given["degree"], 10**6), n) if isinstance(given, dict) else len(given)
        for given in (data.drift_terms, data.gain_terms)
    )
    caps.refuse_past(
        caps.LEARNED_TERMS,
        drift + inputs * gain,
        "data: the number of terms in each equation",
        "Lower the degree of drift_terms or gain_terms, or list the terms.",
    )
    if not drift + gain:
        raise InputError("data: drift_terms and gain_terms are both empty. List a term in one.")
    return _combined(
        _factors(problem, "drift_terms", data.drift_terms),
        _factors(problem, "gain_terms", data.gain_terms),
        inputs,
    )


def probe_terms(problem: Model, inputs: int) -> Terms:
    """Low powers and dry friction, with which to test whether the candidates are enough."""
    n = len(problem.states)

    def powers(degrees: range, copies: int) -> list[sympy.Expr]:
        few = [d for d in degrees if copies * math.comb(n + d, n) <= _MOST_PROBES]
        mixed = monomials(problem, max(few, default=degrees[0]))
        # With many states there is room only for each state's own squares and cubes.
        own = [base**d for d in (2, 3) for base in monomials(problem, 1)[1:]]
        return [*dict.fromkeys(mixed + own[: 5 * _MOST_PROBES // copies])]

    drift = powers(range(1, 6), 1) + [sympy.sign(x) for x in variables(STATES, n)]
    return _combined(drift, powers(range(4), 2 * inputs), inputs)


def monomials(problem: Model, degree: int) -> list[sympy.Expr]:
    """In the deviations from the equilibrium, from the constant up.

    An angle's powers are the periodic functions that begin like them: sin, 1 - cos and products.
    """
    pairs = zip(variables(STATES, len(problem.states)), problem.frame.rest.tolist(), strict=True)
    deviations = [symbol - exact(rest) for symbol, rest in pairs]

    def power(state: int, order: int) -> sympy.Expr:
        d = deviations[state]
        if state in problem.frame.angles:
            return sympy.sin(d) ** (order % 2) * (1 - sympy.cos(d)) ** (order // 2)
        return d**order

    return [
        sympy.Mul(*(power(*counted) for counted in Counter(factors).items()))
        for order in range(degree + 1)
        for factors in combinations_with_replacement(range(len(deviations)), order)
    ]


def _factors(problem: Model, key: str, given: Any) -> list[sympy.Expr]:
    with at(f"data.{key}"):
        if isinstance(given, dict):
            caps.refuse_past(caps.DEGREE, given["degree"], "the degree", "Lower it.")
            return monomials(problem, given["degree"])
        inputs = variables(INPUTS, len(problem.controls + problem.disturbances))
        scope = dict(zip(problem.controls + problem.disturbances, inputs, strict=True))
        factors = [parse(text, problem.scope | scope) for text in given]
        for text, factor in zip(given, factors, strict=True):
            if factor.free_symbols.intersection(inputs):
                raise InputError(
                    f"'{text}' holds an input. Write the states alone: each of gain_terms is "
                    "multiplied by every logged input."
                )
        return factors


def _combined(drift: list[sympy.Expr], gain: list[sympy.Expr], inputs: int) -> Terms:
    owners = [DRIFT] * len(drift) + [index for index in range(inputs) for _ in gain]
    return Terms((*drift, *gain * inputs), tuple(owners))
