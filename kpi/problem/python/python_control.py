"""To and from python-control, which is an optional dependency."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from kpi.errors import InputError, suggest
from kpi.numerics.function import Function


class _Heard(str):
    """The label of the plant's output that equals a state. ``state`` is that state's own label."""

    state: str


class _Inputs(dict[str, int]):
    """A controller's inputs by label, in which a search also finds each by its state's label.

    python-control lists a system's labels with `keys`, and searches them with `iter` and `get`.
    """

    also: dict[str, int]

    def __iter__(self) -> Iterator[str]:
        return iter(self.also | dict(self.items()))

    def get(self, label: str, default: Any = None) -> Any:
        return super().get(label, self.also.get(label, default))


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

    system = _library().nlsys(None, output, inputs=[*states], outputs=[*controls], name=name)
    own = {getattr(label, "state", label): k for k, label in enumerate(states)}
    if all(own.get(label, k) == k for k, label in enumerate(states)):  # no label has two meanings
        system.input_index = _Inputs(system.input_index)
        system.input_index.also = own
    return system


def sampled_system(
    step: Function, sample_time: float, outputs: Sequence[str], controls: Sequence[str], name: str
) -> Any:
    """Its state is the controller's memory, which is zero after a reset."""

    def part(index: int) -> Any:
        return lambda time, memory, y, _: step.compiled(np.r_[memory, y][None])[index][0]

    signals = {"inputs": list(outputs), "outputs": list(controls), "states": step.inputs[0].size}
    return _library().nlsys(part(0), part(1), dt=sample_time, name=name, **signals)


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
    labels = dict(zip(states + inputs, _measured(system) + system.input_labels, strict=True))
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
        # The caller traces it, or takes many points at once, only where that agrees with this.
        if np.ndim(x) == 1 and np.asarray(x).dtype == float:
            return system.dynamics(0.0, x, signals)
        return _evaluate(system, np.asarray(x), signals, {}, rates=True)

    return keys, dynamics, labels


def _evaluate(system: Any, x: Any, u: Any, params: dict[str, Any], rates: bool) -> Any:
    """Rates or outputs at many points as columns, or at a traced one, unlike python-control."""
    control, params = _library(), system.params | params
    if isinstance(system, control.StateSpace):
        return system.A @ x + system.B @ u if rates else system.C @ x + system.D @ u
    if not isinstance(system, control.InterconnectedSystem):
        function = system.updfcn if rates else system.outfcn
        if function is None or (rates and not system.nstates):
            return x
        values = function(0.0, x, u, params)
        rows = values if isinstance(values, list | tuple) or np.ndim(values) == x.ndim else [values]
        return np.stack([np.broadcast_to(np.asarray(row), x.shape[1:]) for row in rows])

    parts = system.syslist
    states = np.split(x, np.cumsum([part.nstates for part in parts])[:-1])

    def each(inputs: Any, rates: bool) -> Any:
        shares = np.split(inputs, np.cumsum([part.ninputs for part in parts])[:-1])
        triples = zip(parts, states, shares, strict=True)
        return np.concatenate([_evaluate(*triple, params, rates) for triple in triples])

    inputs = outside = system.input_map @ u
    for _ in range(len(parts) + 1):  # a signal passes through each part at most once
        outputs = each(inputs, False)
        inputs, before = outside + system.connect_map @ outputs, inputs
        if inputs.dtype == float and np.array_equal(inputs, before):
            break
    return each(inputs, True) if rates else system.output_map @ np.concatenate([outputs, inputs])


def _measured(system: Any) -> list[str]:
    """For each state, the label of an output that equals it, since `interconnect` joins those."""
    rng = np.random.default_rng(0)
    x, u = rng.uniform(0.1, 1, (4, system.nstates)), rng.uniform(0.1, 1, (4, system.ninputs))
    try:
        with np.errstate(all="ignore"):
            outputs = np.array([np.ravel(system.output(0.0, *at)) for at in zip(x, u, strict=True)])
    except (ArithmeticError, ValueError):  # the outputs are not defined there, so are no states
        return [*system.state_labels]
    labels: list[str] = []
    for state, values in zip(system.state_labels, x.T, strict=True):
        pairs = zip(system.output_labels, outputs.T, strict=False)
        equal = [label for label, output in pairs if np.array_equal(output, values)]
        heard = _Heard(state if state in equal or not equal else equal[0])
        heard.state = state
        labels.append(heard)
    return labels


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
