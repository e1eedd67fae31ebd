"""`Certificate`: all that a proof consists of, what follows from it, and the check of it."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.proof.checker import tubes
from kpi.proof.checker.levels import Funnel, LevelSet, require
from kpi.proof.checker.space import Space
from kpi.proof.checker.system import System
from kpi.proof.checker.taylor import Taylor

SHARE_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class Certificate:
    system: System
    settling: LevelSet | Funnel | None
    storage: LevelSet | None
    centres: Array  # (boxes, n) in z: every start in these boxes reaches the settling set
    radii: Array

    def check(self) -> Iterator[int]:
        """It raises unless all holds, and yields the number of boxes as they pass."""
        for part in self.settling, self.storage:
            if part is not None:
                yield from part.check()
        arrived = 0
        if self.settling is not None:
            for boxes, _ in tubes.follow(self.settling, self.centres, self.radii):
                arrived += len(boxes)
                yield len(boxes)
        require(arrived == len(self.centres), "some box of starts is not shown to reach the set")

    def _scaled(self, x: Array) -> Taylor:
        return self.system.scaled(Taylor(Space(self.system.n, 1), x.T[None], 0.0))

    def covers(self, x: Array) -> Array:
        """Whether each row, in the user's units, is proved to settle."""
        if self.settling is None or not len(x):
            return np.zeros(len(x), bool)
        z = self._scaled(x)
        covered = self.settling.encloses(z)
        for turn in self.system.turns(z):
            low, high = (end.T for end in turn.bounds())
            left = np.flatnonzero(~covered)
            for rows in np.array_split(left, 1 + len(left) * self.centres.size // 2_000_000):
                far = np.maximum(high[rows, None] - self.centres, self.centres - low[rows, None])
                covered[rows] = (far <= self.radii * (1 + tubes.MARGIN / 2)).all(axis=2).any(axis=1)
        return covered

    @cached_property
    def points(self) -> Array:
        """Where shares are measured. Their seed is a hash of all that could aim at them."""
        sets = [self.settling, self.storage, getattr(self.settling, "inner", None)]
        numbers: list[Any] = [self.centres, self.radii]
        for part in filter(None, sets):
            function = part.function
            numbers += [part.level, function.frame, function.middle, function.form.coefficients]
        content = np.concatenate([np.ravel(part) for part in numbers]).astype("<f8").tobytes()
        seed = np.frombuffer(hashlib.sha256(content).digest(), "<u4")
        low, high = self.system.frame.region.T
        return np.random.RandomState(seed).uniform(low, high, (SHARE_POINTS, len(low)))

    @cached_property
    def share(self) -> float:
        return float(self.covers(self.points).mean())

    @cached_property
    def gain_share(self) -> float | None:
        if self.storage is None:
            return None
        return float(self.storage.encloses(self._scaled(self.points)).mean())
