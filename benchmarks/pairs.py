"""Every pair of a problem's features, on one mild pendulum, from the keys to compiled C.

The plant, the cost and the rig are written a second time in plain Python, and SciPy simulates
those. To show that this would notice a key that kpi ignores, each is also kept from kpi on purpose.
`python -m benchmarks.pairs logs` runs the pairs that hold that feature.
"""

import ctypes
import math
import pickle
import runpy
import shutil
import signal
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import odeint
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are

import kpi
from benchmarks import Row, show, side_by_side

FEATURES = (
    *("definitions", "mass", "angles", "non_affine", "joint_cost", "state_limits", "set_point"),
    *("friction", "vectors", "starts", "game", "limits", "coupled", "sample_time", "delay"),
    *("outputs", "uncertainty", "logs", "function", "untraced"),
)
# The rest only spell the plant in another way.
_MEANINGFUL = [f for f in FEATURES if f not in ("definitions", "vectors", "function", "untraced")]
# The metric that shows that the verdict has looked at a feature.
_WITNESS = {
    "state_limits": "kept_share",
    "friction": "sticking_band",
    "game": "measured_gain",
    "outputs": "noise_scatter",
    "uncertainty": "robust_share",
    "logs": "held_back_fit",
}
_SAMPLE, _DELAY, _NOISE, _HORIZON = 0.1, 0.05, 1e-4, 12.0
_REACH = np.array([0.5, 0.15])  # of the region
_FASTEST, _STRONGEST = 0.2, 0.5  # the limits: the best loop without them passes both
_FRICTION, _MOTORS, _GAMMA = 0.01, (0.9, 1.1), 2.0
_PATIENCE = 400  # seconds for one pair


class Pendulum:
    """The truth for a set of features, and the same as a user would state it."""

    def __init__(self, features: Iterable[str]) -> None:
        self.has = has = Counter(features)  # one or zero for each
        self.coded = bool(has["function"] or has["untraced"])
        self.sampled = bool(has["sample_time"] or has["delay"] or has["outputs"])
        self.m = 1 + has["coupled"]
        self.trim = np.array([0.2 * has["set_point"], 0.0])[: self.m]
        self.rest = np.array([math.asin(self._push(self.trim[0]) / self._mass(0)), 0.0])
        self.limit = np.array([_STRONGEST if has["limits"] or has["coupled"] else np.inf, 0.1])
        self.limit = self.limit[: self.m]

    def _push(self, u: Any) -> Any:
        return u + 0.3 * np.sin(u) if self.has["non_affine"] else u

    def _mass(self, speed: Any) -> Any:
        return 1.2 + 0.5 * speed**2 if self.has["mass"] else 1.0

    def rate(self, x: Any, u: Any, w: Any = (0,), motor: float = 1, sign: Any = np.sign) -> list:
        sine = math.sin(x[0]) if self.has["untraced"] else np.sin(x[0])
        drift = -sine - x[1] - (_FRICTION * sign(x[1]) if self.has["friction"] else 0)
        force = motor * self._push(u[0]) + 0.3 * w[0]
        return [x[1] + (0.3 * u[1] if self.m > 1 else 0), drift + force / self._mass(x[1])]

    def _slipping(self, x: Any, _: float, u: Any, motor: float = 1) -> list:
        """The rate for SciPy, which needs the jump of friction rounded."""
        return self.rate(x, u, motor=motor, sign=lambda speed: math.tanh(1e4 * speed))

    def cost(self, x: Any, u: Any) -> float:
        off, du = x[0] - self.rest[0], u - self.trim
        q = 4 * (2 - 2 * math.cos(off) if self.has["angles"] else off**2) + 4 * x[1] ** 2
        joint = self.has["joint_cost"] * (x[1] * du[0] + du[0] ** 4)
        return q + du @ du + self.has["coupled"] * du[0] * du[-1] + joint

    def problem(self, folder: Path, no_drift: bool = False) -> kpi.Problem:
        has, rest, trim = self.has, float(self.rest[0]), float(self.trim[0])
        keys: dict[str, Any] = {"states": ["x1", "x2"], "controls": ["u1", "u2"][: self.m]}
        keys |= {"parameters": {"motor": 1}, "limits": {}}
        push = "motor*(u1 + 0.3*sin(u1))" if has["non_affine"] else "motor*u1"
        push += " + 0.3*w" * has["game"]
        drift = "-sin(x1) - x2" + f" - {_FRICTION}*sign(x2)" * has["friction"]
        speed, off = "x2", f"(x1 - {rest!r})"
        if has["vectors"]:
            keys["states"], speed = {"x": 2}, "sum(pick*x)"
            keys["parameters"]["pick"] = np.array([0, 1.0])
        if has["definitions"]:
            keys["definitions"] = {"push": push, "speed": speed, "off": off}
            push, speed, off = "push", "speed", "off"
        first, drift = speed + " + 0.3*u2" * has["coupled"], "0" if no_drift else drift
        keys["dynamics"] = {"x1": first, "x2": f"{drift} + {push}"}
        if has["mass"]:
            second = f"(1.2 + 0.5*{speed}^2)*(x2' - ({drift})) = {push}"
            keys["dynamics"] = [second, f"x1' = {first}"]
        q = (f"8*(1 - cos({off}))" if has["angles"] else f"4*{off}^2") + f" + 4*{speed}^2"
        keys["cost"] = {"state": q, "control": [[1, 0.5], [0.5, 1]] if has["coupled"] else 1}
        if has["joint_cost"]:
            du = f"(u1 - {trim})"
            keys["cost"] = f"{q} + {du}^2 + x2*{du} + {du}^4"
            keys["cost"] += f" + u2^2 + {du}*u2" * has["coupled"]
        for name, middle, limit in zip(keys["controls"], self.trim, self.limit, strict=True):
            keys["limits"] |= {name: [middle - limit, middle + limit]} if limit < np.inf else {}
        if has["state_limits"]:
            keys["limits"]["x2"] = [-_FASTEST, _FASTEST]
        box = np.transpose([self.rest - _REACH, self.rest + _REACH])
        if has["starts"]:
            keys["starts"] = self.states(40)
        else:
            keys["region"] = dict(zip(["x1", "x2"], box.tolist(), strict=True))
        named = has["logs"] and has["joint_cost"]  # whose trim is not learned
        added = {
            "angles": {"angles": ["x1"]},
            "set_point": {"equilibrium": {"x1": rest} | ({"u1": trim} if named else {})},
            "game": {"disturbances": ["w"], "gamma": _GAMMA},
            "delay": {"delay": _DELAY},
            "outputs": {"outputs": ["x1"], "noise": _NOISE},
            "uncertainty": {"uncertainty": {"motor": _MOTORS}},
        }
        for feature in +has:
            keys |= added.get(feature, {})
        keys |= {"sample_time": _SAMPLE} if self.sampled else {}
        keys |= {"data": self._logged(folder / "log.csv")} if has["logs"] else {}
        if self.coded:
            del keys["dynamics"]
            return kpi.Problem.from_functions(self.rate, **keys)
        return kpi.Problem(**keys)

    def _logged(self, path: Path) -> dict[str, Any]:
        rng, rows = np.random.default_rng(0), []
        for trial, x in enumerate(self.states(6, 1.5)):
            for k, u in enumerate(self.trim + rng.uniform(-1, 1, (10, self.m))):
                times = 0.04 * np.arange(10 * k, 10 * k + 11)
                *path_, x = odeint(self._slipping, x, times, (u,))
                rows += [[trial, t, *state, *u] for t, state in zip(times, path_, strict=False)]
        header = ",".join(["trial", "time", "x1", "x2", "u1", "u2"][: 4 + self.m])
        np.savetxt(path, rows, delimiter=",", header=header, comments="")
        terms = ["sin(x1)", "x2", *["sign(x2)"] * self.has["friction"]]
        return {"files": [str(path)], "episode": "trial", "drift_terms": terms, "gain_terms": [1]}

    def states(self, count: int, reach: float = 1) -> np.ndarray:
        """Two corners from which the limits bind, and then random states."""
        inside = np.random.default_rng(0).uniform(-1, 1, (count - 2, 2))
        return self.rest + reach * _REACH * np.vstack([[1, -1], [-1, -1], inside])

    def read(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        y = x + np.array([2 * np.pi * self.has["angles"] * rng.integers(-1, 2), 0])
        return y[:1] + rng.normal(0, _NOISE, 1) if self.has["outputs"] else y

    def path(self, step: Callable[[Any], Any], x: np.ndarray, motor: float) -> np.ndarray:
        rng, times = np.random.default_rng(0), np.arange(0, _HORIZON, _SAMPLE)
        if not self.sampled:
            return odeint(lambda x, t: self._slipping(x, t, step(x), motor), x, times, rtol=1e-6)
        path, u, late = [x], self.trim, _DELAY * self.has["delay"]
        for _ in times:
            before, u = u, step(self.read(path[-1], rng))
            assert (np.abs(u - self.trim) <= self.limit + 1e-12).all(), f"{u} is past its limit"
            path.append(self.after(late, path[-1], before, motor))
            path.append(self.after(_SAMPLE - late, path[-1], u, motor))
        return np.array(path)

    def after(self, time: float, x: np.ndarray, u: np.ndarray, motor: float = 1) -> np.ndarray:
        return odeint(self._slipping, x, [0, time], (u, motor))[-1] if time else x

    def best_gain(self) -> np.ndarray:
        """Near rest, by SciPy's Riccati equations. A sampled loop holds the disturbance too."""
        m, size = self.m, 2 + self.m + self.has["game"]
        point, moves = np.r_[self.rest, self.trim, 0], 1e-4 * np.eye(size, 3 + m)

        def slope(function: Callable[[np.ndarray], Any], y: np.ndarray) -> np.ndarray:
            return (
                np.transpose([np.subtract(function(y + d), function(y - d)) for d in moves]) / 2e-4
            )

        def price(y: np.ndarray) -> float:
            return self.cost(y[:2], y[2:-1]) - (_GAMMA * y[-1]) ** 2

        rates = slope(lambda y: self.rate(y[:2], y[2:-1], y[-1:]), point)
        W = slope(lambda y: slope(price, y), point) / 2
        W = (W + W.T) / 2
        if not self.sampled:
            A, B = np.split(rates, [2], axis=1)
            P = solve_continuous_are(A, B, W[:2, :2], W[2:, 2:], s=W[:2, 2:])
            return -np.linalg.solve(W[2:, 2:], B.T @ P + W[2:, :2])[:m]
        rates = np.vstack([rates, np.zeros((size - 2, size))])
        flows = [expm(time * _SAMPLE * rates) for time in np.arange(0.01, 1, 0.02)]
        W, moved = np.mean([flow.T @ W @ flow for flow in flows], axis=0), expm(_SAMPLE * rates)[:2]
        W = (W + W.T) / 2
        P = solve_discrete_are(moved[:, :2], moved[:, 2:], W[:2, :2], W[2:, 2:], s=W[:2, 2:])
        total = W + moved.T @ P @ moved
        return -np.linalg.solve(total[2:, 2:], total[2:, :2])[:m]


def attempt(features: Iterable[str], prove: bool = False, withheld: str = "") -> str:
    """`verified`, or `refused` or `denied` with the reason. Any fault raises.

    The feature ``withheld`` is true of the pendulum, but kpi is not told.
    """
    truth = Pendulum(features)
    stated = Pendulum(truth.has.keys() - {withheld})
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        folder = Path(name)
        try:
            problem = stated.problem(folder, no_drift=bool(truth.has["logs"]))
        except kpi.InputError as error:
            return f"refused: {error}"
        solution = kpi.solve(problem, **_quickest(truth))
        _check_law(truth, solution)
        _check_gain(truth, solution)
        report = kpi.evaluate(solution, starts=20)
        assert str(solution) and str(report)
        assert (report.metrics["verified_level"] is None) == truth.has["starts"], "not its starts"
        if report.verified:
            for feature in _WITNESS.keys() & stated.has:
                assert report.metrics[_WITNESS[feature]] is not None, f"{feature} was not judged"
            _check_loop(truth, solution)
            if truth.has["uncertainty"]:
                _check_range(solution, stated)
        _check_copies(truth, solution, folder)
        if prove:
            _check_proof(truth, solution, folder)
    return "verified" if report.verified else f"denied: {' '.join(report.findings)}"


def _quickest(truth: Pendulum) -> dict[str, Any]:
    """The solver is not what is tried here."""
    if not (truth.has["friction"] or truth.has["untraced"]):
        return {"solver": "series", "basis": {"degree": 4}}
    if truth.has["untraced"] and truth.has["non_affine"]:  # a hundred calls for each state
        return {"basis": {"degree": 2}, "tolerance": 1e-2}
    plain = not {"non_affine", "joint_cost", "state_limits"} & truth.has.keys()
    return (
        {"basis": {"degree": 2 if truth.has["friction"] else 6}, "sampling": "region"}
        if plain
        else {}
    )


def _check_law(truth: Pendulum, solution: kpi.Solution) -> None:
    """The plant is the true one, and the law is the best reply to V for the true cost."""
    has, x, slack = truth.has, truth.states(8), 2e-3 if truth.has["logs"] else 1e-6
    u, w = solution.control(x), solution.disturbance(x) if has["game"] else np.zeros((8, 1))
    rates = solution.problem.dynamics(x, u, w if has["game"] else None)
    assert_allclose(rates, [*map(truth.rate, x, u, w)], atol=slack)
    assert_allclose([*solution.problem.equilibrium.values()], [*truth.rest, *truth.trim], 0, slack)
    assert (np.abs(u - truth.trim) <= truth.limit + 1e-12).all(), "an input is past its limit"
    if has["angles"]:
        assert_allclose(solution.control(x - [4 * np.pi, 0]), u, atol=1e-7)
    steps = 1e-6 * np.eye(2)
    slopes = np.transpose([solution.value(x + d) - solution.value(x - d) for d in steps]) / 2e-6
    if has["game"]:
        pushes = [np.subtract(truth.rate(*y, [1]), truth.rate(*y)) for y in zip(x, u, strict=True)]
        worst = np.sum(slopes * pushes, axis=1) / (2 * _GAMMA**2)
        assert_allclose(w[:, 0], worst, atol=slack, err_msg="not the worst disturbance")
    if has["state_limits"]:  # whose guard changes the law on purpose
        return
    nudges, best = 0.01 * np.array([*product((-1, 0, 1), repeat=truth.m)]), []
    for state, chosen, push, slope in zip(x, u, w, slopes, strict=True):
        near = truth.trim + np.clip(chosen - truth.trim + nudges, -truth.limit, truth.limit)
        payoff = [truth.cost(state, a) + slope @ truth.rate(state, a, push) for a in near]
        best.append(payoff[len(near) // 2] <= min(payoff) + 1e-6)
    assert all(best) != truth.sampled, "the best reply is the law unless it is held, and only then"


def _check_gain(truth: Pendulum, solution: kpi.Solution) -> None:
    """Near rest each input is the best one for the true state at the time when it acts."""
    if truth.has["friction"]:  # which has no linearisation, but a delay still calls for memory
        step, y = solution.controller().step, truth.states(2)[0, : 2 - truth.has["outputs"]]
        assert step(y)[0] != step(y)[0] or not truth.has["delay"], "it keeps no memory"
        return
    late, runs = _DELAY * truth.has["delay"], []
    for x in truth.rest + np.outer([0.05, -0.05], _REACH):
        controller, u, run = solution.controller(), truth.trim, []
        controller.reset(x)
        for _ in range(20):
            acting = truth.after(late, x, u)
            u = controller.step(x[: 2 - truth.has["outputs"]])
            x = truth.after(_SAMPLE - late, acting, u)
            run.append([*acting, *u])
        runs.append(run)
    x, u = np.split(np.subtract(*runs), [2], axis=1)
    best = x @ truth.best_gain().T
    miss = np.abs(u - best).max() / np.abs(best).max()
    assert miss < 0.02, f"near rest the input is {miss:.1%} off Riccati's"


def _check_range(solution: kpi.Solution, stated: Pendulum) -> None:
    """With the motor wired the wrong way round at one end, the verdict must go."""
    wider = {"uncertainty": {"motor": [-9, 1]}} if stated.has["uncertainty"] else {}
    solution = kpi.solve(solution.problem.replace(**wider), **_quickest(stated))
    assert not kpi.evaluate(solution, starts=20).verified, "the range was not tried"


def _check_copies(truth: Pendulum, solution: kpi.Solution, folder: Path) -> None:
    """Pickled, saved and exported, it answers the same readings in the same way."""
    rng = np.random.default_rng(0)
    readings = [truth.read(x, rng) for x in np.linspace(*truth.states(3)[::2], 12)]
    steps = {"pickle": pickle.loads(pickle.dumps(solution)).controller().step}
    if truth.coded:
        for write in (solution.save, lambda path: kpi.export(solution, path)):
            assert "function" in _refusal(write, folder / "controller.c")
    else:
        solution.save(folder / "solution.json")
        loaded = kpi.Solution.load(folder / "solution.json")
        assert str(loaded) == str(solution)
        kpi.export(loaded, folder / "controller.py")
        steps["file"] = loaded.controller().step
        steps["module"] = runpy.run_path(str(folder / "controller.py"))["Controller"]().step
        steps |= {"C": _compiled(loaded, folder)} if shutil.which("cc") else {}
    expected = [*map(solution.controller().step, readings)]
    for name, step in steps.items():
        assert_allclose([*map(step, readings)], expected, atol=1e-7, err_msg=name)


def _compiled(solution: kpi.Solution, folder: Path) -> Callable[[Any], Any]:
    kpi.export(solution, folder / "controller.c")
    (folder / "user.c").write_text('#include "controller.c"\nkpi_state state;\n')
    flags = "-std=c99 -pedantic -Wall -Wextra -Werror -shared -fPIC user.c -o c.so -lm"
    subprocess.run(["cc", *flags.split()], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "c.so"))
    state = ctypes.byref(ctypes.c_double.in_dll(library, "state"))
    library.kpi_reset(state)

    def step(y: np.ndarray) -> np.ndarray:
        u = np.full(len(solution.problem.controls), np.nan)
        library.kpi_step(state, y.ctypes, u.ctypes)
        return u

    return step


def _refusal(call: Callable[..., Any], *arguments: Any) -> str:
    try:
        call(*arguments)
    except kpi.InputError as error:
        return str(error)
    raise AssertionError("this should have been refused")


def _check_proof(truth: Pendulum, solution: kpi.Solution, folder: Path) -> None:
    searches = truth.has["coupled"] and not (truth.has["non_affine"] or truth.has["joint_cost"])
    if truth.coded or truth.sampled or truth.has["uncertainty"] or searches:
        assert _refusal(kpi.prove, solution)
        return
    proof = kpi.prove(solution, effort=0.02)
    assert str(proof)
    assert not (truth.has["friction"] and proof.share)  # it sticks short of rest
    if proof.share:
        proof.save(folder / "proof.json")
        assert kpi.check(folder / "proof.json")


def _check_loop(truth: Pendulum, solution: kpi.Solution) -> None:
    """What `verified` promises, on the true plant."""
    near = 2 * _FRICTION if truth.has["friction"] else 2e-3
    for x, motor in product(truth.states(2), _MOTORS if truth.has["uncertainty"] else [1]):
        path = truth.path(solution.controller().step, x, motor)
        assert np.abs(path[-1] - truth.rest).max() < near, f"from {x} it ends at {path[-1]}"
        if truth.has["state_limits"]:
            fastest = np.abs(path[:, 1]).max()
            assert fastest < 1.01 * _FASTEST, f"from {x} the speed reaches {fastest}"


class _Overdue(BaseException):
    """No `except Exception` on the way out may swallow it."""


def _overdue(*_: object) -> None:
    raise _Overdue


def _outcome(features: tuple[str, ...], withheld: str = "") -> str:
    signal.signal(signal.SIGALRM, _overdue)
    signal.alarm(_PATIENCE)
    try:
        said = attempt(features, not withheld, withheld)
    except _Overdue:
        said = f"{'unfinished' if withheld else 'fault'}: no answer in {_PATIENCE} s"
    except Exception as error:
        said = f"fault: {type(error).__name__}: {' '.join(str(error).split())[:200]}"
    signal.alarm(0)
    print(*features, f"without {withheld}" * bool(withheld), said[:70], file=sys.stderr)
    return said


def run(holding: Iterable[str] = ()) -> list[Row]:
    pairs = [pair for pair in combinations(FEATURES, 2) if set(holding) <= set(pair)]
    reasons = sorted(zip(side_by_side(_outcome, pairs), pairs, strict=True))
    controls = side_by_side(_outcome, combinations(_MEANINGFUL, 1), _MEANINGFUL)
    missed = [f for f, said in zip(_MEANINGFUL, controls, strict=True) if said[:5] != "fault"]
    kinds = Counter(said.split(":")[0] for said, _ in reasons)
    return [
        ("Pairs that work and are verified", f"{kinds['verified']} of {len(pairs)}", ""),
        ("Solved, and denied with a reason", str(kinds["denied"]), ""),
        ("Refused at once", str(kinds["refused"]), ""),
        ("Faults", str(kinds["fault"]), "0"),
        (
            "Features withheld from kpi unnoticed",
            ", ".join(missed) or f"0 of {len(_MEANINGFUL)}",
            "0",
        ),
        *((" with ".join(pair), said, "") for said, pair in reasons if said != "verified"),
    ]


if __name__ == "__main__":
    show(run(sys.argv[1:]))
