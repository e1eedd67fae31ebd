"""Whether the logs bear out the terms that `dynamics` states, and if not, the likely cause."""

import math
from typing import NamedTuple

import numpy as np
import sympy

from kpi.logs.files import data_keys
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.doubts import Doubts
from kpi.logs.learning.regression import Regression
from kpi.logs.learning.terms import DRIFT, Terms
from kpi.logs.reading.table import Mask
from kpi.logs.unlogged import rates_of_positions
from kpi.problem.language.symbols import INPUTS, variables

# The share by which a stated term is off, past which it is a note, and then a finding.
_ESTIMATE = 0.02, 0.2, np.inf  # a coefficient may be a rough one, for the logs to refine
_DEFINITION = 0.01, 0.05, np.inf  # but one state is the rate of another by definition
_SURE = 16.0  # squared standard errors
_SLIGHT = 0.02  # an RMS share of a rate that is too little to deny the verdict
_BORNE_OUT = 0.01  # a definition stands as stated if the logs would change less of its rate
_TIME_UNITS = {
    1e-9: ("nanoseconds", "ns"),
    1e-6: ("microseconds", "us"),
    1e-3: ("milliseconds", "ms"),
    60: ("minutes", "min"),
    3600: ("hours", "h"),
    86400: ("days", "days"),
}
_OTHER_UNITS = {
    180 / math.pi: "degrees and radians",
    60 / (2 * math.pi): "revolutions a minute and radians a second",
    2 * math.pi: "turns and radians",
    60: "minutes and seconds",
    1000: "units a thousand times apart",
}


class Claim(NamedTuple):
    state: int
    coefficient: float
    term: Terms  # of length one


def claims(blank: Ansatz, free: list[int]) -> list[Claim]:
    """The stated terms that the logs can test: of the states, or times an input in ``free``."""
    problem, found = blank.problem, []
    names = problem.controls + problem.disturbances
    symbols = variables(INPUTS, len(names))
    owners = {symbols[names.index(blank.logged[k])]: k for k in free} | {sympy.S.One: DRIFT}
    for state, rate in enumerate(problem.known_plant.rates):
        for part in sympy.Add.make_args(rate):
            coefficient, rest = part.as_coeff_Mul()
            factor, forcing = rest.as_independent(*symbols, as_Add=False)
            if coefficient and forcing in owners:
                found.append(Claim(state, float(coefficient), Terms((factor,), (owners[forcing],))))
    return found


def check_stated(
    model: Ansatz, probed: Terms, rich: Regression, stated: list[Claim], doubts: Doubts
) -> Mask:
    """For each state, whether the logs add to its equation.

    ``rich`` regresses what the known part leaves on ``probed``, which has the stated terms.
    """
    problem, added = model.problem, np.ones(len(model.problem.states), dtype=bool)
    definitions = {rate.position for rate in rates_of_positions(problem).values()}
    for state in sorted({claim.state for claim in stated}):
        own = [claim for claim in stated if claim.state == state]
        forced = np.array([probed.index(claim.term) for claim in own])
        # The stated terms go first, so that no blend of the others can stand in for them.
        used = rich.select(state, np.sort(forced), forced, len(model.terms))
        fit, name = rich.solve(state, used), problem.states[state]
        places = np.searchsorted(used, forced)
        scaled = fit.coefficients[places]
        sure = scaled**2 / np.abs(np.diag(fit.inverse))[places] > _SURE * rich.variance(state, fit)
        off = sure * scaled / rich.size[forced] / [claim.coefficient for claim in own]
        weighty = np.abs(scaled) > _SLIGHT * np.sqrt(rich.motion[state])
        levels = _DEFINITION if state in definitions else _ESTIMATE
        sizes = np.where(weighty, np.abs(off), np.minimum(np.abs(off), levels[1]))
        changed = np.sqrt(max(rich.total[state] - fit.left, 0) / rich.motion[state])
        if state in definitions and changed < _BORNE_OUT:
            added[state] = False
            continue
        worst = int(sizes.argmax())
        claim, factor = own[worst], 1 + off[worst]
        text = claim.term.texts(problem.states, model.logged, 6)[0]
        seen = (
            f"dynamics.{name} gives {text} the coefficient {claim.coefficient:.4g}, and they give "
            f"{claim.coefficient * factor:.4g}"
        )
        if sizes[worst] > levels[1]:
            message = f"The logs contradict a stated equation: {seen}. {_cause(model, factor)}"
        else:
            message = f"The logs correct a stated equation: {seen}. Theirs was used."
        doubts.weigh("stated", sizes[worst], levels, message)
        if (
            state in definitions
            and sizes[worst] <= levels[0]
            and model.coefficients[:, state].any()
        ):
            doubts.notes.append(
                f"The logs add other terms to dynamics.{name}, worth {changed:.0%} of its rate. If "
                f"that equation is whole, the column of {text} has an offset, a filter or a delay."
            )
    return added


def _cause(model: Ansatz, factor: float) -> str:
    def near(other: float) -> bool:
        return abs(factor / other - 1) < 0.02

    for seconds, (word, key) in _TIME_UNITS.items():
        if near(seconds):
            if data_keys(model.problem).time_unit:
                return f"The time seems to come out in {word}. Check data.time_unit."
            return f"The time is most likely in {word}. If so, set data.time_unit to {key}."
    if near(-1):
        return "A column most likely has the opposite sign. If so, give it -1 under data.scale."
    for ratio, units in _OTHER_UNITS.items():
        if near(ratio) or near(1 / ratio):
            return f"The columns most likely mix {units}. If so, convert one under data.scale."
    return (
        "Check the unit of time, the time step, the units of the columns, and which column is "
        "which. If they are right, mend the equation or leave that term out."
    )
