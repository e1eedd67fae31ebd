"""Points of a box, drawn at random."""

from enum import IntEnum
from itertools import product

import numpy as np

from kpi.numerics.arrays import Array, dots


class Stream(IntEnum):
    """Each use of random numbers has its own stream, so that no check sees a fitted state."""

    FIT = 0
    TRAJECTORIES = 1
    JUDGE = 2
    VERDICT = 3


def corners(region: Array, most: int, rng: np.random.Generator) -> Array:
    """Every corner of a box, or ``most`` of them at random."""
    n = len(region)
    few = 2**n <= most
    upper = np.array([*product((0, 1), repeat=n)]) if few else rng.integers(2, size=(most, n))
    return np.where(upper, region[:, 1], region[:, 0])


def spread(box: Array, count: int, rng: np.random.Generator) -> Array:
    """Uniform points as a Latin hypercube, which makes a small fit depend less on its seed."""
    cells = rng.permuted(np.tile(np.arange(count), (len(box), 1)), axis=1).T
    return box[:, 0] + (box[:, 1] - box[:, 0]) * (cells + rng.random(cells.shape)) / count


def costly_corners(box: Array, most: int, rng: np.random.Generator, weight: Array | None) -> Array:
    """Corners of a box. If there are too many, half are those where z'Wz is largest."""
    pool = corners(box, most if weight is None else 16 * most, rng)
    pool = pool[pool.any(axis=1)]
    if weight is None or len(pool) <= most:
        return pool
    pool = pool[np.argsort(-dots(pool @ weight, pool), kind="stable")]
    return np.vstack([pool[: most // 2], rng.permutation(pool[most // 2 :])[: most - most // 2]])


def spread_with_corners(
    box: Array, count: int, rng: np.random.Generator, weight: Array | None = None
) -> Array:
    """Corners, where a controller fails first, and then uniform points."""
    extreme = costly_corners(box, count // 6, rng, weight)
    return np.vstack([extreme, spread(box, count - len(extreme), rng)])
