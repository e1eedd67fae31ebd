"""A solution written out for a person to read."""

import textwrap
from collections.abc import Iterable

import numpy as np
import sympy

from kpi.arrays import Array
from kpi.basis import Basis, Listed, Polynomials, Radial, deviation_names
from kpi.problem import Problem
from kpi.problem.expressions import exact, variables
from kpi.problem.formulas import as_text, derivative
from kpi.problem.plant import EquationPlant
from kpi.solution_file import Result

_MOST_TERMS = 24


def describe(problem: Problem, basis: Basis, v: Array, result: Result) -> str:
    settings, game = result.settings, problem._game
    record = basis.record()
    kind = " and ".join(f"{key} {record[key]}" for key in ("degree", "rbf") if key in record)
    lines = [
        f"converged in {len(result.history)} iteration(s); basis: {kind or 'listed'}, {basis.size} terms; "
        f"{settings.get('generator')} generator; samples from the {settings.get('sampling')}"
    ]
    if problem._learned is not None:
        lines += _learned(problem)
    shown = _shown_terms(problem, basis, v)
    terms = [*basis.terms()]
    if isinstance(basis, Listed):
        terms = [f"({t})" if e.is_Add else t for t, e in zip(terms, basis.expressions, strict=True)]
    numbers = [result.coefficients[term] for term in basis.terms()]
    parts = [(numbers[index], terms[index]) for index in shown[:_MOST_TERMS]]
    if isinstance(basis, Listed):
        parts.append((-float(basis.at_rest[shown] @ v[shown]), ""))
    complete = len(shown) <= _MOST_TERMS and not isinstance(basis, Radial)
    more = "" if len(shown) <= _MOST_TERMS else f" + ... ({len(shown) - _MOST_TERMS} more terms)"
    lines.append(f"V = {_sum(parts)}{more}")
    laws = _laws(problem, basis, v, shown if complete else None)
    for index, (name, law) in enumerate(zip(problem.controls + problem.disturbances, laws, strict=False)):
        if index < game.m and np.isfinite(problem._limits[index]).any():
            law += ", held within [{:g}, {:g}]".format(*problem._limits[index])
        lines.append(f"{name} = {law}" + "  (worst case)" * (index >= game.m))
    lines += [f"Note: {note}" for note in result.notes]
    return "\n".join(wrap(line) for line in lines)


def wrap(line: str) -> str:
    return textwrap.fill(
        line, 100, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


def _learned(problem: Problem) -> list[str]:
    from kpi.logs.record import describe as describe_fit

    plant, names = problem._game.plant, _names(problem)
    assert isinstance(plant, EquationPlant) and problem._learned is not None
    rates = zip(problem.states, plant.rates, strict=True)
    equations = [f"  {state}' = {as_text(rate, names, 6)}" for state, rate in rates]
    return ["Plant learned from logs:", *equations, *describe_fit(problem._learned)]


def _names(problem: Problem) -> dict[sympy.Symbol, str]:
    inputs, n = problem.controls + problem.disturbances, len(problem.states)
    symbols = variables("x", n) + variables("a", len(inputs)) + variables("d", n)
    return dict(zip(symbols, [*problem.states, *inputs, *deviation_names(problem)], strict=True))


def _shown_terms(problem: Problem, basis: Basis, v: Array) -> list[int]:
    """The terms that add more than round-off to V on the region."""
    box = problem._frame.box
    z = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (50, len(box)))
    sizes = np.abs(basis.values(z) * v).max(axis=0)
    return np.flatnonzero(sizes > 1e-9 * sizes.max()).tolist()


def _sum(parts: Iterable[tuple[float, str]]) -> str:
    text = ""
    for number, term in parts:
        if number:
            size = f"{abs(number):.6g}"
            text += f" {'-' if number < 0 else '+'} "
            text += term if size == "1" and term else f"{size}*{term}".rstrip("*")
    return text.removeprefix(" + ") if text[:2] != " -" else f"-{text[3:]}" if text else "0"


def _laws(problem: Problem, basis: Basis, v: Array, terms: list[int] | None) -> list[str]:
    """Each input as a formula: in the states if V is short, and else in the gradient of V."""
    game, names, n = problem._game, _names(problem), len(problem.states)
    if not isinstance(game.plant, EquationPlant):
        controls = [f"-(R^-1 g(x)' dV/dx)[{j}]/2" for j in range(game.m)]
        trimmed = [f"{u:.6g} {law}" if u else law for u, law in zip(game.trim, controls, strict=True)]
        return trimmed + [f"(h(x)' dV/dx)[{j}]/(2*gamma^2)" for j in range(game.p)]
    if terms is None:
        slope: Iterable[sympy.Expr] = variables("s", n)
        names |= {s: f"dV/d{name}" for s, name in zip(slope, problem.states, strict=True)}
    elif isinstance(basis, Polynomials):
        d = variables("d", n)
        # Where the equilibrium is zero, x and its deviation are one symbol, and products merge.
        d = tuple(a if rest else b for a, b, rest in zip(d, variables("x", n), game.frame.rest, strict=True))
        scaled = [symbol / scale for symbol, scale in zip(d, game.frame.scale, strict=True)]
        value = sympy.Add(*(v[k] * sympy.Mul(*(scaled[i] for i in basis.factors[k])) for k in terms))
        slope = [value.diff(symbol) for symbol in d]
    else:
        assert isinstance(basis, Listed)
        value = sympy.Add(*(v[k] * basis.expressions[k] for k in terms))
        slope = [derivative(value, symbol) for symbol in variables("x", n)]
    gain = sympy.Matrix(game.plant.gain)[:, : game.m + game.p]
    laws = sympy.Matrix(-np.linalg.inv(game.weight) / 2) * (gain.T * sympy.Matrix([*slope]))
    trim = [*game.trim, *[0.0] * game.p]
    return [as_text(_tidy(law + u), names, 6) for law, u in zip(laws, trim, strict=True)]


def _tidy(law: sympy.Expr) -> sympy.Expr:
    """With the numbers rounded as they will be shown, so that a factor of one disappears."""
    return law.xreplace({x: exact(float(f"{float(x):.6g}")) for x in law.atoms(sympy.Float)})
