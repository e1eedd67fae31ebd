"""What the logs show of the rig that made them, as defaults for the problem's own keys."""

from typing import Any

import numpy as np

from kpi.logs.learning.doubts import Doubts
from kpi.logs.learning.sensors import Noise
from kpi.logs.learning.timing import Timings
from kpi.logs.reading import Logs
from kpi.problem.model import Model


def rig_of(
    problem: Model, logs: Logs, timings: Timings, noise: Noise, step: float, doubts: Doubts
) -> dict[str, Any]:
    """The record that `record.RigKeys` describes."""
    given, rig = problem.keys.model_fields_set, dict[str, Any]()
    delay = max(timing.delay + timing.lag for timing in timings[: len(problem.controls)])
    logged = np.flatnonzero(logs.has_column)
    # The mean step is free of the clock's jitter. No controller runs faster than its sensors.
    spans = logs.time[logs.bounds[1:] - 1] - logs.time[logs.bounds[:-1]]
    tick = float(f"{spans.sum() / (len(logs.time) - len(spans)):.4g}")
    tick = tick if abs(tick / step - 1) < 0.05 else float(f"{step:.4g}")
    sample_time = float(f"{tick * round(1 / logs.measured[:, logged].mean(axis=0).min()):.8g}")
    if delay > 0:  # whole steps stay whole
        rig["delay"] = float(f"{round(delay / step, 2) * tick:.8g}")
    if len(logged) < len(problem.states):
        rig["outputs"] = [problem.states[k] for k in logged]
        spread = np.sqrt(noise.sensor)
        if spread[logged].all():
            rig["noise"] = {problem.states[k]: float(f"{spread[k]:.3g}") for k in logged}
    if rig or given & {"delay", "outputs", "noise"}:
        rig["sample_time"] = sample_time
    own = {*given, *["noise"] * ("outputs" in given)}
    taken = [f"{key}: {_shown(rig[key])}" for key in sorted(rig) if key not in own]
    if taken:
        doubts.notes.append(
            f"The controller is designed for the rig as it was logged, with {', '.join(taken)}. "
            "Set these keys if it will run otherwise."
        )
    return rig


def _shown(value: Any) -> str:
    return str(value).replace("'", "")
