"""States that wrap: the check that nothing tells one turn from the next."""

from collections.abc import Sequence

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.problem.names import point_text

_ROUND_OFF = 1e-7  # of a value's usual size in the region


def check_periodic(
    function: Function,
    places: Sequence[str],
    angles: Sequence[int],
    states: Sequence[str],
    probes: Array,
    *inputs: Array,
) -> None:
    """``places`` names each entry of the function, which takes the states and then ``inputs``."""
    if not angles:
        return
    values = function(probes, *inputs)
    known = np.isfinite(values)
    sizes = np.abs(np.where(known, values, 0))
    allowed = _ROUND_OFF * (sizes + np.quantile(sizes, 0.75, axis=0)) + 1e-14 * sizes.max(axis=0)
    for index in angles:
        for turn in 2 * np.pi, -2 * np.pi:
            turned = function(probes + turn * np.eye(len(states))[index], *inputs)
            differs = known & ~(np.abs(turned - values) <= allowed)
            if differs.any():
                row, column = np.argwhere(differs)[0]
                name, rest = states[index], probes[0, index]
                deviation = f"{name} - {rest:.9g}".replace("- -", "+ ") if rest else name
                raise InputError(
                    f"{places[column]}: not periodic in the angle '{name}'. At "
                    f"{point_text(states, probes[row])} it is {values[row, column]:.4g}, and a "
                    f"turn away it is {turned[row, column]:.4g}. Write it with sin and cos, as "
                    f"2*(1 - cos({deviation})) for the square, or take '{name}' out of 'angles'."
                )
