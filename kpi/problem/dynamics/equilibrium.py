"""From the set point that was given to the states and controls at which the plant rests."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.problem.dynamics.plant import Plant
from kpi.problem.dynamics.rest_points import TOLERANCE, RestPoints
from kpi.problem.names import point_text

_ROUNDING = 0.02  # of a state's range or of a control's size, by which a given value may be moved
_EASIER = 1e3  # for a value that was left out to move than for one that was given
_MOST_LISTED = 6


def solve_rest(
    plant: Plant, names: Sequence[str], given: Array, search: RestPoints, movable: bool
) -> tuple[Array, list[str]]:
    """The states and then the controls at rest, and notes. ``given`` is NaN where left out.

    A state left out is 0 if that will do, and is otherwise solved for. Only then is a given value
    taken to be rounded. Unless ``movable``, only the controls are solved for.
    """
    n, (low, high) = search.n, search.bounds.T
    is_state = np.arange(len(given)) < n
    zeroed = np.where(is_state & np.isnan(given), 0, given)
    inside = ((low <= zeroed) & (zeroed <= high))[:n].all()
    if inside and plant.affine[: len(given) - n].all():
        trim = _affine_trim(plant, search.probes, zeroed[n:])
        if trim is not None and ((low[n:] <= trim) & (trim <= high[n:])).all():
            return np.r_[zeroed[:n], trim], []
    attempts = [zeroed] * bool(inside) + [given] * bool(movable and np.isnan(given[:n]).any())

    for point in attempts:
        if len(found := _fewest(search, point, np.isnan(point) * search.spans)):
            return _only(found, names, zeroed, search), _solved(names, point, found[0], n)
    # A set point that only the limits rule out is reported as that, and is not moved.
    unlimited = replace(
        search, bounds=np.where(is_state[:, None], search.bounds, [-np.inf, np.inf])
    )
    for point in attempts if np.isfinite(search.bounds[n:]).any() else []:
        if len(found := unlimited.find(point, np.isnan(point) * unlimited.spans)):
            return found[0], []
    allowed = _ROUNDING * np.where(is_state, search.spans, np.minimum(abs(given), high - low))
    nearest = np.empty((0, len(given)))
    for point in attempts if movable else []:
        found = _fewest(search, point, np.where(np.isnan(point), _EASIER * search.spans, allowed))
        close = found[~(np.abs(found - point) > allowed).any(axis=1)]
        if len(close):
            rest = _only(close, names, zeroed, search)
            stated = [k for k in range(len(given)) if not np.isnan(given[k])]
            return rest, [
                f"The plant cannot quite rest at {_text(names, given, stated or range(n))}, so the "
                f"equilibrium was moved to {_text(names, rest)}."
            ]
        nearest = np.vstack([nearest, found])
    advice = f" It can rest at {_text(names, nearest[0])}." if len(nearest) else ""
    raise InputError(
        f"{_why_not(names, zeroed, search)} No rest point in the region"
        f"{' keeps the values given' * (not np.isnan(given).all())}"
        f"{' was found' * bool(np.isnan(given).all())}.{advice} Give a state at which the plant "
        "can rest, and leave out what kpi should solve for."
    )


def _fewest(search: RestPoints, point: Array, ease: Array) -> Array:
    """The rest points, with 0 for each state left out that can be anything, as a position can."""
    found = search.find(point, ease)
    for together in True, False:
        if len(found) < 2:
            break
        low, high = search.bounds[: search.n].T
        loose = search.loose(found[0], np.isnan(point)) & (low <= 0) & (high >= 0)
        indices = np.flatnonzero(loose)
        for chosen in [indices] * bool(len(indices)) if together else indices[:_MOST_LISTED]:
            pinned, held = point.copy(), ease.copy()
            pinned[chosen] = held[chosen] = 0
            if len(found) > 1 and len(fewer := search.find(pinned, held)):
                point, ease, found = pinned, held, fewer
    return found


def _only(found: Array, names: Sequence[str], zeroed: Array, search: RestPoints) -> Array:
    if len(found) == 1:
        return found[0]
    differing = np.flatnonzero(search.apart(found, found[0]).any(axis=0))
    listed = found[np.argsort(found[:, differing[0]])]
    many = len(listed) > _MOST_LISTED
    listed = listed[np.linspace(0, len(listed) - 1, 3).astype(int)] if many else listed
    raise InputError(
        f"{_why_not(names, zeroed, search)} The region holds "
        f"{'many rest points, such as' if many else f'{len(found)} rest points:'} "
        f"{', '.join(_text(names, point) for point in listed)}. Which is meant? Give "
        f"'{names[differing[0]]}' under 'equilibrium'."
    )


def _why_not(names: Sequence[str], zeroed: Array, search: RestPoints) -> str:
    """Why the plant does not rest with 0 for the states left out."""
    n = search.n
    for name, x, (low, high) in zip(names, zeroed[:n], search.bounds, strict=False):
        if not low <= x <= high:
            return f"region: {name} leaves out its equilibrium, unless that is other than 0."
    left, size = search.least_rates(zeroed)
    worst = int(np.argmax(np.abs(left) / size))
    return (
        f"equilibrium: {point_text(names[:n], zeroed[:n])} is not an equilibrium. There "
        f"'{names[worst]}' changes at the rate {left[worst]:.4g}"
        f"{', even with the best trim' * bool(np.isnan(zeroed).any())}."
    )


def _solved(names: Sequence[str], point: Array, rest: Array, n: int) -> list[str]:
    solved = np.isnan(point[:n]).any()
    return [f"The equilibrium was solved for: {_text(names, rest)}."] * bool(solved)


def _text(names: Sequence[str], point: Array, shown: Sequence[int] | None = None) -> str:
    """As it would be typed under 'equilibrium'."""
    parts = [f"{names[k]}: {np.nan_to_num(point[k]) + 0:.9g}" for k in shown or range(len(names))]
    return f"{{{', '.join(parts if len(parts) <= 20 else [*parts[:4], '...', parts[-1]])}}}"


def _affine_trim(plant: Plant, probes: Array, given: Array) -> Array | None:
    """The controls ``given``, and for each NaN the least that holds the first probe, if any do."""
    drift, gain = plant.fields(probes)
    if not (np.isfinite(drift).all() and np.isfinite(gain).all()):
        return None
    gains = gain.reshape(-1, *gain.shape[-2:])[..., : len(given)]
    usual = np.abs(gains).max(axis=0)
    # A gain such as sin(pi) is zero but for round-off, and trims nothing.
    gain = np.where(np.abs(gains[0]) > 1e-9 * usual, gains[0], 0)
    free, control = np.isnan(given), np.nan_to_num(given)
    for last in False, False, True:  # the second solve knows how large the controls are
        size = np.abs(drift).max(axis=0) + np.abs(gain @ control)
        floor = usual.max(axis=1) * 1e-6 * (np.abs(control).max() or 1) + 1e-300
        size = np.where(drift.any(axis=0), size, size + floor)
        left = (drift[0] + gain @ control) / size
        if last or not free.any() or np.abs(left).max() <= 1e-13:
            break
        columns = gain[:, free] / size[:, None]
        lengths = np.linalg.norm(columns, axis=0)
        lengths[lengths == 0] = np.inf
        control[free] -= np.linalg.lstsq(columns / lengths, left, rcond=1e-14)[0] / lengths
    return control if np.abs(left).max() <= TOLERANCE else None
