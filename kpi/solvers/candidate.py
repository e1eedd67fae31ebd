"""A value function that an iteration has produced, and the checks on it that need no rollout."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from kpi.bases.base import Basis
from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.loop import Loop
from kpi.problem.model import Model
from kpi.problem.names import point_text

# A finite time step or a small basis can leave V a little negative where the true V is flat.
_DIP = 0.02
_MEND = "Try sampling: trajectories or another basis, or leave the settings to the solver."


@dataclass
class Candidate:
    basis: Basis
    steps: list[Array]  # the coefficients after each iteration; of a grid, after the last
    changes: list[float]
    residuals: list[float]
    settings: dict[str, Any]  # those that were used
    notes: list[str] = field(default_factory=list)
    checked: bool = False  # whether it has passed `check_pointwise`
    _loops: dict[bool, Loop] = field(default_factory=dict)

    @property
    def coefficients(self) -> Array:
        return self.steps[-1]

    @cached_property
    def slope(self) -> Function:
        return self.basis.slope(self.coefficients)

    def loop(self, problem: Model, adversary: bool = False) -> Loop:
        adversary &= problem.game.p > 0
        if adversary not in self._loops:
            self._loops[adversary] = Loop(problem.game, self.slope, adversary=adversary)
        return self._loops[adversary]

    def residual(self, game: Game, z: Array) -> float:
        return game.residual(z, self.slope)


def still_improving(limit: int) -> SolveError:
    return SolveError(
        Status.NOT_CONVERGED,
        f"after {limit} iteration(s) the policy was still improving. Raise max_iterations, or "
        "leave it out.",
    )


def check_pointwise(problem: Model, candidate: Candidate, z: Array) -> None:
    """Raise if V cannot be the value function, as seen at the fresh states z."""
    if candidate.checked:
        return
    z = np.vstack([z, 0.2 * z])
    value = candidate.basis.values_of(candidate.coefficients, z)
    if not value.min() >= 0:
        where = point_text(problem.states, problem.frame.to_user(z[value.argmin()]))
        seen = f"V is negative ({value.min():.3g}, against a largest value of {value.max():.3g})"
        if not value.min() >= -_DIP * value.max():
            raise SolveError(Status.INVALID_VALUE, f"{seen} at {where}. {_MEND}")
        if value.min() < -1e-9 * value.max():
            candidate.notes.append(f"{seen} at {where}.")
    # With the adversary too: an equation has many solutions, and only the value is stabilising.
    for adversary in (False, True)[: 1 + bool(problem.game.p)]:
        growth = candidate.loop(problem, adversary).growth(z)
        if growth > 0:
            raise SolveError(
                Status.INVALID_VALUE,
                "the iteration ended at a V whose feedback leaves the equilibrium unstable"
                f"{' under the worst disturbance' * adversary}, with a mode that grows at rate "
                f"{growth:.3g}. {_MEND}",
            )
    candidate.checked = True
