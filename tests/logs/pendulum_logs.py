"""Logs of angle' = rate, rate' = -9.81 sin(angle) - 0.3 rate + 2 torque, with a rig's flaws."""

import numpy as np
import pandas as pd

import kpi
from kpi.logs.learning import learn
from kpi.logs.reading import read_logs
from kpi.problem.problem import model_of, problem_of

TRUTH = [-9.81, -0.3, 2]
KEYS = {
    "states": ["angle", "rate"],
    "controls": ["torque"],
    "dynamics": {"angle": "rate"},
    "equilibrium": {"angle": "pi"},
    "cost": {"state": [10, 1], "control": 1},
    "region": {"angle": [2.7, 3.6], "rate": [-1, 1]},
}
DATA = {"episode": "run", "drift_terms": ["sin(angle)", "rate"], "gain_terms": [1]}
PARTS = 4  # of a step, in which the plant is simulated


def log(
    step=0.01,
    rows=300,
    runs=8,
    delay=0,
    lag=0,
    upright=False,
    noise=0.002,
    seed=0,
    push=None,
    held=20,
):
    """``delay`` counts steps, to a quarter. ``push(time, x)`` is an unlogged acceleration."""
    rng = np.random.default_rng(seed)
    low, high = ([2.6, -2], [3.7, 2]) if upright else ([0, -3], [2 * np.pi, 3])
    x = np.r_[rng.uniform(low, high, (runs, 2)).T, np.zeros((1, runs))]
    levels = np.repeat(rng.uniform(-3, 3, (rows // held + 1, runs)), held, axis=0)
    sent, table, h = [np.zeros(runs)] * round(PARTS * delay), [], step / PARTS

    def rate(time, x, u):
        acceleration = -9.81 * np.sin(x[0]) - 0.3 * x[1] + 2 * (x[2] if lag else u)
        pushed = push(time, x) if push else 0
        return np.array([x[1], acceleration + pushed, (u - x[2]) / (lag or np.inf)])

    for k in range(rows):
        y = x[:2] + rng.normal(size=(2, runs)) * noise
        torque = levels[k] - upright * (12 * (y[0] - np.pi) + 3 * y[1])
        table.append([np.arange(runs), np.full(runs, k * step), *y, torque])
        sent += [torque] * PARTS
        for _ in range(PARTS):
            u = sent.pop(0)
            a = rate(k * step, x, u)
            b = rate(k * step, x + h / 2 * a, u)
            c = rate(k * step, x + h / 2 * b, u)
            x = x + h / 6 * (a + 2 * b + 2 * c + rate(k * step, x + h * c, u))
    values = np.transpose(table, (2, 0, 1)).reshape(-1, 5)
    frame = pd.DataFrame(values, columns=["run", "time", "angle", "rate", "torque"])
    return frame.astype({"run": int})


def problem(folder, frame, keys=None, **data):
    frame.to_csv(folder / "log.csv", index=False)
    return kpi.Problem(
        **KEYS | {"data": DATA | {"files": [folder / "log.csv"]} | data} | (keys or {})
    )


class Learned:
    def __init__(self, problem):
        model = model_of(problem)
        self.record = learn(model, read_logs(model))
        self.problem = problem_of(model.with_learned(self.record))
        self.rig, self.notes = self.record["rig"], "\n".join(self.record["notes"])
        self.checks = [finding["check"] for finding in self.record["findings"]]

    @property
    def coefficients(self):
        return self.problem.dynamics([[np.pi / 2, 0], [0, 1], [0, 0]], [[0], [0], [1]])[:, 1]
