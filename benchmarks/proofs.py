"""Proofs with no settings, and a hunt for a covered start that SciPy's integrator loses.

`python -m benchmarks.proofs plants`, `... reversed` and `... random 50` run one part each.
"""

import sys
import tempfile
import time
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

import kpi
from benchmarks import Row, show, side_by_side
from benchmarks.hard_plants import SEEDS

PROBLEMS = Path(__file__).parents[1] / "config/problems"
SHARES = {
    **dict.fromkeys(["planar_hjb", "duffing", "van_der_pol_limited", "lorenz"], 0.995),
    **{"f8_stall": 0.99, "pendulum_swing_up": 0.95, "cart_pole": 0.3, "rigid_body": 0.7},
}
STARTS = {"van_der_pol_ring": [0.3] * 4 + [0.0] * 4, "allen_cahn": [0.9] * 12}
GAMES = {"planar_game": 0.995, "quartic_game": 0.995, "van_der_pol_game": 0.85}
# mu: the box around the basin, and the share of the basin that LyZNet's authors report.
REVERSED = {1: ([2.5, 3.5], 0.956), 3: ([3.0, 6.0], 0.851)}
LINEAR: dict[str, Any] = {"solver": "series", "basis": {"degree": 2}}
TERMS = ["{a}*{b}", "{a}^3", "{a}^2*{b}", "sin(2*{a})*{b}", "{a}*abs({a})", "{b}*tanh(3*{a})"]
TERMS += ["(exp({a}) - 1 - {a})"]
NUMPY = {"sin": np.sin, "abs": np.abs, "tanh": np.tanh, "exp": np.exp, "__builtins__": {}}


def run() -> list[Row]:
    return [*plants(), *reversed_oscillator(), *random_plants()]


def _timed(solution: kpi.Solution, starts: object = None) -> tuple[kpi.Proof, str]:
    began = time.process_time()
    proof = kpi.prove(solution, starts)
    proving = time.process_time() - began
    with tempfile.TemporaryDirectory() as folder:
        proof.save(Path(folder, "proof.json"))
        began = time.process_time()
        held = kpi.check(Path(folder, "proof.json"))
    checking = time.process_time() - began
    return proof, f"in {proving:.1f} s; {'checked' if held else 'REJECTED'} in {checking:.1f} s"


def plants(*names: str) -> list[Row]:
    jobs = product(names or [*STARTS, *SHARES, *GAMES], SEEDS)
    return side_by_side(_plant, *zip(*jobs, strict=True))


def _plant(name: str, seed: int) -> Row:
    problem = kpi.Problem.from_file(PROBLEMS / f"{name}.yaml")
    proof, times = _timed(kpi.solve(problem, seed=seed), STARTS.get(name))
    if name in STARTS:
        found, target = f"the start is {'NOT ' * (not proof.covers(STARTS[name]))}proved", "it is"
    elif name in GAMES:
        found = f"gamma {proof.gamma} on {proof.gain_share or 0:.2%}"
        target = f"{problem.gamma:g} on {GAMES[name]:.1%}"
    else:
        found, target = f"{proof.share:.2%}", f"{SHARES[name]:.1%}"
    return f"{name}, seed {seed}", f"{found} {times}", target


def reversed_oscillator() -> list[Row]:
    return side_by_side(_reversed, REVERSED)


def _reversed(mu: int) -> Row:
    """The control is too dear to matter. The basin is the inside of the oscillator's cycle."""
    from matplotlib.path import Path as Outline

    box, published = REVERSED[mu]
    problem = kpi.Problem(
        states=["x", "y"],
        controls=["u"],
        dynamics={"x": "-y", "y": f"x + {mu}*(x^2 - 1)*y + u"},
        cost={"state": 1, "control": 1e9},
        region={"x": [-box[0], box[0]], "y": [-box[1], box[1]]},
    )
    proof, times = _timed(kpi.solve(problem, **LINEAR))

    def forwards(t: float, z: np.ndarray) -> list[float]:
        return [z[1], -z[0] - mu * (z[0] ** 2 - 1) * z[1]]

    def top(t: float, z: np.ndarray) -> float:
        return z[1]

    path = solve_ivp(forwards, (0, 80), [2, 0], events=top, dense_output=True, rtol=1e-10)
    cycle = Outline(path.sol(np.linspace(*path.t_events[0][[-3, -1]], 4000)).T)
    x = np.random.default_rng(0).uniform(-1, 1, (50_000, 2)) * box
    inside, covered = cycle.contains_points(x), proof.covers(x)
    found = f"{covered[inside].mean():.1%} of the basin, {covered[~inside].sum()} points outside"
    return f"Reversed Van der Pol, mu = {mu}", f"{found}, {times}", f"{published:.1%}"


def random_plants(count: int = 200) -> list[Row]:
    """Linear designs with limits on random plants, so that most lose a part of their region."""
    shares, losing, tried, lost = np.transpose(side_by_side(_random, range(int(count))))
    found = (
        f"{lost.sum():.0f} of {tried.sum():.0f} covered starts lost; {losing.sum():.0f} plants "
        f"have a counterexample; the median share is {np.median(shares):.0%}, and "
        f"{np.sum(shares == 0)} have none"
    )
    return [(f"{count} random plants", found, "none lost")]


def _random(seed: int) -> tuple[float, bool, int, int]:
    """The share, whether there is a counterexample, and the covered starts tried and lost."""
    rng, names, solution = np.random.default_rng(seed), ["x", "y", "z"][: 2 + (seed % 5 == 4)], None
    keys = {"cost": {"state": 1, "control": 1}, "region": [-1.5, 1.5], "limits": [-2, 2]}
    while solution is None:
        dynamics = {name: _equation(rng, names) for name in names}
        with suppress(kpi.SolveError):
            problem = kpi.Problem(states=names, controls=["u"], dynamics=dynamics, **keys)
            solution = kpi.solve(problem, **LINEAR)
    proof = kpi.prove(solution, effort=0.04)
    x = rng.uniform(-2.5, 2.5, (4000, len(names))) * 10 ** rng.uniform(-1, 0, (4000, 1))
    covered = proof.covers(x)
    edge = x[covered]
    if not covered.all():  # those nearest to the edge of what is covered
        edge = edge[np.argsort(KDTree(x[~covered]).query(edge)[0])]
    lost = _lost(solution, dynamics, edge[:40]) if len(edge) else 0
    return proof.share, proof.counterexample is not None, len(edge[:40]), lost


def _equation(rng: np.random.Generator, names: list[str]) -> str:
    bends = (rng.choice(TERMS).format(a=rng.choice(names), b=rng.choice(names)) for _ in range(2))
    sizes = dict.fromkeys([*names, "u"], 1.0) | dict.fromkeys(bends, 0.4)
    return " + ".join(f"{rng.normal(0, size):.2f}*{term}" for term, size in sizes.items())


def _lost(solution: kpi.Solution, dynamics: dict[str, str], starts: np.ndarray) -> int:
    """With the equations read by Python, and not by kpi."""
    rates = [compile(text.replace("^", "**"), "rate", "eval") for text in dynamics.values()]

    def velocity(t: float, flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(starts.shape)
        values = dict(zip(dynamics, x.T, strict=True)) | {"u": solution.control(x)[:, 0]}
        return np.column_stack([eval(rate, NUMPY, values) for rate in rates]).ravel()

    def home(t: float, flat: np.ndarray) -> float:
        return np.abs(flat).max() - 1e-4

    home.terminal = True  # type: ignore[attr-defined]
    path = solve_ivp(
        velocity, (0, 5000), starts.ravel(), "DOP853", events=home, rtol=1e-8, atol=1e-10
    )
    return int((~(np.abs(path.y[:, -1].reshape(starts.shape)).max(axis=1) < 1e-3)).sum())


if __name__ == "__main__":
    parts = {"plants": plants, "reversed": reversed_oscillator, "random": random_plants}
    show(parts[sys.argv[1]](*sys.argv[2:]) if sys.argv[1:] else run())
