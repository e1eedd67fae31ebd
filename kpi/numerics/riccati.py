"""The linear design: the game's Riccati equation, solved and checked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.game import Game, Linearisation

_AXIS = 1e-8  # an eigenvalue this near the imaginary axis, relative to the largest, is on it


@dataclass(frozen=True)
class LinearDesign:
    P: Array
    K: Array  # the inputs of both players are z @ K.T, before limits
    exact: bool  # False where the equation as posed has no stabilising solution at any gamma

    @cached_property
    def slope(self) -> Function:
        return Function.of(lambda z: 2 * self.P @ z, len(self.P))


def linear_design(game: Game, adversary: bool = True) -> LinearDesign:
    """The stabilising solution for the linearised game, or the reason that there is none."""
    plant, R, gamma = game.regulator, game.control_weight, game.gamma if adversary else np.inf
    P, exact = _solve(plant, R, gamma), True
    if P is None:
        plant, exact = _well_posed(game)
        P = None if exact else _solve(plant, R, gamma)
    # Weights that were added only to get a start prove nothing about gamma.
    if P is None and not exact:
        P = _solve(plant, R, np.inf)
    if P is None:
        least = least_linear_gamma(game)
        raise SolveError(
            Status.GAMMA_TOO_SMALL,
            f"the linearised game has no stabilising solution at gamma = {gamma:g}. The least "
            f"gamma for it is {least:.7g}, and the nonlinear plant needs at least that. Raise "
            "gamma, or search with kpi.least_gamma.",
        )
    K = -np.linalg.solve(game.weight, np.hstack([plant.B, plant.H]).T @ P)
    K[: game.m] += game.cross_gain
    return LinearDesign(P, K, exact)


def least_linear_gamma(game: Game) -> float:
    """The least gamma of the linearisation, to eight digits and from below."""
    plant, exact = _well_posed(game)
    if not exact:
        plant = plant._replace(Q=game.regulator.Q + 1e-8 * plant.Q)
    if (
        not (plant.H.any() and game.regulator.Q.any())
        and _solve(plant, game.control_weight, 1e-30) is not None
    ):
        return 0.0
    low, high = 1e-30, 1e30
    for _ in range(36):
        middle = np.sqrt(low * high)
        if _solve(plant, game.control_weight, middle) is None:
            low = middle
        else:
            high = middle
    return float(low)


def growth_rate(A: Array) -> float:
    """The largest real part of an eigenvalue, made zero if it is so but for round-off."""
    roots = np.linalg.eigvals(A)
    rate = float(roots.real.max())
    return 0.0 if abs(rate) <= _AXIS * np.abs(roots).max() else rate


def _well_posed(game: Game) -> tuple[Linearisation, bool]:
    """The linearisation if it has a regulator, or else a neighbour of it that has one.

    A mode on the imaginary axis has none if the cost does not see it, or no control reaches it.
    Higher-order terms may yet settle such a plant, and they need only a start.
    """
    plant, R = game.regulator, game.control_weight
    if _solve(plant, R, np.inf) is not None:
        return plant, True
    axes = np.vstack([np.eye(game.n), -np.eye(game.n)])
    axes = np.clip(axes, *game.frame.box.T)
    size = game.state_cost(axes).max() or 1.0
    seen = plant._replace(Q=plant.Q + 0.1 * size * np.eye(game.n))
    if _solve(seen, R, np.inf) is not None:
        return seen, False
    speed = max(np.abs(game.fields(axes)[0]).max(), np.abs(np.linalg.eigvals(plant.A)).max())
    mode = _unreachable_mode(plant)
    if not game.plant.linear and mode.real <= _AXIS * speed:
        damped = seen._replace(A=plant.A - 0.05 * (speed or 1.0) * np.eye(game.n))
        if _solve(damped, R, np.inf) is not None:
            return damped, False
    raise SolveError(
        Status.NOT_STABILIZABLE,
        f"the linearised plant has a mode with the eigenvalue {np.real_if_close(mode):.4g}, "
        "which does not decay and which no control reaches. Check the dynamics, or add a "
        "control that acts on it.",
    )


def _unreachable_mode(plant: Linearisation) -> complex:
    """The mode that comes nearest to failing the Hautus test, among those that do not decay."""
    roots = np.linalg.eigvals(plant.A)
    size = np.abs(roots).max() or 1.0
    B = plant.B / np.maximum(np.linalg.norm(plant.B, axis=0), 1e-300)

    def reach(root: complex) -> float:
        pencil = np.hstack([(plant.A - root * np.eye(len(B))) / size, B])
        return max(np.linalg.svd(pencil, compute_uv=False)[-1], 1e-9)

    lasting = roots[roots.real >= min(-_AXIS * size, roots.real.max())]
    return complex(min(lasting, key=lambda root: (reach(root), -root.real)))


def _solve(plant: Linearisation, R: Array, gamma: float) -> Array | None:
    """P from the stable subspace of the Hamiltonian matrix, if it passes every check."""
    A, B, H, Q = plant
    n = len(A)
    control = B @ np.linalg.solve(R, B.T)
    G = control - H @ H.T / gamma**2
    # P is found in units that make the two off-diagonal blocks alike in size.
    sizes = np.abs(Q).max(), np.abs(G).max(), np.abs(A).max() or 1.0
    unit = (
        np.sqrt(sizes[0] / sizes[1])
        if all(sizes)
        else sizes[0] / sizes[2] or (sizes[2] / (sizes[1] or sizes[2]))
    )
    hamiltonian = np.block([[A, -G * unit], [-Q / unit, -A.T]])
    try:
        balanced, (scale, _) = scipy.linalg.matrix_balance(
            hamiltonian, permute=False, separate=True
        )
        form, vectors, stable = scipy.linalg.schur(balanced, sort="lhp")
        roots = np.linalg.eigvals(form[:n, :n])
        if stable != n or roots.real.max() >= -_AXIS * np.abs(roots).max():
            return None
        vectors = vectors[:, :n] * scale[:, None]
        P = np.linalg.solve(vectors[:n].T, vectors[n:].T) * unit
    except (np.linalg.LinAlgError, ValueError):
        return None
    if not np.isfinite(P).all() or np.abs(P - P.T).max() > 1e-5 * np.abs(P).max() + 1e-12 * unit:
        return None
    P = (P + P.T) / 2
    parts = A.T @ P, P @ G @ P, Q
    miss = np.abs(parts[0] + parts[0].T - parts[1] + Q).max()
    solves = miss <= 1e-5 * max(np.abs(part).max() for part in parts) + 1e-12 * unit * sizes[2]
    spectrum = np.linalg.eigvalsh(P)
    positive = spectrum[0] >= -1e-9 * spectrum[-1] - 1e-12 * unit
    return P if solves and positive and growth_rate(A - control @ P) < 0 else None
