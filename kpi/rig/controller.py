"""`Controller`, which a user steps, and `Fitting`, which makes a solution's law fit its rig."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.loop import Loop
from kpi.problem.model import Model
from kpi.problem.names import as_rows
from kpi.rig.law import HeldLaw
from kpi.rig.loop import RigLoop
from kpi.rig.observer import DOUBT, Observer
from kpi.rig.response import FrequencyResponse
from kpi.rig.step import Step, in_user_units, sampled_step, static_step

_CLEARANCE = 5  # deviations of a noisy estimate, by which it is kept from a limit
_HASTES = 1, 3, 10, 30, 100  # multiples of the observer's doubt in its model


class Controller:
    """What `solution.controller()` returns. It keeps the estimate and the inputs on their way."""

    def __init__(self, step: Step) -> None:
        self._step, self._memory = step, np.zeros((1, step.size))

    def step(self, y: ArrayLike) -> Array:
        """The input to apply, from the outputs in order. Call it once a sample."""
        reading = _one(y, self._step.problem.rig.outputs, "y")
        self._memory, u = self._step.graph.compiled(self._memory, reading)
        return u[0].copy()

    def reset(self, x: ArrayLike | None = None) -> None:
        """Start afresh. With no x, the next reading starts the estimate."""
        problem = self._step.problem
        first = problem.frame.rest[None] if x is None else _one(x, problem.states, "x")
        if not np.isfinite(first).all():
            raise InputError("x must be finite. Leave it out to start from the next reading.")
        self._memory = self._step.memory(first)


def _one(given: ArrayLike, names: tuple[str, ...], what: str) -> Array:
    rows = as_rows(given, names, what)
    if len(rows) != 1:
        raise InputError(f"{what} has {len(rows)} rows. A controller takes one at a time.")
    return rows


class Fitting:
    def __init__(self, problem: Model, loop: Loop) -> None:
        problem.rig.require_sample_time()
        self.problem, self.loop, self.rig = problem, loop, problem.rig

    @cached_property
    def step(self) -> Step:
        """The controller."""
        return self._around(self._held.late_by(0)) if self.rig.sample_time else self.static

    @cached_property
    def linear(self) -> Step | None:
        """The discrete Riccati law, with the same observer and prediction."""
        return self._around(self._held.linear) if self._held.linear else None

    @cached_property
    def static(self) -> Step:
        """The controller of one who has the whole state, and keeps no memory."""
        return static_step(self.problem, self._static_law)

    @cached_property
    def law(self) -> Function:
        """The same, from the states to the controls."""
        if self.needs_memory:
            raise InputError(
                f"with a delay of {self.rig.delay:g}, a law of the state alone is unstable. Use "
                "solution.controller(), which allows for the inputs still on their way."
            )
        return in_user_units(self.problem, self._static_law)

    @cached_property
    def needs_memory(self) -> bool:
        if not self.rig.delay:
            return False
        loop = RigLoop(self.static, self.problem)
        rate = np.abs(np.linalg.eigvals(self.loop.jacobian)).max()
        return bool(loop.growth(loop.timing) > 1e-7 * rate)

    @cached_property
    def _static_law(self) -> Function:
        return self._held.late_by(self.rig.delay) if self.rig.sample_time else self.loop.controls

    @cached_property
    def _held(self) -> HeldLaw:
        clearance = np.zeros(self.problem.game.n)
        if self.rig.noise.any() and self.problem.game.guard:
            clearance = _CLEARANCE * np.sqrt(Observer(self.problem).steady.diagonal())
        return HeldLaw(self.loop, self.rig.sample_time, clearance)

    @cached_property
    def _observer(self) -> Observer | None:
        """In a game, the smoothest that is quick enough for gamma near rest, if one is."""
        if not self.rig.observed:
            return None
        problem, held = self.problem, self._held
        if problem.game.p and held.linear:
            for haste in _HASTES:
                observer = Observer(problem, haste * DOUBT)
                step = sampled_step(problem, held.linear, held.predictor, observer)
                if FrequencyResponse(RigLoop(step, problem)).peak().gain < problem.gamma:
                    return observer
        return Observer(problem)

    def _around(self, law: Function) -> Step:
        return sampled_step(self.problem, law, self._held.predictor, self._observer)
