"""The states that need no column, because `dynamics` says how they follow from logged ones."""

from dataclasses import dataclass

from kpi.problem.language.symbols import STATES, variables
from kpi.problem.model import Model


@dataclass(frozen=True)
class Rate:
    """A state that is known by ``position' = factor * state``."""

    position: int
    factor: float


def rates_of_positions(problem: Model) -> dict[int, Rate]:
    x, found = variables(STATES, len(problem.states)), {}
    for position, rate in enumerate(problem.known_plant.rates):
        factor, state = rate.as_coeff_Mul()
        if state in x and state != x[position]:
            found[x.index(state)] = Rate(position, float(factor))
    return found


def lags(problem: Model) -> dict[int, float]:
    """The time constant of each state whose stated equation is a lag behind other signals."""
    x, found = variables(STATES, len(problem.states)), {}
    for state, rate in enumerate(problem.known_plant.rates):
        slope = rate.diff(x[state])
        if slope.is_number and slope < 0 and rate.free_symbols - {x[state]}:
            found[state] = -1 / float(slope)
    return found


def sources(problem: Model) -> dict[int, set[int]]:
    """For each state that may lack a column, the states that must then have one."""
    x, rates = variables(STATES, len(problem.states)), problem.known_plant.rates
    behind = {
        state: {k for k, symbol in enumerate(x) if k != state and rates[state].has(symbol)}
        for state in lags(problem)
    }
    return behind | {state: {rate.position} for state, rate in rates_of_positions(problem).items()}
