"""Rigs drawn at random, logged, and then run under the controller that kpi makes of the logs.

`python -m benchmarks.rigs 100` takes that many draws. The rig is simulated here, apart from kpi.
"""

import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kpi
from benchmarks import Row, show, side_by_side
from kpi.numerics.arrays import Array

_PARTS = 4  # of a sample, in which the plant is simulated and the delay counted
_SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0}
_SPRINGS = {"sin(x)": np.sin, "x": lambda x: x, "x^3": lambda x: x**3}
_REACH = 0.4  # of the region: x spans this, and v this times the plant's pace


@dataclass(frozen=True)
class Rig:
    """x' = v, and v' = the sum of its springs - damping*v + gain*u, where u is late and may lag."""

    pace: float  # the plant's own frequency
    springs: dict[str, float]
    damping: float
    gain: float
    sample_time: float
    delay: float  # in samples
    lag: float
    noise: float  # of x, and of v over the pace
    unit: str  # of the log's time
    unit_told: bool
    sample_time_told: bool
    rate_logged: bool
    weight: float  # of the control, where 1 gives a loop about as fast as the plant

    def run(self, starts: Array, rows: int, act: Callable[[int, Array], Array], seed: int) -> Array:
        """(starts, rows, 5): the states, the same as measured, and the input that was sent."""
        rng, h = np.random.default_rng(seed), self.sample_time / _PARTS
        state = np.r_[starts.T, np.zeros((1, len(starts)))]
        on_the_way, table = [np.zeros(len(starts))] * round(self.delay * _PARTS), []
        for row in range(rows):
            seen = state[:2] + rng.normal(size=starts.T.shape) * [[1], [self.pace]] * self.noise
            u = act(row, seen.T)
            table.append([*state[:2], *seen, u])
            on_the_way += [u] * _PARTS
            for _ in range(_PARTS):
                u = on_the_way.pop(0)
                a = self._rate(state, u)
                b = self._rate(state + h / 2 * a, u)
                c = self._rate(state + h / 2 * b, u)
                state = state + h / 6 * (a + 2 * b + 2 * c + self._rate(state + h * c, u))
        return np.transpose(table, (2, 0, 1))

    def _rate(self, state: Array, u: Array) -> Array:
        x, v, lagged = state
        force = sum(size * _SPRINGS[term](x) for term, size in self.springs.items())
        force += self.gain * (lagged if self.lag else u) - self.damping * v
        return np.array([v, force, (u - lagged) / (self.lag or np.inf)])

    def problem(self, folder: Path, seed: int) -> kpi.Problem:
        """From open-loop runs under random steps of the input."""
        rng, runs = np.random.default_rng([seed, 1]), 8
        rows, held = round(9 / self.pace / self.sample_time), 0.5 / self.pace / self.sample_time
        levels = rng.uniform(-1, 1, (rows, runs)) * 0.6 * self.pace**2 / abs(self.gain)
        starts = rng.uniform(-1, 1, (runs, 2)) * [0.7, 0.7 * self.pace]
        table = self.run(starts, rows, lambda row, _: levels[int(row / held)], seed)
        log = pd.DataFrame(table[..., 2:].reshape(-1, 3), columns=["x", "v", "u"])
        log["run"], ticks = np.divmod(np.arange(len(log)), rows)
        log["time"] = ticks * self.sample_time / _SECONDS[self.unit]
        log.drop(columns=["v"] * (not self.rate_logged)).to_csv(folder / "log.csv", index=False)
        second = 1 if self.unit_told else _SECONDS[self.unit]
        keys: dict[str, Any] = {}
        if self.sample_time_told:
            keys["sample_time"] = self.sample_time / second
        return kpi.Problem(
            states=["x", "v"],
            controls=["u"],
            dynamics={"x": "v"},
            data={
                "files": [folder / "log.csv"],
                "episode": "run",
                "time_unit": self.unit if self.unit_told else None,
                "drift_terms": [*self.springs, "v"],
                "gain_terms": [1],
            },
            cost={
                "state": [1, self.pace**-2],
                "control": self.weight * (self.gain / self.pace**2) ** 2,
            },
            region={"x": [-_REACH, _REACH], "v": [-_REACH * self.pace, _REACH * self.pace]},
            **keys,
        )

    def settles(self, solution: kpi.Solution, seed: int) -> bool:
        """From each corner of the region, to a tenth of it or to the noise."""
        # In minutes that kpi was not told of, the region and the cost speak of a rate per minute.
        # They then ask for a loop that is sixty times as slow.
        slower = 1 if self.unit_told else max(_SECONDS[self.unit], 1)
        starts = _REACH * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * [1, self.pace / slower]
        controllers = [solution.controller() for _ in starts]

        def act(row: int, seen: Array) -> Array:
            outputs = seen if self.rate_logged else seen[:, :1]
            return np.array([c.step(y)[0] for c, y in zip(controllers, outputs, strict=True)])

        rows = round((15 + 5 * slower) / self.pace / self.sample_time)
        with np.errstate(all="ignore"):
            end = self.run(starts, rows, act, seed + 1)[:, -rows // 5 :, :2] / [1, self.pace]
        return bool(np.sqrt(np.mean(end**2, axis=1)).max() < 0.1 * _REACH + 5 * self.noise)


def draw(seed: int) -> Rig:
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    pace = between(0.3, 30)
    springs = [{"sin(x)": 1}, {"sin(x)": -1}, {"x": 1, "x^3": -1}, {"x": -1, "x^3": -0.5}]
    sample_time = float(f"{between(0.02, 0.2) / pace:.2g}")
    delay = float(rng.choice([0, rng.integers(1, 6), rng.integers(1, 20) / 4], p=[0.2, 0.5, 0.3]))
    return Rig(
        pace=pace,
        springs={term: size * pace**2 for term, size in springs[rng.integers(4)].items()},
        damping=between(0.02, 0.5) * pace,
        gain=between(0.1, 10) * rng.choice([-1, 1]),
        sample_time=sample_time,
        delay=delay,
        lag=between(0.5, 5) * sample_time * (rng.random() < 0.15),
        noise=between(1e-4, 3e-2),
        unit=str(rng.choice([*_SECONDS])),
        unit_told=rng.random() < 0.8,
        # With no delay, nothing in a log says that its controller will be sampled.
        sample_time_told=delay == 0 or rng.random() < 0.3,
        rate_logged=rng.random() < 0.65,
        weight=between(1e-3, 3),
    )


def outcome(seed: int) -> str:
    """One of "refused", "denied", "verified" and "falsely verified"."""
    rig = draw(seed)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            solution = kpi.solve(rig.problem(Path(folder), seed))
        except (kpi.InputError, kpi.SolveError):
            return "refused"
        if not kpi.evaluate(solution, starts=60).verified:
            return "denied"
    return "verified" if rig.settles(solution, seed) else "falsely verified"


def run(draws: int = 500) -> list[Row]:
    outcomes = side_by_side(outcome, range(draws))
    counts = Counter(outcomes)
    false = [str(seed) for seed, name in enumerate(outcomes) if name == "falsely verified"]
    seeds = f" (seeds {', '.join(false)})" * bool(false)
    return [
        ("Rigs drawn", str(draws), ""),
        ("Verified, and the true plant settles", str(counts["verified"]), "most"),
        ("Verified, and it does not", f"{len(false)}{seeds}", "0"),
        ("Solved and not verified", str(counts["denied"]), ""),
        ("Refused with an error", str(counts["refused"]), ""),
    ]


if __name__ == "__main__":
    show(run(*map(int, sys.argv[1:])))
