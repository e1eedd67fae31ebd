"""For few states: iterative LQR, whose gains hold an unstable plant on each trial path.

Matrices are nodes here, row after row.
"""

from functools import cached_property

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.derivatives import gradient, jacobian
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, apply, clip, join, scatter, where
from kpi.numerics.stepping import THIRD_ORDER
from kpi.solvers.optima.shooting import CONVERGED, Plans, Shooting

_SHARES = 1.0, 0.4, 0.12, 0.03  # of a step, tried in turn
_HOPELESS = 1e8  # damping, in units of the controls' own cost


class Newton(Shooting):
    TABLEAU = THIRD_ORDER
    STEPS = 100

    def follow(self, guess: Plans, starts: Array) -> Plans:
        gains = self._sweep(guess, np.zeros(len(guess)))[2]
        return self._try(guess, starts, gains, 0.0)

    def improve(self, plans: Plans, iterations: int, ending: float = 1.0) -> Plans:
        plans = self.blindly(plans.z[:, 0], plans.steps.copy(), plans.inputs, ending)
        damping, rows = np.zeros(len(plans)), np.flatnonzero(np.isfinite(plans.cost))
        for _ in range(iterations):
            if not len(rows):
                break
            promise, gains = self._sweep(plans[rows], damping[rows], ending)[1:]
            going = ~(promise * (1 + damping[rows]) < CONVERGED * np.abs(plans.cost[rows]))
            rows, gains = rows[going], gains[going]
            waiting = rows
            for share in _SHARES:
                old = plans[waiting]
                new = self._try(old, old.z[:, 0], gains, share, ending)
                better = new.cost < old.cost
                plans[waiting[better]] = new[better]
                damping[waiting[better]] *= 0.2 if share > 0.3 else 1
                waiting, gains = waiting[~better], gains[~better]
                if not len(waiting):
                    break
            damping[waiting] = 10 * damping[waiting] + 1
            rows = rows[damping[rows] < _HOPELESS]
        return plans if ending == 1 else self.blindly(plans.z[:, 0], plans.steps, plans.inputs)

    def slopes(self, plans: Plans) -> tuple[Array, Array | None]:
        n, carried = self.game.n, self._sweep(plans, np.zeros(len(plans)))[0]
        return carried[..., :n], carried[..., n:].reshape(len(plans), -1, n, n)

    def _sweep(self, plans: Plans, damping: Array, ending: float = 1.0) -> tuple[Array, ...]:
        """The cost's gradient and Hessian, the saving promised, and [gain, change] of a control."""
        size = self.game.n * (self.game.n + 1)
        _, slope, extra = self.final(plans.z[:, -1])
        bend = 2 * self.design.P + extra[:, None] * np.eye(self.game.n)
        last = slope, bend.reshape(len(plans), self.game.n**2)
        first = np.column_stack([ending * np.hstack(last), 0 * damping, damping])
        out = self.scan(
            self._backward, first, plans.z[:, :-1], plans.inputs, plans.steps, back=True
        )
        return out[..., :size], out[:, 0, size], out[..., size + 2 :]

    def _try(
        self, old: Plans, starts: Array, gains: Array, share: float, ending: float = 1.0
    ) -> Plans:
        shares = np.full(old.steps.shape, share)
        out = self.scan(self._forward, starts, old.z[:, :-1], old.inputs, old.steps, shares, gains)
        return self.plans(starts, old.steps, out, ending)

    @cached_property
    def _forward(self) -> Function:
        game, n, m = self.game, self.game.n, self.game.m

        def forward(z: Node, was: Node, inputs: Node, h: Node, share: Node, gains: Node) -> Node:
            change = _product(gains, join([game.frame.wrap(z - was), share]), m, 1)
            inputs = join([clip(inputs[:m] + change, game.low, game.high), inputs[m:]])
            return join([self.advance(z, inputs, h), inputs])

        return Function.of(forward, n, n, m + game.p, 1, 1, m * (n + 1))

    @cached_property
    def _backward(self) -> Function:
        game, n, m = self.game, self.game.n, self.game.m
        k = n + m
        places = np.arange(k * (k + 1)).reshape(k, k + 1)

        def backward(slope: Node, bend: Node, promise: Node, damping: Node, *step: Node) -> Node:
            y, w, h = step
            z, inputs = y[:n], join([y[n:], w])
            ahead = self.advance(z, inputs, h)
            moves = jacobian(ahead[:n], y)
            own = jacobian(gradient(game.running_cost(game.frame.wrap(z), inputs), y), y)
            # A cost such as 1 - cos curves downwards far from rest, which would lead uphill.
            own = apply("maximum", own, np.where(np.eye(k), 0, -np.inf).ravel())
            held = np.pad(self.price[:m, :m], (n, 0)).ravel()
            turned = moves[np.arange(n * k).reshape(n, k).T]
            second = _product(turned, _product(bend, moves, n, k), k, k) + h * (
                own + damping * held
            )
            first = gradient(ahead[n], y) + _product(turned, slope, k, 1)
            table = join([second, first])[
                np.c_[np.arange(k * k).reshape(k, k), k * k + np.arange(k)]
            ]
            for j in range(n, k):  # eliminate each control, unless it presses on a limit
                pull, u = table[places[j, k]], y[j]
                room = where(pull, u - game.low[j - n], game.high[j - n] - u)
                pivot = apply("maximum", table[places[j, j]], 0.01 * h * self.price[j - n, j - n])
                row = table[places[j]] * where(room, 1 / pivot, 0)
                promise = promise + pull * row[k] / 2
                column = table[places[:, j]] * (np.arange(k) != j) - (np.arange(k) == j)
                table = table * (places // (k + 1) != j).ravel() - _product(column, row, k, k + 1)
            bend = (table[places[:n, :n]] + table[places[:n, :n].T]) / 2
            gains = -table[places[n:, [*range(n), k]]]
            return join([table[places[:n, k]], bend, promise, damping, gains])

        return Function.of(backward, n, n * n, 1, 1, k, game.p, 1)


def _product(left: Node, right: Node, rows: int, columns: int) -> Node:
    inner = left.size // rows
    i, j, k = np.indices((rows, columns, inner)).reshape(3, -1)
    terms = left[i * inner + k] * right[k * columns + j]
    return terms if inner == 1 else scatter(terms, i * columns + j, rows * columns)
