"""Plants that several test modules share."""

import runpy
from pathlib import Path

import kpi

PENDULUM = {
    "states": ["angle", "rate"],
    "controls": ["torque"],
    "dynamics": {"angle": "rate", "rate": "-9.81*sin(angle) - 0.5*rate + torque"},
    "cost": {"state": [10, 1], "control": 1},
    "equilibrium": {"angle": 2.5},
    "region": {"angle": [2, 3], "rate": [-1, 1]},
}
SCALAR = {
    "states": ["x"],
    "controls": ["u"],
    "dynamics": {"x": "-x + u"},
    "cost": {"state": 1, "control": 1},
    "region": [-1, 1],
}


def pendulum(**changes):
    return kpi.Problem(**PENDULUM | changes)


def scalar(**changes):
    return kpi.Problem(**SCALAR | changes)


def linear(A, B, H=None, **keys):
    """The problem x' = Ax + Bu + Hw, with unit weights unless others are given."""
    groups = {"x": A, "u": B} | ({} if H is None else {"w": H})
    names = {letter: [f"{letter}{j}" for j in range(len(M[0]))] for letter, M in groups.items()}
    dynamics = {
        state: " + ".join(
            f"{float(a)!r}*{name}"
            for letter, M in groups.items()
            for a, name in zip(M[i], names[letter], strict=True)
        )
        for i, state in enumerate(names["x"])
    }
    defaults = {"cost": {"state": 1, "control": 1}, "region": [-1, 1]}
    return kpi.Problem(
        states=names["x"],
        controls=names["u"],
        disturbances=names.get("w", []),
        dynamics=dynamics,
        **defaults | keys,
    )


def field_generator():
    return runpy.run_path(str(Path(__file__).parents[1] / "config/fields/generate.py"))


def field(name, states, starts, **changes):
    """A field's problem, and its hard start."""
    keys, hard = field_generator()[name](states, starts)
    return kpi.Problem(**keys | changes), hard
