"""The linear design: the game's Riccati equation, solved and checked."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from kpi.errors import SolveError, Status
from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.game import Game, Linearisation

_AXIS = 1e-8  # an eigenvalue this near the imaginary axis, relative to the largest, is on it
_ROUND_OFF = 1e-14  # the same, for the way that keeps slow modes
_MISS = 1e-7  # by which P may miss the equation


@dataclass(frozen=True)
class LinearDesign:
    P: Array
    K: Array  # the inputs of both players are z @ K.T, before limits
    exact: bool  # False where the equation as posed has no stabilising solution at any gamma
    drifts: bool = False  # whether it leaves modes alone that the cost does not see

    @cached_property
    def slope(self) -> Function:
        return Function.of(lambda z: 2 * self.P @ z, len(self.P))


def linear_design(game: Game, adversary: bool = True, drifting: bool = False) -> LinearDesign:
    """The stabilising solution for the linearised game, or the reason that there is none.

    In a linear-quadratic game the least cost leaves `unseen_modes` alone. That is the design
    if ``drifting`` is allowed, and otherwise one of a nearby problem that weighs them.
    """
    plant, R, gamma = game.regulator, game.control_weight, game.gamma if adversary else np.inf
    left = _left_alone(game)
    P, exact = (_regulate(plant, R, gamma, left) if drifting or not left.size else None), True
    if P is None and not (drifting and left.size and _regulate(plant, R, np.inf, left) is not None):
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
    return LinearDesign(P, K, exact, drifts=exact and bool(left.size))


def _left_alone(game: Game) -> Array:
    return unseen_modes(game) if game.linear_quadratic else np.empty((game.n, 0))


def least_linear_gamma(game: Game) -> float:
    """The least gamma of the linearisation, to eight digits and from below."""
    plant, left = game.regulator, _left_alone(game)
    if _regulate(plant, game.control_weight, np.inf, left) is None:
        plant = _well_posed(game)[0]
        plant = plant._replace(Q=game.regulator.Q + 1e-8 * plant.Q)
    if (
        not (plant.H.any() and game.regulator.Q.any())
        and _regulate(plant, game.control_weight, 1e-30, left) is not None
    ):
        return 0.0
    low, high = 1e-30, 1e30
    for _ in range(36):
        middle = np.sqrt(low * high)
        if _regulate(plant, game.control_weight, middle, left) is None:
            low = middle
        else:
            high = middle
    return float(low)


def unseen_modes(game: Game) -> Array:
    """As columns: the motions near rest that neither grow nor decay, and that never cost."""
    A, _, _, Q = game.regulator
    own = np.sqrt(np.where(np.diag(Q) > 0, np.diag(Q), 1))
    weights, axes = np.linalg.eigh(Q / np.outer(own, own))
    modes = np.linalg.qr(axes[:, weights < 10 * _ROUND_OFF] / own[:, None])[0]
    while modes.size:  # drop what the plant carries out of their span, and so into sight
        inner = modes.T @ A @ modes
        size = np.linalg.norm(np.abs(A) @ np.abs(modes) + np.abs(modes) @ np.abs(inner), axis=1)
        leaving = (A @ modes - modes @ inner) / (size + 1e-4 * size.max() + 1e-300)[:, None]
        _, rates, mixes = np.linalg.svd(leaving, full_matrices=False)
        if rates[0] < 1e-10:
            modes = modes @ _on_the_axis(inner, _ROUND_OFF * size.max())
            break
        modes = modes @ mixes[rates < 1e-10].T
    if modes.size and not game.linear_quadratic:  # terms of higher order may see them
        low, high = game.frame.box.T
        z = np.random.default_rng(0).uniform(low, high, (50, game.n))
        with np.errstate(all="ignore"):
            costs = game.state_cost(z), game.state_cost(z - z @ modes @ modes.T)
        return modes if np.allclose(*costs, rtol=1e-9, atol=0) else modes[:, :0]
    return modes


def _on_the_axis(A: Array, noise: float) -> Array:
    """The invariant subspace of those modes. Round-off splits a double one by about `_AXIS`."""
    edge = 10 * _AXIS * np.abs(A).max() + noise
    _, turn, count = scipy.linalg.schur(A, sort=lambda real, _: abs(real) <= edge)
    return turn[:, :count]


def _well_posed(game: Game) -> tuple[Linearisation, bool]:
    """The linearisation if it has a regulator, or else a neighbour of it that has one.

    A mode on the imaginary axis has none if the cost does not see it, or no control reaches it.
    Higher-order terms may yet settle such a plant, and they need only a start.
    """
    plant, R = game.regulator, game.control_weight
    if not _left_alone(game).size and _solve(plant, R, np.inf) is not None:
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
        "control that acts on it."
        + " A control with no slope at rest, as in a dead zone or a cube, does not count: take "
        "its effect for the control, and invert that outside kpi." * (not game.affine),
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


def _regulate(plant: Linearisation, R: Array, gamma: float, left: Array) -> Array | None:
    """P for the plant without the modes ``left``, which nothing else depends on."""
    if not left.size:
        return _solve(plant, R, gamma)
    T = scipy.linalg.null_space(left.T)
    A, B, H, Q = plant
    reduced = Linearisation(T.T @ A @ T, T.T @ B, T.T @ H, T.T @ Q @ T)
    P = _solve(reduced, R, gamma) if T.size else np.zeros((0, 0))
    return None if P is None else T @ P @ T.T


def _solve(plant: Linearisation, R: Array, gamma: float) -> Array | None:
    """The stabilising solution, if there is one."""
    for method, axis in (_by_schur, _AXIS), (_by_pencil, _ROUND_OFF):
        with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            P = method(plant, R, gamma)
            if _holds(P := (P + P.T) / 2, plant, R, gamma, axis):
                return P
    return None


def _by_schur(plant: Linearisation, R: Array, gamma: float) -> Array:
    """From the stable subspace of the Hamiltonian matrix, which is much the quicker way."""
    (A, B, H, Q), n = plant, len(plant.A)
    G = B @ np.linalg.solve(R, B.T) - H @ H.T / gamma**2
    # P is found in units that make the two off-diagonal blocks alike in size.
    sizes = np.abs(Q).max(), np.abs(G).max(), np.abs(A).max() or 1.0
    unit = (
        np.sqrt(sizes[0] / sizes[1])
        if all(sizes)
        else sizes[0] / sizes[2] or (sizes[2] / (sizes[1] or sizes[2]))
    )
    hamiltonian = np.block([[A, -G * unit], [-Q / unit, -A.T]])
    balanced, (scale, _) = scipy.linalg.matrix_balance(hamiltonian, permute=False, separate=True)
    vectors = scipy.linalg.schur(balanced, sort="lhp")[1][:, :n] * scale[:, None]
    P = np.linalg.solve(vectors[:n].T, vectors[n:].T) * unit
    return np.where(np.abs(P) > 1e-15 * unit, P, 0)


def _by_pencil(plant: Linearisation, R: Array, gamma: float) -> Array:
    """SciPy's way never forms B R^-1 B', and so keeps slow modes beside very fast ones."""
    A, B, H, Q = plant
    H = H[:, : H.shape[1] * bool(np.isfinite(gamma))] / gamma
    units = np.diag(R) ** -0.5
    weight = scipy.linalg.block_diag(R * np.outer(units, units), -np.eye(H.shape[1]))
    B = np.hstack([B * units, H])
    P = scipy.linalg.solve_continuous_are(A, B, (Q + Q.T) / 2, weight)
    for _ in range(2):  # Newton's steps, which win back the digits that a wide spread costs
        K = np.linalg.solve(weight, B.T @ P)
        closed, (scale, _) = scipy.linalg.matrix_balance(A - B @ K, permute=False, separate=True)
        miss, sizes = A.T @ P + P @ A - K.T @ weight @ K + Q, np.outer(scale, scale)
        P = P - scipy.linalg.solve_sylvester(closed.T, closed, miss * sizes) / sizes
    return P


def _holds(P: Array, plant: Linearisation, R: Array, gamma: float, axis: float) -> bool:
    """Whether P solves the equation, is semidefinite and stabilises, each state in its own size."""
    A, B, H, Q = plant
    K, L = np.linalg.solve(R, B.T @ P), H.T @ P / gamma
    parts = A.T @ P, P @ A, -K.T @ R @ K, L.T @ L, Q
    sizes = np.sqrt(sum(np.abs(np.diag(part)) for part in parts))
    sizes += 1e-4 * sizes.max() * (np.diag(Q) == 0)
    # A cheap control's gain is a small difference of large terms.
    noise = np.abs(P) @ (np.abs(A) + np.abs(B) @ np.abs(K) + np.abs(H) @ np.abs(L) / gamma)
    allowed = _MISS * np.outer(sizes, sizes) + _ROUND_OFF * (noise + noise.T)
    if not (np.abs(sum(parts)) <= allowed).all():
        return False
    own = np.sqrt(np.abs(np.diag(P)) + 1e-6 * np.abs(P).max() * (np.diag(Q) == 0) + 1e-300)
    if np.linalg.eigvalsh(P / np.outer(own, own))[0] < -1e-6:
        return False
    loops = (A - B @ K, A - B @ K + H @ L / gamma)[: 1 + bool(L.any())]
    return all(r.real.max() < -axis * np.abs(r).max() for r in map(np.linalg.eigvals, loops))
