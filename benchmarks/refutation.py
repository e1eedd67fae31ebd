"""Random plants and games, on which SciPy's integrator tries to refute each `verified`.

The plant is simulated from its own coefficients, and only the law comes from kpi.
`python -m benchmarks.refutation 50` runs the first 50.
"""

import sys
import time
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import kpi
from benchmarks import Row, show, side_by_side

_TERMS = {
    "{}^3": lambda a, b: a**3,
    "{}*{}": lambda a, b: a * b,
    "{}^2": lambda a, b: a**2,
    "(sin(2*{0}) - 2*{0})": lambda a, b: np.sin(2 * a) - 2 * a,
    "{}*tanh({})": lambda a, b: a * np.tanh(b),
}
_STARTS, _SIGNALS = 12, 8


class Drawn:
    """One to three states. A third of the plants have a limit, and a third an adversary."""

    def __init__(self, seed: int) -> None:
        rng = self.rng = np.random.default_rng([seed, 9])
        n = self.n = int(rng.choice([1, 2, 2, 2, 3]))
        self.A, (self.b, self.h) = (
            rng.normal(size=(n, n)) - 0.4 * np.eye(n),
            rng.normal(size=(2, n)),
        )
        self.terms = [
            (row, 0.5 * rng.normal(), str(rng.choice([*_TERMS])), *rng.integers(n, size=2))
            for row in rng.integers(n, size=n + 1)
        ]
        self.weight, self.size = 10 ** rng.uniform(-1, 0.5), rng.uniform(0.5, 1.5)
        self.limit = rng.uniform(1, 5) if rng.random() < 1 / 3 else np.inf
        self.gamma = rng.uniform(2, 10) if rng.random() < 1 / 3 else np.inf

    def problem(self) -> kpi.Problem:
        x = [f"x{i}" for i in range(self.n)]
        rates = [
            [*map("{}*{}".format, row, x), f"{b}*u", f"{0.5 * h}*w"]
            for row, b, h in zip(self.A, self.b, self.h, strict=True)
        ]
        for row, factor, form, i, j in self.terms:
            rates[row].append(f"{factor}*{form.format(x[i], x[j])}")
        return kpi.Problem(
            states=x,
            controls=["u"],
            disturbances=["w"],
            dynamics=dict(zip(x, map(" + ".join, rates), strict=True)),
            cost={"state": 1, "control": self.weight},
            gamma=self.gamma,
            limits=[-self.limit, self.limit],
            region=[-self.size, self.size],
        )

    def refutation(self, solution: kpi.Solution) -> str | None:
        """A start that does not settle, or a disturbance that breaks gamma inside the region."""

        def simulate(start: Any, end: float, signal: Any, until: Any) -> Any:
            def rates(t: float, y: Any) -> Any:
                x, (u,), w = y[:-2], solution.control(y[:-2]), signal(t)
                rate = self.A @ x + self.b * u + 0.5 * self.h * w
                for row, factor, form, i, j in self.terms:
                    rate[row] += factor * _TERMS[form](x[i], x[j])
                return [*rate, x @ x + self.weight * u**2, w**2]

            def event(t: float, y: Any) -> float:
                return float(until(np.abs(y[:-2]).max() / self.size))

            event.terminal = True  # type: ignore[attr-defined]
            return solve_ivp(
                rates, (0, end), [*start, 0, 0], "LSODA", events=event, rtol=1e-6, atol=1e-10
            ).y

        starts = self.rng.uniform(-1, 1, (_STARTS, self.n))
        starts[::2] /= np.abs(starts[::2]).max(axis=1, keepdims=True)
        for start in self.size * starts:
            end = simulate(start, 1e4, lambda t: 0, lambda size: min(size - 1e-3, 1e4 - size))[
                :-2, -1
            ]
            if not np.abs(end).max() < 2e-3 * self.size:
                return f"the start {start.round(4).tolist()} does not settle"
        for _ in range(_SIGNALS if self.gamma < np.inf else 0):
            size, speed = 10 ** self.rng.uniform([-1, -1.5], [0.7, 0.7])
            path = simulate(
                np.zeros(self.n),
                30,
                lambda t, a=size, w=speed: a * np.sin(w * t + 1),
                lambda x: 1 - x,
            )
            if (path[-2] > 1.001 * self.gamma**2 * path[-1] + 1e-8).any():
                return f"the sinusoid of size {size:.3g} and frequency {speed:.3g} breaks gamma"
        return None


def trial(seed: int) -> tuple[str, float]:
    """The outcome, and the seconds that solving and judging took."""
    drawn, begun = Drawn(seed), time.process_time()
    try:
        solution = kpi.solve(drawn.problem())
    except kpi.SolveError:
        return "no solution", time.process_time() - begun
    verified, seconds = kpi.evaluate(solution).verified, time.process_time() - begun
    if refuted := verified and drawn.refutation(solution):
        print(f"seed {seed}: {refuted}", file=sys.stderr)
    return f"refuted: {refuted}" if refuted else "verified" if verified else "not verified", seconds


def run(count: int = 1000) -> list[Row]:
    results, rows = side_by_side(trial, range(count)), []
    for outcome in "verified", "not verified", "no solution":
        if seconds := [took for what, took in results if what == outcome]:
            times = f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s"
            rows.append((outcome.capitalize(), f"{len(seconds)} of {count}; {times}", ""))
    wrong = [
        f"seed {k} {what}" for k, (what, _) in enumerate(results) if what.startswith("refuted")
    ]
    return [*rows, ("Verified, and refuted", "; ".join([str(len(wrong)), *wrong]), "0")]


if __name__ == "__main__":
    show(run(*map(int, sys.argv[1:])))
