"""One step of a controller, as one graph from its memory and a reading to its memory and an input.

`solution.controller()`, the verdict's simulations and the exports all run this graph. The memory is
the estimate of the scaled state, the inputs on their way from the oldest, and what the observer
keeps. After a reset it is all zeros.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, clip, constant, join
from kpi.problem.model import Model
from kpi.rig.keys import in_samples
from kpi.rig.observer import Observer, if_finite
from kpi.rig.outputs import output_sizes
from kpi.rig.prediction import Predictor


@dataclass(frozen=True, eq=False)
class Step:
    problem: Model
    graph: Function  # readings and inputs are in the user's units
    observed: bool  # whether it reads the rig's outputs, and not the states
    moving: int  # the entries of the memory that move with a small motion of the plant
    at_rest: Array  # the memory after a long rest

    @property
    def size(self) -> int:
        return len(self.at_rest)

    def memory(self, x: Array) -> Array:
        """After a reset, for each of these first estimates."""
        return np.pad(self.estimate(x), [(0, 0), (0, self.size - x.shape[1])])

    @cached_property
    def estimate(self) -> Function:
        """The start of the memory, from a state."""
        frame = self.problem.frame
        return Function.of(lambda x: frame.wrap(frame.to_scaled(x)), len(frame.rest))

    @cached_property
    def slopes(self) -> Array:
        """At rest, from [memory, reading] to [memory, input], without memory that has no effect."""
        problem, frame = self.problem, self.problem.frame
        rest = problem.rig.measure(frame.rest[None])[0] if self.observed else frame.rest
        sizes = np.r_[np.ones(self.size), output_sizes(problem) if self.observed else frame.scale]
        varied = np.r_[: self.moving, self.size : len(sizes)]
        moves = 1e-6 * np.diag(sizes)[varied]
        with np.errstate(all="ignore"):
            results = self.graph.compiled.rows(np.r_[self.at_rest, rest] + np.r_[moves, -moves])
        slopes = np.subtract(*np.split(results, 2)).T / (2e-6 * sizes[varied])
        idle = np.flatnonzero(~slopes[:, : self.moving].any(axis=0))
        slopes = np.delete(slopes, np.r_[idle, self.moving : self.size], axis=0)
        return np.delete(slopes, idle, axis=1)


def in_user_units(problem: Model, law: Function) -> Function:
    """A law of the scaled state, as one from the states to the controls."""
    return Function.of(lambda x: _applied(problem, law(problem.frame.to_scaled(x))), problem.game.n)


def static_step(problem: Model, law: Function) -> Step:
    """A law of the state alone. For a reading that is not finite it has the last that was."""

    def step(last: Node, x: Node) -> tuple[Node, Node]:
        z = if_finite(x, problem.frame.to_scaled(x), last)
        return _finite(problem, z, law(z))

    n = problem.game.n
    return Step(problem, Function.of(step, n, n), False, n, np.zeros(n))


def sampled_step(
    problem: Model, law: Function, predictor: Predictor, observer: Observer | None
) -> Step:
    """Estimate the state, predict it for when the input will act, and apply the law there."""
    rig, frame, n, m = problem.rig, problem.frame, problem.game.n, problem.game.m
    h, (whole, fraction) = rig.sample_time, in_samples(rig.delay, rig.sample_time)
    late = bool(fraction)  # an older input then acts for that fraction of each sample
    moving = n + (whole + late) * m

    def step(memory: Node, y: Node) -> tuple[Node, Node]:
        pending = [memory[first : first + m] for first in range(n, moving, m)]
        if observer is None:
            z = if_finite(y, frame.to_scaled(y), memory[:n])
        else:
            z, covariance = observer.corrected(memory[:n], memory[moving:], y)
        z = frame.wrap(z)
        ahead = predictor.after(fraction * h, z, pending[0]) if late else z
        u = law(frame.wrap(predictor.through(h, ahead, pending[late:])))
        inputs = [*pending, u]

        def onward(z: Node) -> Node:
            z = predictor.after(fraction * h, z, inputs[0])
            return predictor.after((1 - fraction) * h, z, inputs[late])

        kept = constant([]) if observer is None else observer.carried(z, covariance, onward)
        return _finite(problem, join([onward(z), *inputs[1:], kept]), u)

    at_rest = np.r_[np.zeros(moving), [] if observer is None else observer.at_rest]
    graph = Function.of(step, len(at_rest), len(rig.outputs))
    return Step(problem, graph, observer is not None, moving, at_rest)


def _finite(problem: Model, memory: Node, u: Node) -> tuple[Node, Node]:
    """Should anything overflow, the controller applies the trim and starts afresh."""
    size = abs(join([memory, u])).sum()
    return if_finite(size, memory, 0), _applied(problem, if_finite(size, u, 0))


def _applied(problem: Model, u: Node) -> Node:
    return clip(problem.game.trim + u, *problem.limits.T)
