"""A controller's step on a plant, with a held and late input: near rest, and in simulation.

The plant need not be the controller's model, nor the timing the one that it was designed for.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, clip, constant, join, variable, where
from kpi.numerics.integrator import marching_method
from kpi.numerics.loop import BAND
from kpi.problem.model import Model
from kpi.rig.design import hold
from kpi.rig.keys import in_samples
from kpi.rig.outputs import output_slopes
from kpi.rig.step import Step

_ESCAPED = 1e6
_SECTIONS = 12  # all-pass filters that stand for a long delay; a margin errs by about 0.1%
_STIFF = 30  # time constants in a sample, beyond which explicit steps cost more than implicit ones
_CALL = 2e-6  # seconds that a Python function takes for a row; a call is worth 25 rows
_DRAWS = 100_003  # of noise; each start reads them from its own place


class Timing(NamedTuple):
    sample_time: float
    delay: float


class Tangent(NamedTuple):
    """The loop near rest. Each is a matrix of [the loop's state, the readings' noise]."""

    onward: Array  # the loop's next state, which begins with the plant's
    old: Array  # the input in the first part of a sample
    new: Array


@dataclass(frozen=True)
class Runs:
    """A row for each start. States are scaled."""

    settled: NDArray[np.bool_]
    cut_short: NDArray[np.bool_]  # out of rounds before anything was decided
    z: Array  # at the end
    time: Array
    cost: Array  # with no price on the disturbance
    gain: Array  # the largest, at any sample, of that cost over the disturbance's energy, rooted
    trace: Array  # (starts, samples, [z, time, cost, energy, the input applied])


class RigLoop:
    """A run ends where it leaves the box ``fence``. ``drive`` is the disturbance, from the state,
    the time and the constants of the run.
    """

    def __init__(
        self, step: Step, plant: Model, fence: Array | None = None, drive: Function | None = None
    ) -> None:
        self.step, self.plant, self.game, self.drive = step, plant, plant.game, drive
        everywhere = np.tile([-_ESCAPED, _ESCAPED], (self.game.n, 1))
        self.fence = everywhere if fence is None else np.clip(fence, -_ESCAPED, _ESCAPED)
        rig = plant.rig if plant.rig.sample_time else step.problem.rig
        self.timing = Timing(rig.sample_time, rig.delay)
        # A controller with no observer takes its readings for the states, whatever they are.
        self._sensed = step.observed or (plant.rig.observed and not step.problem.rig.observed)
        self.noise = plant.rig.noise if self._sensed else np.zeros(self.game.n)

    def tangent(self, timing: Timing) -> Tangent:
        (A, B), n, m = self.game.linearisation[:2], self.game.n, self.game.m
        whole, fraction = in_samples(timing.delay, timing.sample_time)
        # What the controller allows for is kept exact, since it cancels that at every frequency.
        rig = self.step.problem.rig
        exact = min(whole, in_samples(rig.delay, rig.sample_time)[0])
        sections = min(whole - exact, max(_SECTIONS // m, 4))
        each = (whole - exact) / (sections or 1)
        poles = [0.0] * exact + [(each - 1) / (each + 1)] * sections + [0.0] * bool(fraction)
        slopes = self.step.slopes
        ends = np.cumsum([n, len(slopes) - m, *[m] * len(poles)])
        entries = np.eye(ends[-1] + len(self.noise))
        z, memory, *line, noise = (entries[a:b] for a, b in pairwise([0, *ends.tolist(), None]))
        moved = slopes @ np.vstack([memory, self._sensors @ z + noise])
        signals, stored = [moved[-m:]], []
        for pole, state in zip(poles, line, strict=True):
            signals.append(state - pole * signals[-1])
            stored.append(signals[-2] + pole * signals[-1])
        old, new = signals[-1], signals[-1 - bool(fraction)]
        for share, u in ((fraction, old), (1 - fraction, new)):
            if share:
                free, pushed = hold(A, B, share * timing.sample_time)
                z = free @ z + pushed @ u
        return Tangent(np.vstack([z, moved[:-m], *stored]), old, new)

    def growth(self, timing: Timing) -> float:
        """The rate at which the worst small motion grows, less the allowance for round-off."""
        onward = self.tangent(timing).onward
        if not np.isfinite(onward).all():
            return np.inf
        radius = np.abs(np.linalg.eigvals(onward[:, : len(onward)])).max()
        return float(np.log(max(radius, 1e-3)) - 1e-12) / timing.sample_time

    def scatter(self, timing: Timing, slow: float) -> Array:
        """The standard deviation that noise gives each state of a stable loop near rest.

        A mode that decays only through higher orders is given a hundredth of the ``slow`` rate.
        """
        if not self.noise.any():
            return np.zeros(self.game.n)
        onward = self.tangent(timing).onward
        A, kicks = onward[:, : len(onward)], onward[:, len(onward) :] * self.noise
        A = A * np.exp(-max(self.growth(timing) + slow / 100, 0) * timing.sample_time)
        covariance = scipy.linalg.solve_discrete_lyapunov(A, kicks @ kicks.T)
        return np.sqrt(np.abs(covariance.diagonal()[: self.game.n]))

    def rounds_in(self, seconds: float, starts: int) -> int:
        """The steps of the integrator that each start may take in about this much work."""
        starts, each = max(starts, 16), 1e-7 * starts
        for function, times in zip(self._functions, (1, 8), strict=True):
            calls = sum(node.op == "call" for node in function.nodes)
            each += times * (function.compiled.work * starts + calls * _CALL * (25 + starts))
        return int(seconds / each)

    def run(
        self,
        starts: Array,
        horizon: float,
        rounds: int,
        *,
        timing: Timing | None = None,
        radius: float | Array = -np.inf,
        dwell: float = 0.0,
        memory: Array | None = None,
        constants: Array | None = None,
        rng: np.random.Generator | None = None,
        tolerance: float = 1e-6,
        pieces: int = 1,
        record: bool = False,
    ) -> Runs:
        """Until each start has been within ``radius`` for ``dwell``. Noise needs an ``rng``.

        The fence is looked at after each step, of which a sample takes at least ``pieces``.
        """
        from kpi.numerics.compiled import sampling

        game, count, (h, delay) = self.game, len(starts), timing or self.timing
        n, columns = game.n, self._columns
        samples = int(min(np.ceil(horizon / h), rounds))
        rows = np.zeros((count, columns["constants"].stop))
        rows[:, :n], rows[:, columns["radius"]] = game.frame.wrap(starts), radius
        rows[:, columns["dwell"]] = np.ceil(dwell / h) + 0.5
        rows[:, columns["memory"]] = 0 if memory is None else memory
        rows[:, columns["constants"]] = 0 if constants is None else constants
        noise, offsets = np.zeros(1), np.zeros(count, dtype=np.int64)
        if rng is not None and self.noise.any():
            noise, offsets = rng.standard_normal(_DRAWS), rng.integers(_DRAWS, size=count)
        ledger = np.zeros((count, 3))
        trace = np.full((count, (samples + 1) * record, columns["input"].stop), np.nan)
        stiff = self._fastest * h > _STIFF + n or bool(game.friction)
        system, *method = marching_method(self._functions[1], rows, n, stiff, clock=True)
        floor = 1e-3 if game.friction else 1.0  # a contact grips in a thin layer
        options = game.frame.periods, *method, tolerance, floor, rounds * pieces, h / pieces
        tick = self._functions[0].compiled

        def work(part: slice) -> None:
            with tick.loaded() as first, system.loaded() as second:
                sampling.run_sampled(
                    *(*first, *second, rows[part], ledger[part], trace[part], game.m),
                    *(len(self.noise), noise, offsets[part], h, *in_samples(delay, h), samples),
                    *options,
                )

        (tick if tick.foreign else system).share(work, count, 3 * system.width)
        fate, last = ledger[:, 0], {name: rows[:, part] for name, part in columns.items()}
        settled = (last["calm"] > last["dwell"])[:, 0]
        if game.friction:
            near = (np.abs(last["z"]) <= last["radius"]).all(axis=1)
            settled &= near | game.friction.holds(last["z"])
        late = (fate == sampling.OUT_OF_TIME) & (samples * h < horizon)
        return Runs(
            settled,
            ~settled & (late | (fate == sampling.OUT_OF_ROUNDS)),
            last["z"],
            last["time"][:, 0],
            last["cost"][:, 0],
            np.sqrt(last["peak"][:, 0]),
            trace,
        )

    @cached_property
    def _sensors(self) -> Array:
        return output_slopes(self.plant) if self._sensed else np.diag(self.game.frame.scale)

    @cached_property
    def _fastest(self) -> float:
        return float(-np.linalg.eigvals(self.game.linearisation.A).real.min())

    @cached_property
    def _columns(self) -> dict[str, slice]:
        n = self.game.n
        sizes = {"z": n, "time": 1, "cost": 1, "energy": 1, "input": self.game.m}
        sizes |= {"noise": len(self.noise), "done": 1, "calm": 1, "peak": 1}
        sizes |= {"memory": self.step.size, "anchor": n, "radius": n, "dwell": 1}
        sizes["constants"] = self.drive.inputs[2].size if self.drive else 0
        ends = np.cumsum([*sizes.values()]).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    @cached_property
    def _functions(self) -> tuple[Function, Function]:
        """What happens at a sample, and the plant between samples. Both take a whole row."""
        game, frame, whole = self.game, self.game.frame, variable(self._columns["constants"].stop)
        row = {name: whole[part] for name, part in self._columns.items()}
        z, u, calm = row["z"], row["input"], constant(np.zeros(game.p))
        w = self.drive(z, row["time"], row["constants"]) if self.drive else calm
        low, high = self.fence.T
        outside = join([low - z, z - high]).max()
        cost = game.true_cost(z, join([u, calm]))
        system = join([game.true_velocity(z, join([u, w])), 1, cost, _energy(w), outside])

        x = frame.to_user(z)
        y = self.plant.rig.measure(x) if self._sensed else x
        memory, asked = self.step.graph(row["memory"], y + self.noise * row["noise"])
        moved = (abs(z - row["anchor"]) - row["radius"]).max()
        if game.friction:  # it is at rest wherever it sticks
            row["anchor"], moved = (
                where(moved, z, row["anchor"]),
                join([moved, abs(z) - BAND]).max(),
            )
        quiet = where(moved, 0, row["calm"] + 1)
        ratio = where(row["energy"], row["cost"] / row["energy"], 0)
        row |= {
            "input": clip(asked, *self.plant.limits.T) - game.trim,
            "done": join([quiet - row["dwell"], outside]).max(),
            "calm": quiet,
            "peak": where(outside, row["peak"], join([row["peak"], ratio]).max()),
            "memory": memory,
        }
        return Function([whole], join(row.values())), Function([whole], system)


def _energy(w: Node) -> Any:
    return w @ w if w.size else 0
