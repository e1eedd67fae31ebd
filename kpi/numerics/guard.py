"""Limits on states: a guard on the controls that keeps them, and a penalty that plans for them.

Let h be the room left to a limit. If the controls act on h' directly, the guard demands
h' >= -rate h, so that h never reaches zero. If they do not, it takes h' + brake(h) for a new h and
repeats. These are the control barrier functions of Ames and others. The guard looks only so far
ahead, and limited controls may be unable to obey it. So the solvers also see a penalty, which
makes V steer clear in good time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.derivatives import gradient
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, clip, join, where
from kpi.numerics.reply import Player

_CLEARANCE = 2e-4  # the guard aims this share short of a limit, far more than an integrator errs
_BRISK = 10.0  # its rate, over that at which the plant can cover the way from rest to the limit
_RESERVE = 0.9  # the share of the controls' braking that it counts on
_DEEPEST = 4  # derivatives of a state, among which the controls are looked for
_MARGIN = 0.05  # of the way to a limit. Over this the penalty grows to the largest state cost
_SOFT = 0.5  # the same, past a limit that the guard keeps alone. A steep wall spoils a fit of V
_PASSES = 4  # of Newton's method, where the controls do not enter linearly


@dataclass(frozen=True)
class _Side:
    state: int
    direction: float  # +1 for an upper limit
    limit: float
    way: float  # from rest to the limit, or the region's scale if it rests on the limit

    def room(self, z: Node) -> Node:
        return self.direction * (self.limit - z[self.state]) / self.way


class Guard:
    def __init__(
        self,
        limits: Array,
        velocity: Function,
        player: Player,
        probes: Array,
        affine: bool,
        fastest: float = np.inf,
    ) -> None:
        """``limits`` and ``probes`` are scaled, and ``velocity`` takes no disturbance.

        ``fastest`` bounds the guard's rate, for a controller that acts only now and then.
        """
        self.limits, self._velocity, self._player = limits, velocity, player
        self._passes, self._fastest = 1 if affine else _PASSES, fastest
        self._probes = np.clip(np.vstack([0 * probes[0], probes]), *limits.T)
        self._sides = [
            _Side(state, 2.0 * upper - 1, limit, abs(limit) or 1.0)
            for (state, upper), limit in np.ndenumerate(limits)
            if np.isfinite(limit)
        ]
        z, u = velocity.inputs
        with np.errstate(all="ignore"):
            demands, self._sure = zip(*map(self._demand, self._sides), strict=True)
        self._demands = [
            Function([z, u], (demand, gradient(demand, u)))
            for demand in demands
            if demand is not None
        ]

    def cautious(self, fastest: float, clearance: Array) -> "Guard":
        """A slower one, which stays this far from each limit, or half of the way from rest."""
        room = np.minimum(clearance[:, None], np.abs(self.limits) / 2)
        limits, affine = self.limits + room * [1, -1], self._passes == 1
        return Guard(limits, self._velocity, self._player, self._probes[1:], affine, fastest)

    def breach(self, z: Any) -> Any:
        """How far the worst state is past its limit; negative within them. For rows too."""
        if isinstance(z, Node):
            return join(-side.room(z) * side.way for side in self._sides).max()
        return np.maximum(self.limits[:, 0] - z, z - self.limits[:, 1]).max(axis=1)

    def penalty(self, z: Node) -> Node:
        """In multiples of the largest state cost. It begins at a limit that the guard is sure to
        keep, and so costs nothing there, and a margin short of any other.
        """
        depths = join(
            -side.room(z) / _SOFT if sure else bool(side.limit) - side.room(z) / _MARGIN
            for side, sure in zip(self._sides, self._sure, strict=True)
        )
        depths = where(depths, depths, 0)
        return (2 * (1 + depths * depths) ** 0.5 - 2).sum()  # linear far out, so as to stay mild

    def kept(self, z: Node, u: Node) -> Node:
        """Controls near these that meet each demand, as far as their own limits allow."""
        player = self._player
        ease, (low, high) = 1 / np.diag(player.weight), player.farthest
        # Each sweep can bring one more control to its limit, and several demands take turns.
        sweeps = 1 if u.size == 1 else min(u.size, 4) + 4 * (len(self._demands) > 2)
        for _ in range(self._passes):
            origin, tangents = u, [demand(z, u) for demand in self._demands]
            for value, slope in tangents * sweeps:
                lack = -(value + slope @ (u - origin))
                move = slope * ease
                if u.size > 1:  # one at its limit leaves the work to the others
                    move = where(where(slope, high - u, u - low), move, 0)
                size = np.maximum(lack, 0) / (move @ slope + 1e-100)
                u = clip(u + size * move, low, high)
        return u

    def _demand(self, side: _Side) -> tuple[Node | None, bool]:
        """What must not be negative, if the controls reach it, and whether they always can."""
        z = self._velocity.inputs[0]
        room = side.room(z) - _CLEARANCE * bool(side.limit)
        face = self._probes.copy()
        face[:, side.state] = side.limit
        derivatives = [room]
        for _ in range(_DEEPEST):
            derivatives.append(self._rate(derivatives[-1]))
            least, most = self._reach(derivatives[-1], face)
            if (most > least).any():
                break
        else:
            return None, False
        order = len(derivatives) - 1
        speed = np.nanmax(np.abs([least, most])) ** (1 / order)
        limited = np.isfinite([self._player.low, self._player.high]).any()
        braking = _RESERVE * max(np.nanmin(most), most[0] / 2)
        # Too close to slow down at its usual rate, it must stop within the room that is left.
        haste = where(derivatives[1], 0, -2 * derivatives[1] / (abs(room) + _CLEARANCE))
        for level in range(order):
            # Early in a long chain, a brisk rate would ask more of limited controls than they have.
            gentle = limited and order > 2 and level < order - 1
            rate = min(speed * (1 if gentle else _BRISK), self._fastest)
            pull = rate * room
            if level == 1:
                pull = pull + haste * where(room, 0, room)
            if limited and order == 2 and level == 0 and braking > 0:
                # The speed from which that braking still stops it, with a finite slope at zero.
                pull = 2 * pull / (1 + (1 + 2 * rate * where(pull, pull, 0) / braking) ** 0.5)
            room = self._rate(room) + pull
        able = np.nanmin(self._reach(derivatives[1], face, np.inf)[1]) > 0
        return room, bool(order == 1 and able)

    def _rate(self, quantity: Node) -> Node:
        """Of a function of the state, along the plant."""
        return gradient(quantity, self._velocity.inputs[0]) @ self._velocity.outputs[0]

    def _reach(self, quantity: Node, z: Array, units: float = 1) -> tuple[Array, Array]:
        """At each state, the least and the most that the controls make of it, one by one."""
        function = Function(self._velocity.inputs, quantity)
        ends = self._player.farthest if units == np.inf else self._player.span(units)
        rest = function(z, np.zeros((len(z), ends.shape[1])))[:, 0]
        least, most = rest.copy(), rest.copy()
        for axis in np.eye(ends.shape[1]):
            levels = np.outer([1, 0.5], ends @ axis).ravel()
            moves = (
                np.hstack([function(z, np.tile(a * axis, (len(z), 1))) for a in levels]).T - rest
            )
            moves[~(np.abs(moves) > 1e-12 * np.abs(rest))] = 0
            least += np.minimum(np.min(moves, axis=0), 0)
            most += np.maximum(np.max(moves, axis=0), 0)
        return least, most
