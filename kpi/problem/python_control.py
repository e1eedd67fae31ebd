"""To and from python-control, which is an optional dependency."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kpi.errors import InputError, suggest


def _library() -> Any:
    try:
        import control
    except ImportError as error:
        raise ImportError("this needs python-control. Install it: pip install control") from error
    return control


def controller_system(
    law: Callable[[Any], Any], states: Sequence[str], controls: Sequence[str], name: str
) -> Any:
    def output(time: float, memory: Any, state: Any, parameters: Any) -> Any:
        return law(state)

    return _library().nlsys(None, output, inputs=list(states), outputs=list(controls), name=name)


def plant_keys(system: Any, keys: dict[str, Any]) -> tuple[dict[str, Any], Any, dict[str, str]]:
    """A problem's keys, its function if it has no equations, and the label behind each name."""
    control = _library()
    if not isinstance(system, control.NonlinearIOSystem) or not system.nstates:
        raise InputError(
            "expected a StateSpace or a NonlinearIOSystem with states, not "
            f"{type(system).__name__}. A transfer function can be converted with control.ss."
        )
    if system.isdtime(strict=True):
        raise InputError("the system is in discrete time. Give its continuous-time model.")
    for key in ("states", "dynamics", "data"):
        if key in keys:
            raise InputError(f"{key}: this comes from the system. Leave it out.")
    states, inputs = [*map(_name, system.state_labels)], [*map(_name, system.input_labels)]
    disturbances = _chosen(keys, "disturbances", inputs, [])
    controls = _chosen(
        keys, "controls", inputs, [name for name in inputs if name not in disturbances]
    )
    labels = dict(zip(states + inputs, system.state_labels + system.input_labels, strict=True))
    keys = keys | {"states": states, "controls": controls, "disturbances": disturbances}
    for name in inputs:
        if name not in controls + disturbances:
            raise InputError(f"the input '{name}' is under neither 'controls' nor 'disturbances'.")
    for key in ("region", "equilibrium", "limits"):
        if isinstance(keys.get(key), dict):
            keys[key] = {_name(label): value for label, value in keys[key].items()}

    if isinstance(system, control.StateSpace):
        rows = np.hstack([system.A, system.B]).tolist()
        sums = [zip(row, states + inputs, strict=True) for row in rows]
        equations = [" + ".join(f"{a!r}*{name}" for a, name in terms if a) or "0" for terms in sums]
        return keys | {"dynamics": dict(zip(states, equations, strict=True))}, None, labels

    order = np.argsort([inputs.index(name) for name in controls + disturbances])

    def dynamics(x: Any, *parts: Any) -> Any:
        signals = np.concatenate(parts)[order]
        if type(system) is control.NonlinearIOSystem:  # its own function may take many points
            return system.updfcn(0.0, x, signals, system.params)
        return system.dynamics(0.0, x, signals)

    return keys, dynamics, labels


def _name(label: str) -> str:
    """python-control's default labels, such as x[0], are no names: x[0] becomes x0."""
    return re.sub(r"\[(\d+)\]", r"\1", str(label))


def _chosen(keys: dict[str, Any], key: str, inputs: list[str], default: list[str]) -> list[str]:
    given = keys.get(key) or default
    names = [*map(_name, given if isinstance(given, list | tuple) else [given])]
    for name in names:
        if name not in inputs:
            raise InputError(f"{key}: the system has no input '{name}'. {suggest(name, inputs)}")
    return names
