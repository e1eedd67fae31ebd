"""The adjoint equation e' = -(A'e + grad r) of a closed loop, along its paths."""

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, join
from kpi.numerics.loop import Loop
from kpi.numerics.stepping import MANY, THIRD_ORDER, Modes
from kpi.numerics.stepping import step as one_step

_NUMBERS = 300_000  # of derivatives, held at once
_PATHS = 32  # of many states, held at once


def adjoint(loop: Loop, z: Array, velocity: Array, step: Array) -> Array:
    """The gradient of the integral of r, at each point. A ``step`` of zero ends a path."""
    from kpi.numerics.compiled.backwards import step_back

    if z.shape[1] > MANY:
        return _without_jacobians(loop, z, step)
    program, ahead = Function.of(lambda z: _slopes(loop, z), z.shape[1]).compiled, _next(z)
    chord = loop.game.frame.wrap(ahead - z)
    bend = step[:, None] / 8 * (velocity - _next(velocity))
    # On a stiff stretch the velocities say nothing of the path between two points.
    bend[np.abs(bend).max(axis=1) > np.abs(chord).max(axis=1)] = 0
    middle, e = z + chord / 2 + bend, np.zeros(z.shape)
    firsts = np.r_[0, np.flatnonzero(step == 0) + 1]
    block = max(64, _NUMBERS // len(program.outputs))

    def work(paths: slice) -> None:
        for end in range(firsts[paths.stop] - 1, firsts[paths.start], -block):
            begin = max(end - block, firsts[paths.start])
            slopes = program.rows(np.vstack([z[begin : end + 1], middle[begin:end]]), alone=True)
            slopes[~np.isfinite(slopes)] = 0
            ends, middles = np.split(slopes, [end + 1 - begin])
            step_back(ends, middles, step[begin:end], e[begin : end + 1])

    program.share(work, len(firsts) - 1, 40)
    return e


def _without_jacobians(loop: Loop, z: Array, step: Array) -> Array:
    """For many states: the exact derivative of a W-method's step from each point."""
    from kpi.numerics.compiled.scanning import scan

    n, modes = z.shape[1], Modes.of(loop.jacobian)

    def rate(z: Node) -> Node:
        motion = loop.at(z)
        return join([motion.velocity, motion.running_cost + motion.slope @ motion.velocity])

    def back(e: Node, z: Node, h: Node) -> Node:
        return gradient(join(one_step(rate, z, h, modes, THIRD_ORDER)), z, join([e, 1]))

    program, e = Function.of(back, n, n, 1).compiled, np.zeros(z.shape)
    ends = np.flatnonzero(step == 0)
    lengths = np.diff(ends, prepend=-1)
    for paths in np.array_split(np.argsort(lengths), -(-len(ends) // _PATHS)):
        # Each path is padded with its last point, whose step is zero.
        ago = np.maximum(lengths[paths, None] - 1 - np.arange(lengths[paths].max()), 0)
        at = ends[paths, None] - ago
        given = np.concatenate([z[at], step[at, None]], axis=2)
        e[at] = scan(program, np.zeros((len(paths), n)), given, backwards=True)
    return e


def _next(rows: Array) -> Array:
    return np.vstack([rows[1:], rows[-1:]])


def _slopes(loop: Loop, z: Node) -> Node:
    """What `step_back` reads of a point."""
    velocity, n, motion = loop.game.velocity, z.size, loop.at(z)
    held = Function(velocity.inputs, jacobian(velocity.outputs[0], velocity.inputs[0]))
    parts = [gradient(motion.running_cost + motion.slope @ motion.velocity, z)]
    parts.append(held(z, motion.inputs))
    for j, (applied, free) in enumerate(zip(motion.inputs, motion.free, strict=True)):
        parts += [applied, free, gradient(free, z), motion.gain[j * n : (j + 1) * n]]
    return join(parts)
