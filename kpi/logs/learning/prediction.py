"""States predicted along held-back stretches of the logs, for the figure."""

from typing import Any

import numpy as np

from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.runs import Runs
from kpi.logs.learning.windows import Pieces
from kpi.numerics.arrays import Array

_STRETCHES = 3
_POINTS = 40  # kept of each prediction
_RESTARTS = 3
_STATES = 6


def stretches(
    model: Ansatz, runs: Runs, held: Pieces, fit: Array, pace: float
) -> list[dict[str, Any]]:
    """``pace`` is the time in which the states move by about their own spread.

    Predictions restart from the measured state, since any error grows on an unstable plant.
    """
    longest = np.flatnonzero(held.steps >= 0.8 * held.steps.max())
    chosen = held.only(longest[np.unique(np.linspace(0, len(longest) - 1, _STRETCHES, dtype=int))])
    shown = np.sort([k for k in np.argsort(fit) if k not in runs.lags][:_STATES])
    step, fewest = runs.usual_step(), chosen.steps.min()
    length = int(min(np.clip(2 * pace / step, 10, 1000), fewest))
    starts = chosen.first[:, None] + length * np.arange(min(fewest // length, _RESTARTS))
    kept = np.unique(np.linspace(0, length, _POINTS, dtype=int))
    paths = _predict(model, runs, starts.ravel(), length)[:, kept]
    records = []
    for own, predicted in zip(starts, paths.reshape(len(starts), -1, len(fit)), strict=True):
        rows, first = (own[:, None] + kept).ravel(), own[0]
        names = [(model.problem.states[k], k, np.ptp(runs.states[rows, k])) for k in shown]
        records.append(
            {
                "time": _rounded(runs.time[rows] - runs.time[first], step * length),
                "restarts": [*range(0, len(rows), len(kept))],
                "measured": {name: _rounded(runs.states[rows, k], span) for name, k, span in names},
                "predicted": {name: _rounded(predicted[:, k], span) for name, k, span in names},
            }
        )
    return records


def _predict(model: Ansatz, runs: Runs, starts: Any, length: int) -> Array:
    """(starts, length + 1, n), by a classical Runge-Kutta step from each row to the next."""
    path = [runs.states[starts]]
    centre, span = runs.states.mean(axis=0), np.ptp(runs.states, axis=0)
    for rows in starts + np.arange(length)[:, None]:
        x, h = path[-1], (runs.time[rows + 1] - runs.time[rows])[:, None]
        u0, u1 = runs.before[rows], runs.after[rows]
        k1 = model.rate(x, u0)
        k2 = model.rate(x + h / 2 * k1, (u0 + u1) / 2)
        k3 = model.rate(x + h / 2 * k2, (u0 + u1) / 2)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + model.rate(x + h * k3, u1))
        path.append(np.where(np.abs(x - centre) < 10 * span, x, np.nan))
    return np.stack(path, axis=1)


def _rounded(values: Array, span: float) -> list[float | None]:
    """To a part in ten thousand of the span, which is finer than a figure shows."""
    digits = 4 - int(np.floor(np.log10(span))) if span > 0 else 300
    return [round(value, digits) if np.isfinite(value) else None for value in values.tolist()]
