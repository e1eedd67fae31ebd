"""A controller reduced to tables and formulas, which each language then writes out."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from kpi.bases.basis import Listed, Polynomials, Radial
from kpi.errors import InputError
from kpi.problem.expressions import variables
from kpi.problem.formulas import derivative
from kpi.problem.plant import EquationPlant
from kpi.solution.answer import Answer


@dataclass(frozen=True)
class Law:
    """u = TRIM + limit(REPLY g(x)' dV/dx).

    The gradient of V comes from ``slope`` for a listed basis. Otherwise it comes from the tables:
    monomial k of z = (x - REST) / SCALE is monomial PARENT[k] times z[FACTOR[k]], with monomial 0
    equal to 1, and SLOPE takes the monomials to dV/dz. A radial basis adds its own tables.
    """

    about: list[str]  # lines of plain ASCII for the head of the file
    n: int
    m: int
    tables: dict[str, NDArray[Any]]
    pull: list[sympy.Expr]  # g(x)' dV/dx, in x0, x1, ... and the gradient s0, s1, ...
    slope: list[sympy.Expr] | None


def law_of(solution: Answer) -> Law:
    problem, game, basis, v = (
        solution.problem,
        solution.problem.game,
        solution.basis,
        solution.vector,
    )
    if not isinstance(game.plant, EquationPlant):
        raise InputError(
            "a plant given as a Python function cannot be exported, because the controller needs "
            "its input gain g(x) as a formula. Write the plant as equations."
        )
    n, m = game.n, game.m
    tables: dict[str, NDArray[Any]] = {
        "TRIM": game.trim,
        "REPLY": -np.linalg.inv(game.control_weight) / 2,
    }
    if game.limited:
        tables |= {"LOW": problem.limits[:, 0], "HIGH": problem.limits[:, 1]}
    if game.coupled:
        tables["WEIGHT"] = game.control_weight
    slope = None
    if isinstance(basis, Listed):
        terms = [*zip(v.tolist(), basis.expressions, strict=True)]
        slope = [sympy.Add(*(c * derivative(e, x) for c, e in terms)) for x in variables("x", n)]
    else:
        tables |= {"REST": game.frame.rest, "SCALE": game.frame.scale}
        polynomials = basis.polynomials if isinstance(basis, Radial) else basis
        assert isinstance(polynomials, Polynomials)
        tables |= _monomial_tables(polynomials, v[: polynomials.size])
    if isinstance(basis, Radial):
        tables |= {"TRANSFORM": basis.transform, "CENTRE": basis.centres, "WIDTH": basis.widths}
        tables |= {"AT_REST": basis.at_rest, "STRENGTH": v[-len(basis.centres) :]}
    s = variables("s", n)
    pull = [sympy.Add(*(game.plant.gain[i][j] * s[i] for i in range(n))) for j in range(m)]
    return Law(_about(solution), n, m, tables, pull, slope)


def _monomial_tables(basis: Polynomials, v: NDArray[Any]) -> dict[str, NDArray[Any]]:
    slope = basis.slope_matrix(v)
    monomials = [(), *basis.monomials.factors[: slope.shape[1]]]
    index = {monomial: k for k, monomial in enumerate(monomials)}
    return {
        "PARENT": np.array([index[monomial[:-1]] for monomial in monomials]),
        "FACTOR": np.array([monomial[-1] if monomial else 0 for monomial in monomials]),
        "SLOPE": np.vstack([np.zeros(basis.n), slope.T]),
    }


def _about(solution: Answer) -> list[str]:
    problem = solution.problem
    lines = ["State feedback written by kpi. Export again rather than editing it.", ""]
    for index, (name, (low, high)) in enumerate(problem.region.items()):
        lines.append(f"x[{index}]: {name}, solved for starts in [{low:g}, {high:g}]")
    lines += [f"u[{index}]: {name}" for index, name in enumerate(problem.controls)]
    for note in solution.notes:
        lines += ["", *textwrap.wrap(f"Note: {note}", 90)]
    # Nothing from a solution file may end the comment that it stands in.
    allowed = " ,.:;%()[]=+-_'"
    return [
        "".join(c if c.isalnum() or c in allowed else " " for c in line)
        .encode("ascii", "xmlcharrefreplace")
        .decode()
        for line in lines
    ]
