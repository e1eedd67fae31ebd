"""For many states: L-BFGS on a correction to the linear design's input, for each start apart.

The feedback keeps an unstable plant near each trial path, and near rest it makes the Hessian that
of the controls' own cost. No Jacobian is formed.
"""

from functools import cached_property

import numpy as np

from kpi.numerics.arrays import Array, dots
from kpi.numerics.derivatives import gradient
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, clip, join, where
from kpi.numerics.stepping import SECOND_ORDER
from kpi.solvers.optima.shooting import CONVERGED, Plans, Shooting

_MEMORY = 20
_SHORTEST = 1e-5  # share of a step, under which a start is left where it is


class Secant(Shooting):
    TABLEAU = SECOND_ORDER
    STEPS = 72

    def follow(self, guess: Plans, starts: Array) -> Plans:
        return self._try(guess, starts, self._correction(guess))

    def improve(self, plans: Plans, iterations: int, ending: float = 1.0) -> Plans:
        count, m = len(plans), self.game.m
        plans = self._try(plans[np.arange(count)], plans.z[:, 0], self._correction(plans), ending)
        unit = (plans.steps[..., None] * self.price.diagonal()[:m]).reshape(count, -1) ** -0.5
        moves, turns = np.zeros((2, _MEMORY, *unit.shape))
        slope, share = np.zeros(unit.shape), np.ones(count)
        rows = np.flatnonzero(np.isfinite(plans.cost))
        slope[rows] = unit[rows] * self._sweep(plans[rows], ending)[1]
        for _ in range(iterations):
            move = _direction(slope[rows], moves[:, rows], turns[:, rows], plans.cost[rows])
            promise = -dots(move, slope[rows])
            going = (promise > CONVERGED * np.abs(plans.cost[rows])) & (share[rows] > _SHORTEST)
            rows, move = rows[going], (move * share[rows, None])[going]
            if not len(rows):
                break
            old = plans[rows]
            before = self._correction(old)
            asked = before + (unit[rows] * move).reshape(before.shape)
            new = self._try(old, old.z[:, 0], asked, ending)
            better = new.cost < old.cost
            share[rows] = np.where(better, np.minimum(1, 3 * share[rows]), share[rows] / 4)
            taken, new = rows[better], new[better]
            plans[taken] = new
            fresh = unit[taken] * self._sweep(new, ending)[1]
            move = (self._correction(new) - before[better]).reshape(fresh.shape) / unit[taken]
            for memory, latest in (moves, move), (turns, fresh - slope[taken]):
                memory[:, taken] = np.concatenate([latest[None], memory[:-1, taken]])
            slope[taken] = fresh
        return plans if ending == 1 else self.follow(plans, plans.z[:, 0])

    def slopes(self, plans: Plans) -> tuple[Array, Array | None]:
        return self._sweep(plans)[0], None

    def _correction(self, plans: Plans) -> Array:
        """The feedback leaves a control alone while it is at a limit. See `_forward`."""
        m = self.game.m
        return plans.inputs[..., :m] - self.game.frame.wrap(plans.z[:, :-1]) @ self.design.K[:m].T

    def _try(self, old: Plans, starts: Array, correction: Array, ending: float = 1.0) -> Plans:
        out = self.scan(self._forward, starts, old.inputs, correction, old.steps)
        return self.plans(starts, old.steps, out, ending)

    def _sweep(self, plans: Plans, ending: float = 1.0) -> tuple[Array, Array]:
        """The cost's gradients by the states, and by the controls that are free to move."""
        n, last = self.game.n, ending * self.final_slope(plans)
        out = self.scan(self._backward, last, plans.z[:, :-1], plans.inputs, plans.steps, back=True)
        return out[..., :n], out[..., n:].reshape(len(plans), plans.steps.shape[1] * self.game.m)

    @cached_property
    def _forward(self) -> Function:
        game, m = self.game, self.game.m

        def forward(z: Node, was: Node, correction: Node, h: Node) -> Node:
            u = clip(self.design.K[:m] @ game.frame.wrap(z) + correction, game.low, game.high)
            inputs = join([u, was[m:]])
            return join([self.advance(z, inputs, h), inputs])

        return Function.of(forward, game.n, m + game.p, m, 1)

    @cached_property
    def _backward(self) -> Function:
        game, n, m = self.game, self.game.n, self.game.m

        def backward(slope: Node, y: Node, w: Node, h: Node) -> Node:
            ahead = self.advance(y[:n], join([y[n:], w]), h)
            first, u = gradient(ahead, y, join([slope, 1])), y[n:]
            pull = where(where(first[n:], u - game.low, game.high - u), first[n:], 0)
            return join([first[:n] + pull @ self.design.K[:m], pull])

        return Function.of(backward, n, n + m, game.p, 1)


def _direction(slope: Array, moves: Array, turns: Array, cost: Array) -> Array:
    """The two loops of L-BFGS. The latest pair comes first, and one that curves down is skipped."""
    curvature, squares = (np.einsum("kri,kri->kr", a, turns) for a in (moves, turns))
    inverse = np.divide(
        1, curvature, out=np.zeros_like(curvature), where=curvature > 1e-9 * squares
    )
    move, amounts = -slope, []
    for s, y, weight in zip(moves, turns, inverse, strict=True):
        amounts.append(weight * dots(s, move))
        move = move - amounts[-1][:, None] * y
    cautious = np.minimum(1, 0.3 * np.abs(cost) / (dots(slope, slope) + 1e-300))
    move *= np.where(inverse[0] > 0, curvature[0] / (squares[0] + 1e-300), cautious)[:, None]
    for s, y, weight, amount in [*zip(moves, turns, inverse, amounts, strict=True)][::-1]:
        move += (amount - weight * dots(y, move))[:, None] * s
    return move
