"""A solution written out for a person to read."""

import re
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
import sympy

from kpi.bases.base import Basis, DenseBasis
from kpi.bases.listed import Listed
from kpi.bases.polynomial import Polynomials, deviation_names
from kpi.numerics.arrays import Array
from kpi.numerics.derivatives import gradient
from kpi.numerics.loop import Loop
from kpi.problem.language.formulas import as_text, on_rows
from kpi.problem.language.symbols import exact, from_graph, variables, written_length
from kpi.problem.model import Model
from kpi.solution.file import Result

_MOST_TERMS = 24
_LONGEST_GAIN = 40  # operands of an entry of the gain that a law is written out with


def describe(problem: Model, basis: Basis, v: Array, result: Result) -> str:
    game, lines = problem.game, [_heading(basis, result)]
    if problem.learned is not None:
        lines += _learned(problem)
    shown = _visible_terms(problem, basis, v, result.history[-1].residual)
    short = len(shown) <= _MOST_TERMS and not basis.summary()
    taken = "V" in (*problem.states, *problem.controls, *problem.disturbances)
    lines.append(f"{'The value function ' * taken}V = {_value(basis, v, shown)}")
    laws = _laws(problem, basis, v, shown if short else None)
    nearest = game.coupled and _in_closed_form(problem)
    for name, law, limits in zip(problem.controls, laws, problem.limits, strict=False):
        held = ", held within [{:g}, {:g}]".format(*limits) * bool(np.isfinite(limits).any())
        lines.append(f"{name} = {law}{'  (before the limits)' if nearest else held}")
    if nearest:
        lines.append(
            "R is not diagonal, so do not clip these: the controller applies the nearest controls "
            "within the limits, as measured by R. `control` and the exported code do that."
        )
    if game.guard:
        lines.append("Near a limit on a state, the controller departs from this to keep the limit.")
    if angles := [problem.states[index] for index in game.frame.angles][:_MOST_TERMS]:
        lines.append(f"Wrapped to within half a turn of the equilibrium: {', '.join(angles)}.")
    worst = zip(problem.disturbances, laws[game.m :], strict=False)
    lines += [f"{name} = {law}  (worst case)" for name, law in worst]
    if not (short and _writable(problem)):
        lines += _near_rest(problem, Loop(game, basis.slope(v)))
    if sample_time := problem.rig.sample_time:
        lines.append(
            "That is the continuous law. On the rig, run solution.controller() or the exported "
            f"code, which are designed for its sample time of {sample_time:g}."
        )
    lines = [*map(rounded, lines)]
    return "\n".join(map(wrap, lines + [f"Note: {note}" for note in result.notes]))


def _heading(basis: Basis, result: Result) -> str:
    settings, steps = result.settings, len(result.history)
    named = basis.record() | (settings["basis"] if isinstance(settings.get("basis"), dict) else {})
    kind = " and ".join(f"{key} {named[key]}" for key in basis.KEYS) or "listed"
    parts = [f"converged in {steps} iteration{'s' * (steps > 1)} on {basis.size} terms ({kind})"]
    if solver := settings.get("solver"):  # format 1 names none
        parts.append(f"by the {solver} solver")
    if solver in (None, "projection"):
        parts.append(f"with the {settings.get('generator')} generator")
        parts.append(f"sampling the {settings.get('sampling')}")
    return ", ".join(parts)


def rounded(text: str) -> str:
    """A term's name holds every digit of the equilibrium, which is too many to read."""
    return re.sub(r"\d+\.\d{8,}(e-?\d+)?", lambda number: f"{float(number[0]):.6g}", text)


def wrap(line: str) -> str:
    return textwrap.fill(
        line, 100, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


def _learned(problem: Model) -> list[str]:
    from kpi.logs.record import describe as describe_fit

    plant, names = problem.known_plant, _names(problem)
    assert problem.learned is not None
    rates = zip(problem.states, plant.rates, strict=True)
    equations = [f"  {state}' = {as_text(rate, names, 6)}" for state, rate in rates]
    return ["Plant learned from logs:", *equations, *describe_fit(problem.learned)]


def _names(problem: Model) -> dict[sympy.Symbol, str]:
    """Of the states x, the inputs a, the deviations d and the gradient s."""
    inputs, n = problem.controls + problem.disturbances, len(problem.states)
    symbols = (
        variables("x", n) + variables("a", len(inputs)) + variables("d", n) + variables("s", n)
    )
    slopes = [f"dV/d{name}" for name in problem.states]
    return dict(
        zip(symbols, [*problem.states, *inputs, *deviation_names(problem), *slopes], strict=True)
    )


def _visible_terms(problem: Model, basis: Basis, v: Array, residual: float) -> list[int]:
    """The terms that add more to V on the region than the noise of the fit."""
    if basis.summary() or not isinstance(basis, DenseBasis):
        return []
    box = problem.frame.box
    z = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (50, len(box)))
    sizes = np.abs(basis.values(z) * v).max(axis=0)
    return np.flatnonzero(sizes > np.clip(10 * residual, 1e-9, 1e-6) * sizes.max()).tolist()


def _value(basis: Basis, v: Array, shown: list[int]) -> str:
    if summary := basis.summary():
        return summary
    factors = basis.terms()
    terms, numbers = [*factors], v * [*factors.values()]
    if isinstance(basis, Listed):
        terms = [f"({t})" if e.is_Add else t for t, e in zip(terms, basis.expressions, strict=True)]
    if len(shown) > _MOST_TERMS:
        first = shown[: _MOST_TERMS // 2]
        return f"{_sum((numbers[k], terms[k]) for k in first)} + ..."
    offset = -basis.at_rest[shown] @ v[shown] if isinstance(basis, Listed) else 0.0
    return _sum([*((numbers[k], terms[k]) for k in shown), (offset, "")])


def _sum(parts: Iterable[tuple[float, str]]) -> str:
    text = ""
    for number, term in parts:
        if number:
            size = f"{abs(number):.6g}"
            text += " - " if number < 0 else " + "
            text += term if size == "1" and term else f"{size}*{term}".rstrip("*")
    return re.sub("^ - ", "-", text.removeprefix(" + ")) or "0"


def _in_closed_form(problem: Model) -> bool:
    return problem.separable and bool(problem.known_plant.affine.all())


def _writable(problem: Model) -> bool:
    """Whether the laws are formulas short enough to read."""
    short = written_length(problem.known_plant.gain) <= _LONGEST_GAIN
    return short and len(problem.states) <= _MOST_TERMS and _in_closed_form(problem)


def _laws(problem: Model, basis: Basis, v: Array, terms: list[int] | None) -> list[str]:
    """Each input as a formula: in the states if V is short, and else in the gradient of V."""
    game, plant = problem.game, problem.known_plant
    if not _in_closed_form(problem):
        best = "the value that {} the running cost plus dV/dx f(x, {})"
        inputs = "u, w" if game.p else "u"
        return [best.format("minimises", inputs)] * game.m + [
            best.format("maximises", inputs)
        ] * game.p
    if not _writable(problem):
        pulls = [f"(R^-1 g(x)' dV/dx)[{j}]/2" for j in range(game.m)]
        controls = [_sum([(u, ""), (-1, pull)]) for u, pull in zip(game.trim, pulls, strict=True)]
        return controls + [f"(h(x)' dV/dx)[{j}]/(2*gamma^2)" for j in range(game.p)]
    slope = variables("s", game.n) if terms is None else _gradient(problem, basis, v, terms)
    gain = sympy.Matrix(len(plant.affine), game.n, plant.written(plant.gain)).T[
        :, : game.m + game.p
    ]
    laws = sympy.Matrix(-np.linalg.inv(game.weight) / 2) * (gain.T * sympy.Matrix([*slope]))
    trim = [*game.trim, *[0.0] * game.p]
    return [as_text(_tidy(law + u), _names(problem), 6) for law, u in zip(laws, trim, strict=True)]


def _gradient(problem: Model, basis: Basis, v: Array, terms: list[int]) -> Sequence[sympy.Expr]:
    frame, x = problem.frame, variables("x", len(problem.states))
    if isinstance(basis, Listed):
        value = sympy.Add(*(v[k] * basis.expressions[k] for k in terms))
        function = on_rows((value,), len(x))
        return from_graph(gradient(*function.outputs, *function.inputs), {function.inputs[0]: x})
    assert isinstance(basis, Polynomials)
    # Where the equilibrium is zero, x and its deviation are one symbol, so that products merge.
    d = [a if rest else b for a, b, rest in zip(variables("d", len(x)), x, frame.rest, strict=True)]
    z = [symbol / scale for symbol, scale in zip(d, frame.scale, strict=True)]
    value = sympy.Add(*(v[k] * sympy.Mul(*(z[i] for i in basis.factors[k])) for k in terms))
    return [value.diff(symbol) for symbol in d]


def _tidy(law: sympy.Expr) -> sympy.Expr:
    """With the numbers rounded as they will be shown, so that a factor of one disappears."""
    return law.xreplace({x: exact(float(f"{float(x):.6g}")) for x in law.atoms(sympy.Float)})


def _near_rest(problem: Model, loop: Loop) -> list[str]:
    game, names = problem.game, deviation_names(problem)
    gains = loop.control_gains * (
        np.abs(loop.control_gains) > 1e-7 * np.abs(loop.control_gains).max()
    )
    rows = zip(problem.controls, game.trim, gains / game.frame.scale, strict=True)
    if game.n > _MOST_TERMS:  # a row of so many gains tells a reader nothing
        return []
    laws = [(name, _sum([(u, ""), *zip(row, names, strict=True)])) for name, u, row in rows]
    return [f"Near the equilibrium, {name} = {law}" for name, law in laws if law != "0"]
