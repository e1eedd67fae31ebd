"""What the tests of proofs share."""

import warnings

import kpi

# Van der Pol's oscillator in reverse, with a feeble control: the basin ends at a cycle.
REVERSED = {
    "states": ["x", "y"],
    "controls": ["u"],
    "disturbances": ["w"],
    "dynamics": {"x": "-y", "y": "x + (x^2 - 1)*y + u + w"},
    "cost": {"state": 1, "control": 50},
    "gamma": 4,
    "region": [-2.5, 2.5],
}


def solved(problem):
    with warnings.catch_warnings(action="ignore"):  # some are meant to lose part of their region
        return kpi.solve(problem, basis={"degree": 2}, solver="series")
