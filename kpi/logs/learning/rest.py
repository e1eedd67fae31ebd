"""Making a learned plant rest at the stated equilibrium, which a fit meets only roughly."""

from collections.abc import Sequence

import numpy as np

from kpi.errors import InputError
from kpi.logs.learning.ansatz import Ansatz
from kpi.numerics.arrays import Array
from kpi.problem.formulas import point_text

_ALLOWED = 0.05  # the rate at rest, as a share of the usual rate, that a fit may be off by
_WORTH_A_NOTE = 0.002


def rest_inputs(
    model: Ansatz, refits: Sequence[Ansatz], x: Array, usual: Array, lags: list[int]
) -> tuple[Array, list[str]]:
    """The logged inputs at rest, and notes. ``usual`` is each state's RMS rate.

    ``lags`` are the states that follow from their equations alone.
    """
    problem = model.problem
    rest, given = problem.frame.rest[None], problem.given_trim
    inputs = np.zeros((1, len(model.logged)))
    inputs[0, : len(given)] = np.nan_to_num(given)
    free = np.flatnonzero(np.isnan(given))
    left = model.rate(rest, inputs)[0]
    if not np.isfinite(left).all():
        raise InputError("data: a term is not finite at the equilibrium. Mend it or drop it.")

    points = np.vstack([rest, x])
    gain = np.zeros((len(left), len(free)))
    for column, index in enumerate(free.tolist()):
        effect = model.effect(points, index)
        # A gain that vanishes at rest but for the fit's error would give a wild trim.
        real = (
            np.linalg.norm(effect[0] / usual) > 0.03 * np.linalg.norm(effect / usual, axis=1).mean()
        )
        gain[:, column] = effect[0] * real
    # The equation of a state with no column is the user's own, and takes none of the error.
    tolerance = usual * np.where(np.isin(np.arange(len(usual)), lags), 1e-4, 1)
    if np.abs(left / usual).max() > 1e-12 and gain.any():
        inputs[0, free] = _least_squares(gain / tolerance[:, None], -left / tolerance)
        left = model.rate(rest, inputs)[0]

    error = np.std([refit.rate(rest, inputs)[0] for refit in refits], axis=0)
    excess = np.abs(left) / np.maximum(_ALLOWED * usual, 4 * error)
    worst = int((excess if excess.max() > 1 else np.abs(left / usual)).argmax())
    seen = (
        f"at {point_text(problem.states, rest[0])}, the fit has '{problem.states[worst]}' change "
        f"at the rate {left[worst]:.3g}{', even with the best trim' * bool(len(free))}, which is "
        f"{abs(left[worst]) / usual[worst]:.1%} of its usual rate"
    )
    if excess.max() > 1:
        hint = ""
        if lags:  # in which the rates are linear, or nearly
            moved = model.rate(rest + np.eye(len(left))[lags], inputs).T - left[:, None]
            move = _least_squares(np.hstack([moved, gain]) / tolerance[:, None], -left / tolerance)
            values = (
                f"{problem.states[k]}: {rest[0, k] + by:.4g}"
                for k, by in zip(lags, move, strict=False)
            )
            hint = f" The states with no column come nearest to rest at {{{', '.join(values)}}}."
        raise InputError(
            f"equilibrium: the logs contradict it: {seen}. Give a state at which the plant can "
            "rest, leave the controls out to have them trimmed, or mend the terms." + hint
        )
    noted = abs(left[worst]) > _WORTH_A_NOTE * usual[worst]
    return inputs[0], [f"The equilibrium is approximate: {seen}. That was subtracted."] * int(noted)


def _least_squares(columns: Array, target: Array) -> Array:
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return np.linalg.lstsq(columns / lengths, target, rcond=1e-6)[0] / lengths


def resting_equations(model: Ansatz, inputs: Array) -> dict[str, str]:
    """The learned part, less whatever rate it leaves at rest under these inputs."""
    rest = model.problem.frame.rest[None]
    left = model.rate(rest, inputs[None])[0]
    box = model.problem.frame.region.T
    size = np.abs(np.nan_to_num(model.rate(box, np.tile(inputs, (2, 1))))).max(axis=0)
    return model.equations(np.where(np.abs(left) > 1e-13 * size, -left, 0))  # sin(pi) is zero
