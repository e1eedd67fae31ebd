"""Where paths begin: anywhere in the region, or among the user's `starts`, which are shared out."""

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.points import Stream, spread_with_corners
from kpi.problem.model import Model

FEW_STARTS = 24  # under this many none can be spared, so the fit is given only their neighbours
_BLEND = 0.3  # a neighbour moves up to this share of the way towards another start, or from it
_SIZES = 0.8, 1.15  # and is then scaled by a factor between these


def share_of(problem: Model, use: Stream) -> Array:
    """Scaled starts: a quarter for the verdict, an eighth for the judge, and the rest for fits.

    The shares depend on no seed and on no order of the rows, so no verdict can see a fitted start.
    """
    assert problem.starts is not None
    z = np.unique(problem.frame.to_scaled(problem.starts), axis=0)
    z = z[np.abs(problem.frame.wrap(z)).max(axis=1) > 1e-9]
    if not len(z):
        raise InputError("starts: every start is the equilibrium. Give others, or leave them out.")
    if len(z) < FEW_STARTS:
        return z
    # In order of size, so that each share has both mild starts and hard ones.
    z = z[np.argsort(-np.linalg.norm(z, axis=1), kind="stable")]
    places = {Stream.VERDICT: (1, 5), Stream.JUDGE: (3,)}.get(use, (0, 2, 4, 6, 7))
    return z[np.isin(np.arange(len(z)) % 8, places)]


def draw_starts(
    problem: Model, use: Stream, count: int, rng: np.random.Generator, weight: Array | None = None
) -> Array:
    """Scaled. Of a family the verdict gets at most ``count``, and other uses add neighbours."""
    if problem.starts is None:
        return spread_with_corners(problem.frame.box, count, rng, weight)
    own = share_of(problem, use)
    if use == Stream.VERDICT:
        return own if len(own) <= count else own[rng.permutation(len(own))[:count]]
    few = len(own) == len(share_of(problem, Stream.VERDICT))
    given = own[rng.permutation(len(own))[: 0 if few and use != Stream.JUDGE else count * 2 // 3]]
    return np.vstack([given, neighbours(own, count - len(given), rng)])


def neighbours(z: Array, count: int, rng: np.random.Generator) -> Array:
    first, second = z[rng.integers(len(z), size=(2, count))]
    blend = first + rng.uniform(-_BLEND, _BLEND, (count, 1)) * (second - first)
    return blend * rng.uniform(*_SIZES, (count, 1))
