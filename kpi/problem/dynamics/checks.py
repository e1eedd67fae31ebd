"""What is refused of a plant: poles, jumps, an angle that does not wrap, a trim out of reach."""

from collections.abc import Iterator, Sequence

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.game import Game
from kpi.numerics.graph import Node, apply, join
from kpi.numerics.structure import degrees
from kpi.problem.dynamics.plant import Plant
from kpi.problem.names import point_text
from kpi.problem.schema import ProblemKeys

_NUDGES = 1e-7, 1e-10  # of a control: a rate that changes as much under both has a jump
_ROUND_OFF = 1e-7  # of a value's usual size in the region


def check_finite(plant: Plant, states: Sequence[str], probes: Array, inputs: Array) -> None:
    finite = np.isfinite(plant.rate(probes, np.tile(inputs, (len(probes), 1))))
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"dynamics.{states[column]}: not finite at {point_text(states, probes[row])}, which "
            "is in the region. Shrink the region, or mend the equation."
        )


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


def refuse_jumps(plant: Plant, names: Sequence[str], probes: Array, resting: Array) -> None:
    """A rate that jumps as a control passes its trim, where any loop would chatter for ever.

    ``names`` are those of the states and then the controls. The first probe is the equilibrium.
    """
    n = probes.shape[1]
    size = np.abs(plant.rate(probes, np.tile(resting, (len(probes), 1)))).max(axis=0)
    for k in np.flatnonzero(~plant.affine[: len(names) - n]):
        steps = np.outer(_NUDGES, np.eye(len(resting))[k]) * (abs(resting[k]) or 1)
        above, below = (plant.rate(probes[[0, 0]], resting + s) for s in (steps, -steps))
        wide, narrow = np.abs(above - below)
        if (jumps := narrow > np.maximum(0.9 * wide, 1e-9 * size)).any():
            raise InputError(
                f"dynamics.{names[jumps.argmax()]}: jumps as {names[n + k]} passes its trim "
                f"{resting[k]:g}, so the control would chatter. Smooth the jump, as with tanh."
            )


def refuse_poles(plant: Plant, names: Sequence[str], probes: Array, inputs: Array) -> None:
    """A denominator that changes sign has a zero that no sample would hit.

    ``names`` are those of the states and then the inputs, of which each probe has its own.
    """
    divisors = [*dict.fromkeys(_divisors(plant.rate))]
    values = Function(plant.rate.inputs, join(part for _, part in divisors))(probes, inputs)
    owners = [pair for pair in divisors for _ in range(pair[1].size)]
    for (node, divisor), column in zip(owners, values.T, strict=True):
        if column.min() < 0 < column.max():
            state = names[int(degrees(plant.rate.outputs[0], {node: 1}).argmax())]
            point = np.hstack([probes, inputs])[np.argmin(np.abs(column))]
            by_input = degrees(divisor, {plant.rate.inputs[1]: 1}).any()
            shown = slice(None if by_input else probes.shape[1])
            mend = "Give limits that leave this out" if by_input else "Shrink the region"
            raise InputError(
                f"dynamics.{state}: not finite in the region, since it divides by zero near "
                f"{point_text(names[shown], point[shown])}. {mend}, or mend the equation."
            )


def _divisors(rate: Function) -> Iterator[tuple[Node, Node]]:
    """Each node that divides, with each factor that it divides by."""
    for node in rate.nodes:
        if node.op == "tan":
            yield node, apply("cos", *node.args)
        factors = {node.args[1]: None} if node.op == "divide" else {}
        while factors:
            factor, _ = factors.popitem()
            if factor.op == "multiply":
                factors |= dict.fromkeys(factor.args)
            else:
                yield node, factor


def check_game(keys: ProblemKeys, game: Game) -> None:
    for name, u, low, high in zip(keys.controls, game.trim, game.low, game.high, strict=True):
        if not low <= 0 <= high:
            raise InputError(
                f"limits: {name} must be {u:g} to hold the equilibrium, which is outside "
                f"[{u + low:g}, {u + high:g}]. Widen the limits, or move the equilibrium."
            )
    smooth = np.isfinite(game.linearisation.A).all(axis=1)
    if not smooth.all():
        raise InputError(
            f"dynamics.{keys.states[smooth.argmin()]}: has no finite slope at the equilibrium. "
            "Smooth it there, or move the equilibrium."
        )
