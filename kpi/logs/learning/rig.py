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
    given, rig = problem.definition(), dict[str, Any]()
    delay = max(timing.delay + timing.lag for timing in timings[: len(problem.controls)])
    logged = np.flatnonzero(logs.has_column)
    sample_time = float(f"{step:.4g}")
    if delay > 0:  # whole steps stay whole
        rig["delay"] = float(f"{round(delay / step, 2) * sample_time:.8g}")
    if len(logged) < len(problem.states) and "outputs" not in given:
        rig["outputs"] = [problem.states[k] for k in logged]
        spread = np.sqrt(noise.sensor)
        if spread[logged].all():
            rig["noise"] = {problem.states[k]: float(f"{spread[k]:.3g}") for k in logged}
    if rig or "outputs" in given:
        rig["sample_time"] = sample_time
    taken = [f"{key}: {_shown(rig[key])}" for key in sorted(rig) if key not in given]
    if taken:
        doubts.notes.append(
            f"The controller is designed for the rig as it was logged, with {', '.join(taken)}. "
            "Set these keys if it will run otherwise."
        )
    return rig


def _shown(value: Any) -> str:
    return str(value).replace("'", "")
