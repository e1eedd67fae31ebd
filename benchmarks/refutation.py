"""Random plants and games, on which SciPy's integrator tries to refute each `verified`.

The plant is simulated from its own coefficients, and only the law comes from kpi.
`python -m benchmarks.refutation 50` runs the first 50.
"""

import sys
import time
from itertools import count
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
_MOST_CALLS = 500_000  # of the rates. A loop that needs more chatters or cycles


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
            (row, 0.3 * rng.normal(), str(rng.choice([*_TERMS])), *rng.integers(n, size=2))
            for row in rng.integers(n, size=n + 1)
        ]
        self.weight, self.size = 10 ** rng.uniform(-1, 0.5), rng.uniform(0.5, 1.5)
        self.limit = rng.uniform(2, 6) if rng.random() < 1 / 3 else np.inf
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
        starts = self.rng.uniform(-1, 1, (_STARTS, self.n))
        starts[::2] /= np.abs(starts[::2]).max(axis=1, keepdims=True)
        ends = np.abs(self._paths(solution, self.size * starts)[-1, :, :-2]).max(axis=1)
        if not ends.max() < 2e-3 * self.size:
            start = self.size * starts[ends.argmax()]
            return f"the start {start.round(4).tolist()} does not settle"
        if self.gamma == np.inf:
            return None
        waves = 10 ** self.rng.uniform([-1, -1.5], [0.7, 0.7], (_SIGNALS, 2))
        paths = self._paths(solution, np.zeros((_SIGNALS, self.n)), waves)
        inside = np.logical_and.accumulate(np.abs(paths[..., :-2]).max(axis=2) <= self.size)
        broken = inside & (paths[..., -2] > 1.001 * self.gamma**2 * paths[..., -1] + 1e-8)
        for size, speed in waves[broken.any(axis=0)]:
            return f"the sinusoid of size {size:.3g} and frequency {speed:.3g} breaks gamma"
        return None

    def _paths(self, solution: kpi.Solution, starts: Any, waves: Any = None) -> Any:
        """(times, starts, n + 2): the states, the cost so far and the disturbance's energy."""
        shape, calls = (len(starts), self.n + 2), count()

        def rates(t: float, y: Any) -> Any:
            if next(calls) > _MOST_CALLS:
                raise TimeoutError
            x = y.reshape(shape)[:, :-2]
            u = solution.control(x)[:, 0]
            w = 0 * u if waves is None else waves[:, 0] * np.sin(waves[:, 1] * t + 1)
            rate = x @ self.A.T + np.outer(u, self.b) + np.outer(w, 0.5 * self.h)
            for row, factor, form, i, j in self.terms:
                rate[:, row] += factor * _TERMS[form](x[:, i], x[:, j])
            rate = np.column_stack([rate, (x * x).sum(axis=1) + self.weight * u**2, w**2])
            if waves is not None:  # nothing is claimed past the region, so a path stops out there
                rate *= np.clip(2 - np.abs(x).max(axis=1, keepdims=True) / self.size, 0, 1)
            return rate.ravel()

        def over(t: float, y: Any) -> float:
            farthest = np.abs(y.reshape(shape)[:, :-2]).max() / self.size
            return min(farthest - 1e-3, 1e4 - farthest) if waves is None else 1.0

        over.terminal = True  # type: ignore[attr-defined]
        first, span = np.c_[starts, np.zeros((len(starts), 2))], (0, 1e4 if waves is None else 30)
        options = {"rtol": 1e-7, "atol": 1e-10, "lband": self.n + 1, "uband": self.n + 1}
        path = solve_ivp(rates, span, first.ravel(), "LSODA", events=over, **options)
        return path.y.T.reshape(-1, *shape)


def trial(seed: int) -> tuple[str, float]:
    """The outcome, and the seconds that solving and judging took."""
    drawn, begun = Drawn(seed), time.process_time()
    try:
        solution = kpi.solve(drawn.problem())
    except kpi.SolveError:
        return "no solution", time.process_time() - begun
    verified, seconds = kpi.evaluate(solution).verified, time.process_time() - begun
    try:
        refuted = verified and drawn.refutation(solution)
    except TimeoutError:
        refuted = "the simulation does not end"
    if refuted:
        print(f"seed {seed}: {refuted}", file=sys.stderr)
    return f"refuted: {refuted}" if refuted else "verified" if verified else "not verified", seconds


def run(plants: int = 1000) -> list[Row]:
    results, rows = side_by_side(trial, range(plants)), []
    for outcome in "verified", "not verified", "no solution":
        if seconds := [took for what, took in results if what == outcome]:
            times = f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s"
            rows.append((outcome.capitalize(), f"{len(seconds)} of {plants}; {times}", ""))
    wrong = [
        f"seed {k} {what}" for k, (what, _) in enumerate(results) if what.startswith("refuted")
    ]
    return [*rows, ("Verified, and refuted", "; ".join([str(len(wrong)), *wrong]), "0")]


if __name__ == "__main__":
    show(run(*map(int, sys.argv[1:])))
