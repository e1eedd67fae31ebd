"""Problems that the tests of the rig share."""

import kpi

PENDULUM = {
    "states": ["angle", "rate"],
    "controls": ["u"],
    "parameters": {"motor": 40},
    "dynamics": {"angle": "rate", "rate": "19.6*sin(angle) - 4*rate + motor*u"},
    "cost": {"state": [1, 1], "control": 0.1},
    "region": [-1, 1],
}
INTEGRATOR = {
    "states": ["x"],
    "controls": ["u"],
    "parameters": {"b": 1},
    "dynamics": {"x": "b*u"},
    "cost": {"state": 100, "control": 1},  # the law is u = -10 x
    "region": [-1, 1],
}
GAME = {
    "states": ["x", "v"],
    "controls": ["u"],
    "disturbances": ["w"],
    "dynamics": {"x": "v", "v": "x + u + w"},
    "cost": {"state": 1, "control": 1},
    "gamma": 2,
    "region": [-1, 1],
}


def solved(keys, degree=2, **changes):
    """By the series alone, since the solver is not what is tested."""
    return kpi.solve(kpi.Problem(**keys | changes), solver="series", basis={"degree": degree})


def judged(solution):
    return kpi.evaluate(solution, starts=40)
