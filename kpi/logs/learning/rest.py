"""Making a learned plant rest at the stated equilibrium, which a fit meets only roughly."""

from collections.abc import Sequence

import numpy as np

from kpi.errors import InputError
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.reading.table import Index
from kpi.numerics.arrays import Array
from kpi.problem.names import point_text

_ALLOWED = 0.05  # the rate at rest, as a share of the usual rate, that a fit may be off by
_WORTH_A_NOTE = 0.002
_NEWTON_STEPS = 40  # for the trim of a control that `dynamics` states, and not affinely
_SHARES = np.c_[[0, *0.5 ** np.arange(12)]]  # of such a step, of which the best is taken


def rest_inputs(
    model: Ansatz, refits: Sequence[Ansatz], x: Array, u: Array, usual: Array, lags: list[int]
) -> tuple[Array, list[str]]:
    """The logged inputs at rest, and notes. ``usual`` is each state's RMS rate.

    ``lags`` are the states that follow from their equations alone.
    """
    problem = model.problem
    rest, given = problem.frame.rest[None], problem.given_trim
    inputs = np.zeros((1, len(model.logged)))
    free, curved = np.flatnonzero(np.isnan(given)), ~problem.known_plant.affine[: len(given)]
    # Such a control may have no slope at zero, as in u^2, or no value.
    inputs[0, : len(given)] = np.where(np.isnan(given), curved * u.mean(0)[: len(given)], given)
    left = model.rate(rest, inputs)[0]
    if not np.isfinite(left).all():
        raise InputError("data: a term is not finite at the equilibrium. Mend it or drop it.")

    # The equation of a state with no column is the user's own, and takes none of the error.
    tolerance = usual * np.where(np.isin(np.arange(len(usual)), lags), 1e-4, 1)
    for _ in range(_NEWTON_STEPS if curved.any() else 1):
        gain = _gain_at_rest(model, x, inputs[0], free, usual)
        if np.abs(left / usual).max() > 1e-12 and gain.any():
            step = np.zeros_like(inputs)
            step[0, free] = _least_squares(gain / tolerance[:, None], -left / tolerance)
            tried = inputs + step * (_SHARES if curved.any() else 1)
            rates = model.rate(np.repeat(rest, len(tried), axis=0), tried)
            best = np.nan_to_num(np.linalg.norm(rates / tolerance, axis=1), nan=np.inf).argmin()
            inputs, left = tried[[best]], rates[best]

    error = np.std([refit.rate(rest, inputs)[0] for refit in refits], axis=0)
    excess = np.abs(left) / np.maximum(_ALLOWED * usual, 4 * error)
    worst = int((excess if excess.max() > 1 else np.abs(left / usual)).argmax())
    seen = (
        f"at {point_text(problem.states, rest[0])}, the fit has '{problem.states[worst]}' change "
        f"at the rate {left[worst]:.3g}{', even with the best trim' * bool(len(free))}, which is "
        f"{abs(left[worst]) / usual[worst]:.1%} of its usual rate"
    )
    noted = abs(left[worst]) > _WORTH_A_NOTE * usual[worst]
    hint = _nearest_rest(model, inputs, free, u.std(axis=0), usual) if noted else ""
    if excess.max() > 1:
        if lags:  # in which the rates are linear, or nearly
            moved = model.rate(rest + np.eye(len(left))[lags], inputs).T - left[:, None]
            move = _least_squares(np.hstack([moved, gain]) / tolerance[:, None], -left / tolerance)
            values = (
                f"{problem.states[k]}: {rest[0, k] + by:.4g}"
                for k, by in zip(lags, move, strict=False)
            )
            hint = f" The states with no column come nearest to rest at {{{', '.join(values)}}}."
        trimmed = "leave the controls out to have them trimmed"
        if problem.cost_is_joint:
            trimmed = "give the controls that hold it there, in the cost too"
        raise InputError(
            f"equilibrium: the logs contradict it: {seen}. Give a state at which the plant can "
            f"rest, {trimmed}, or mend the terms." + hint
        )
    note = (
        f"The equilibrium is approximate: {seen}. That was subtracted, and if the fit is right, "
        f"the plant will settle with an offset.{hint}"
    )
    return inputs[0], [note] if noted else []


def _nearest_rest(model: Ansatz, inputs: Array, free: Index, spread: Array, usual: Array) -> str:
    """A sentence that names the nearest state of the region at which the fit rests, if any."""
    problem, n = model.problem, len(usual)
    point = np.r_[problem.frame.rest, inputs[0]]
    moving = np.r_[:n, n + free]
    # A control that is trimmed moves far more easily than a state.
    ease = np.r_[problem.frame.scale, 1e3 * spread[free]]
    nudges = 1e-7 * np.r_[problem.frame.scale, spread[free]]
    around = np.vstack([np.zeros(len(point)), np.eye(len(point))[moving] * nudges[:, None]])
    for _ in range(_NEWTON_STEPS):
        rates = model.rate(*np.hsplit(point + around, [n])) / usual
        if not np.isfinite(rates).all():
            break
        if np.abs(rates[0]).max() < 1e-9:
            low, high = problem.frame.region.T
            if ((point[:n] < low) | (point[:n] > high)).any():
                break
            shown = np.where(np.abs(point[:n]) < 1e-9 * problem.frame.scale, 0, point[:n])
            values = (f"{name}: {x:.6g}" for name, x in zip(problem.states, shown, strict=True))
            return f" The fit can rest at {{{', '.join(values)}}}."
        slopes = (rates[1:] - rates[0]).T / np.maximum(nudges, 1e-300) * ease
        point[moving] -= ease * np.linalg.lstsq(slopes, rates[0], rcond=1e-9)[0]
    return ""


def _gain_at_rest(model: Ansatz, x: Array, inputs: Array, free: Index, usual: Array) -> Array:
    points = np.vstack([model.problem.frame.rest, x])
    gain = np.zeros((len(usual), len(free)))
    for column, index in enumerate(free.tolist()):
        effect = model.effect(points, index, inputs)
        sizes = np.linalg.norm(effect / usual, axis=1)
        # A gain that vanishes at rest but for the fit's error would give a wild trim.
        gain[:, column] = effect[0] if sizes[0] > 0.03 * sizes.mean() else 0
    return gain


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
