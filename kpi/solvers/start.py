"""The initial control of policy iteration, and the check that it is admissible."""

from dataclasses import replace
from typing import Any

import numpy as np

from kpi.errors import InputError, SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import clip
from kpi.numerics.loop import Loop, linear_loop
from kpi.numerics.riccati import LinearDesign
from kpi.problem.language.expressions import parse
from kpi.problem.language.formulas import on_rows
from kpi.problem.model import Model
from kpi.problem.names import point_text


def initial_loop(problem: Model, setting: Any, design: LinearDesign) -> Loop:
    """The plant under the Riccati design, placed poles, or the user's expressions."""
    game = problem.game
    if setting is None:
        return linear_loop(game, design)
    if isinstance(setting, dict):
        poles = np.array([complex(pole) for pole in setting["poles"]])
        gains = _place(game.linearisation.A, game.linearisation.B, poles)
        return linear_loop(game, replace(design, K=-gains))
    law = on_rows(tuple(parse(text, problem.scope) for text in setting), game.n)
    control = Function.of(
        lambda z: clip(law(game.frame.to_user(z)) - game.trim, game.low, game.high), game.n
    )
    return Loop(game, design.slope, control)


def check_admissible(problem: Model, loop: Loop, z: Array, given: bool, exact: bool) -> None:
    """Raise unless the loop rests at the equilibrium and returns there from nearby."""

    def refuse(seen: str) -> SolveError:
        if given:
            mend = "Check its sign" + ", or leave it out to start from the Riccati design" * exact
            return SolveError(Status.INADMISSIBLE_START, f"the initial control {seen}. {mend}.")
        return SolveError(
            Status.NOT_STABILIZABLE,
            "no control reaches a mode of the linearised plant that lies on the imaginary axis, "
            f"and the best linear control {seen}. Give an initial_control that stabilises it.",
        )

    with np.errstate(all="ignore"):
        velocity = loop.motion(np.vstack([np.zeros(z.shape[1]), z])).velocity
    if not np.isfinite(velocity).all():
        raise refuse("is not finite at the equilibrium, or somewhere in the region")
    if np.abs(velocity[0]).max() > 1e-5 * np.abs(velocity).max():
        raise refuse("does not hold the plant at its equilibrium; it must equal the trim there")
    growth = loop.growth(z)
    if growth > 0:
        raise refuse(
            f"leaves the equilibrium unstable, with a mode that grows at rate {growth:.3g}"
        )
    if growth == 0:
        starts = 0.5 * z[:24]
        settled = loop.rollout(starts, loop.pace(z), 1e-4, max_rounds=1500, radius=0.02).settled
        if not settled.all():
            where = point_text(problem.states, problem.frame.to_user(starts[settled.argmin()]))
            raise refuse(f"does not bring the plant to rest from {where}")


def _place(A: Array, B: Array, poles: Array) -> Array:
    """K such that A - BK has these poles."""
    size = np.abs(poles).max() or 1.0
    try:
        if B.shape[1] > 1:
            from scipy.signal import place_poles

            gains = place_poles(A, B, poles).gain_matrix
        else:  # Ackermann's formula, since SciPy refuses a repeated pole with one input
            powers = [np.linalg.matrix_power(A / size, k) for k in range(len(A) + 1)]
            reach = np.hstack([power @ B / size for power in powers[:-1]])
            wanted = np.tensordot(np.poly(poles / size).real[::-1], powers, 1)
            gains = np.linalg.solve(reach, wanted)[-1:]
        placed = np.poly((A - B @ gains) / size)
        if np.allclose(placed, np.poly(poles / size), rtol=1e-4, atol=1e-7):
            return gains
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise InputError(
        "initial_control: these poles cannot be placed. The linearised plant must be "
        "controllable and, with several controls, the poles distinct. Give expressions, or leave "
        "initial_control out."
    )
