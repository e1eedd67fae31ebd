"""Writes the simulated logs in this folder: `python config/logs/simulate.py`.

They come from the equations of planar_hjb.yaml, not from a real rig.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import kpi
from kpi.numerics.arrays import Array

Policy = Callable[[Array, Array], Array]


def simulate(
    plant: kpi.Problem,
    *,
    trials: int = 40,
    steps: int = 200,
    step: float = 0.02,
    held: int = 10,
    size: float | list[float] = 1.0,
    noise: float | list[float] = 0.0,
    jitter: float = 0.0,
    policy: Policy = lambda x, drawn: drawn,
    seed: int = 0,
) -> pd.DataFrame:
    """Trials from random starts in the region, with random inputs held for some steps."""
    rng = np.random.default_rng(seed)
    inputs, m = plant.controls + plant.disturbances, len(plant.controls)
    low, high = np.transpose([*plant.region.values()])
    x, time, rows = rng.uniform(low, high, (trials, len(low))), np.zeros((trials, 1)), []

    def rate(x: Array, a: Array) -> Array:
        return plant.dynamics(x, a[:, :m], a[:, m:])

    for index in range(steps + 1):
        if index % held == 0:
            drawn = rng.uniform(-1, 1, (trials, len(inputs))) * size
        a = policy(x, drawn)
        rows.append(np.hstack([time, x + rng.normal(size=x.shape) * noise, a]))
        h = step * (1 + jitter * rng.uniform(-1, 1, (trials, 1))) / 2
        for _ in range(2):
            k1 = rate(x, a)
            k2 = rate(x + h / 2 * k1, a)
            k3 = rate(x + h / 2 * k2, a)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, a))
        time = time + 2 * h
    values = np.stack(rows, axis=1).reshape(trials * (steps + 1), -1)
    log = pd.DataFrame(values, columns=["time", *plant.states, *inputs])
    log.insert(0, "trial", np.repeat(np.arange(1, trials + 1), steps + 1))
    return log


def planar_text() -> str:
    plant = kpi.Problem.from_file(Path(__file__).parents[1] / "problems" / "planar_hjb.yaml")
    title = (
        "# Simulated by this project with simulate.py, with sensor noise of 0.01. Not measured.\n"
    )
    return title + simulate(plant, noise=0.01).round(3).to_csv(index=False, lineterminator="\n")


if __name__ == "__main__":
    Path(__file__).with_name("planar_simulated.csv").write_bytes(planar_text().encode())
