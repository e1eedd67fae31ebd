"""One step of a W-method as a graph, for many stiff states and for exact derivatives of a step.

A W-method is implicit in one fixed matrix and explicit in the rest, and keeps its order whatever
that matrix is. Here it is the fast, decaying part of the linearisation at rest. Held as
eigenvectors, it serves every step size with nothing to factor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.graph import Node, join, total

MANY = 20  # states, past which a dense Jacobian at every step is too dear
_WORST_CONDITION = 1e8  # of eigenvectors; half the digits are enough to keep a step stable


class Tableau(NamedTuple):
    """Stage i is U_i = (I - gamma h L)^-1 (gamma h F(y + point[i].U) + carried[i].U)."""

    gamma: float
    point: Array  # its last row gives the result
    carried: Array  # its last row gives the estimate of the error

    @classmethod
    def of(cls, gamma: float, alpha: Any, below: Any, weights: Any, embedded: Any) -> Self:
        """From the coefficients as they are published."""
        inverse = np.linalg.inv(np.add(below, gamma * np.eye(len(weights))))
        carried = np.tril(-gamma * inverse, -1), np.subtract(weights, embedded) @ inverse
        return cls(gamma, np.vstack([alpha, weights]) @ inverse, np.vstack(carried))


# Both are L-stable. ROS2 (Verwer and others, 1999), and ROS34PW2 (Rang and Angermann, 2005).
SECOND_ORDER = Tableau.of(
    1 - 0.5**0.5, [[0, 0], [1, 0]], [[0, 0], [2**0.5 - 2, 0]], [0.5, 0.5], [1, 0]
)
THIRD_ORDER = Tableau.of(
    0.435866521508459,
    [
        [0, 0, 0, 0],
        [0.871733043016918, 0, 0, 0],
        [0.844570600153694, -0.112990642364842, 0, 0],
        [0, 0, 1, 0],
    ],
    [
        [0, 0, 0, 0],
        [-0.871733043016918, 0, 0, 0],
        [-0.903380570130441, 0.054180672388095, 0, 0],
        [0.242123807060953, -1.223250583904515, 0.545260255335102, 0],
    ],
    [0.242123807060953, -1.223250583904515, 1.545260255335102, 0.435866521508459],
    [0.378109031453694, -0.096042292212423, 0.5, 0.217933260754230],
)


@dataclass(frozen=True)
class Modes:
    """The matrix L. A complex pair of eigenvectors is held as its real and imaginary parts."""

    roots: Array
    shapes: Array  # (n, modes)
    amounts: Array  # (modes, n): how much of each shape a vector holds

    @classmethod
    def of(cls, A: Array, faster_than: float = 0.0) -> Self:
        roots, vectors = np.linalg.eig(A)
        shapes = np.where(roots.imag < 0, -vectors.imag, vectors.real)
        lengths = np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
        if not np.linalg.cond(shapes / lengths) < _WORST_CONDITION:  # as in a chain of equal lags
            roots, shapes = np.linalg.eigh((A + A.T) / 2)
        kept = (np.abs(roots) > faster_than) & (roots.real <= 1e-9 * np.abs(roots))
        return cls(roots[kept], shapes[:, kept], np.linalg.inv(shapes)[kept])

    def solve(self, right: Node, step: Node) -> Node:
        """(I - step L)^-1 right. Entries past the states are left as they are."""
        n, count = self.shapes.shape
        if not count:
            return right
        amounts, turn = self.amounts @ right[:n], step * self.roots.imag
        decay = 1 - step * self.roots.real
        solved = amounts / decay
        if self.roots.imag.any():
            partners = amounts[np.arange(count) + np.sign(self.roots.imag).astype(int)]
            solved = (decay * amounts + turn * partners) / (decay * decay + turn * turn)
        moved = right[:n] + self.shapes @ (solved - amounts)
        return join([moved, right[n:]]) if right.size > n else moved


def step(
    rate: Callable[[Node], Node], z: Node, h: Node, modes: Modes, tableau: Tableau
) -> tuple[Node, Node]:
    """The state a time h later, and the integrals of whatever ``rate`` gives after the velocity."""
    stages: list[Node] = []

    def mixed(weights: Array) -> Any:
        return total([0, *(w * u for w, u in zip(weights, stages, strict=False) if abs(w) > 1e-12)])

    short = tableau.gamma * h
    for point, carried in zip(tableau.point[:-1], tableau.carried, strict=False):
        here = z + mixed(point)[: z.size] if stages else z
        stages.append(modes.solve(short * rate(here) + mixed(carried), short))
    change = mixed(tableau.point[-1])
    return z + change[: z.size], change[z.size :]
