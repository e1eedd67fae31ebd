"""Plain simulations of the loop, which guide the search and find counterexamples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, apply, join, lookup
from kpi.numerics.integrator import Flow, integrate
from kpi.numerics.loop import SETTLED
from kpi.proof.checker.levels import Funnel, LevelSet
from kpi.proof.checker.space import Space
from kpi.proof.checker.system import System
from kpi.proof.checker.taylor import Taylor
from kpi.proof.search.budget import Budget

_ESCAPED = 1e4
_NUDGE = 1e-5
_PIXELS = {1: 256, 2: 100, 3: 24}  # along each axis of the picture of a set, at which paths stop


@dataclass(frozen=True)
class Runs:
    settled: Array
    barred: Array  # stopped at a state's limit
    flow: Flow


class Simulator:
    def __init__(self, system: System, starts: Array, budget: Budget) -> None:
        self.system, self.budget, self.n = system, budget, system.n
        self.pace, self.velocity = system.answer.loop().pace(starts), system.sampled(0)
        self.bounds = system.frame.to_scaled(system.limits.T).clip(-_ESCAPED, _ESCAPED)

    def _beyond(self, z: Node) -> Node:
        return join([self.bounds[0] - z, z - self.bounds[1]]).max()

    @cached_property
    def _settling(self) -> Function:
        def system(z: Node) -> Node:
            near = SETTLED - abs(self.system.frame.wrap(z)).max()
            return join([self.velocity(z), join([near, self._beyond(z)]).max()])

        return Function.of(system, self.n)

    def _integrate(self, system: Function, rows: Array, patience: int, record: bool) -> Flow:
        flow = integrate(
            system,
            rows,
            self.pace.horizon * patience,
            states=rows.shape[1],
            tolerance=1e-5 / patience**4,
            max_rounds=self.pace.rounds * patience**2,
            stiff=self.pace.stiff,
            record=record,
        )
        self.budget.spend(flow.work)
        return flow

    def run(self, starts: Array, patience: int = 1, record: bool = False) -> Runs:
        flow = self._integrate(self._settling, starts, patience, record)
        beyond = (flow.values <= self.bounds[0]) | (flow.values >= self.bounds[1])
        barred = (beyond & (np.abs(self.bounds) < _ESCAPED).any(axis=0)).any(axis=1)
        near = np.abs(self.system.frame.wrap(flow.values)).max(axis=1) < SETTLED
        return Runs(near & ~barred, barred, flow)

    def counterexample(self, suspects: Array) -> Array | None:
        """The nearest that still does not settle in a far longer and finer simulation."""
        suspects = suspects[np.argsort(np.abs(suspects).max(axis=1))[:4]]
        if len(suspects):
            runs = self.run(suspects, patience=10)
            suspects = suspects[~runs.settled & ~runs.barred]
        return suspects[0] if len(suspects) else None

    def neighbours(self, target: LevelSet | Funnel) -> Function:
        """The system of a path and n others beside it, until the first is within the set."""
        function, n, side = target.function, self.n, _PIXELS[self.n]
        pixels = (np.indices([side] * n).reshape(n, -1) * 2 + 1) / side - 1
        states = Taylor.box(Space(n, 1), pixels, np.full(pixels.shape, 0.5 / side))
        picture = target.encloses(function.frame @ states + np.c_[function.middle]) - 0.5
        to_y = np.linalg.inv(function.frame)

        def system(rows: Node) -> Node:
            z = rows[:n]
            y = to_y @ (self.system.frame.wrap(z) - function.middle)
            pixel = np.floor((y + 1) * (side / 2)) @ side ** np.arange(n)[::-1]
            home = SETTLED - abs(self.system.frame.wrap(z)).max()
            inside = join([apply("minimum", lookup(picture, pixel), 1 - abs(y).max()), home]).max()
            rates = [self.velocity(rows[k * n : (k + 1) * n]) for k in range(n + 1)]
            return join([*rates, join([inside, self._beyond(z)]).max()])

        return Function.of(system, n * (n + 1))

    def stretch(self, neighbours: Function, starts: Array, ruler: Array) -> tuple[Array, Array]:
        """Whether each start gets to the set, and the most that each axis is stretched."""
        n = self.n
        rows = (starts[:, None] + _NUDGE * np.eye(n + 1, n, -1)).reshape(len(starts), -1)
        flow = self._integrate(neighbours, rows, 1, True)
        assert flow.paths is not None
        points = flow.paths.values.reshape(-1, n + 1, n)
        apart = np.abs((points[:, 1:] - points[:, :1]) @ ruler.T).max(axis=2) / _NUDGE
        most = np.maximum.reduceat(apart, np.flatnonzero(np.diff(flow.paths.start, prepend=-1)))
        ends = flow.values[:, :n]
        within = ((ends > self.bounds[0]) & (ends < self.bounds[1])).all(axis=1)
        return within & (neighbours.compiled(flow.values)[:, -1] > 0), most
