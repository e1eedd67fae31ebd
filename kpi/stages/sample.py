"""The `sample` stage: draw states from the region, and read the logs if there are any."""

from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from kpi.numerics.arrays import Array, dots
from kpi.problem.model import Model
from kpi.problem.probes import corners

if TYPE_CHECKING:
    from kpi.logs.reading import Logs


class Stream(IntEnum):
    """Each use of random numbers has its own stream, so that no check sees a fitted state."""

    FIT = 0
    TRAJECTORIES = 1
    JUDGE = 2
    VERDICT = 3


@dataclass(frozen=True)
class Samples:
    states: Array  # (rows, n), in the user's units
    logs: "Logs | None" = None


def sample(problem: Model, count: int, seed: int) -> Samples:
    states = draw(problem, count, seed)
    if problem.keys.data is None or problem.learned is not None:
        return Samples(states)
    from kpi.logs.reading import read_logs

    return Samples(states, read_logs(problem))


def draw(problem: Model, count: int, seed: int) -> Array:
    return spread(problem.frame.region, count, np.random.default_rng([seed, Stream.FIT]))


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
