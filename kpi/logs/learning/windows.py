"""The integral form: both sides of x' = F(x, u), summed over windows under a smooth bump.

Over one step, the change of x is the integral of F. Any weighted sum of such equations is exact
too, whatever the steps' lengths, and smooth weights cancel the sensor noise that each change holds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kpi.errors import InputError
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.runs import Runs
from kpi.logs.learning.terms import Terms
from kpi.logs.reading.table import Index, Mask
from kpi.numerics.arrays import Array
from kpi.problem.names import point_text

_LONGEST = 8192  # steps in a piece
_SHORTEST = 16  # steps in a window, where a rate is the slope of a position
_BATCH = 2_000_000  # steps times terms held at a time


class Pieces(NamedTuple):
    """Stretches of trajectories. No window crosses from one to the next."""

    first: Index  # row
    steps: Index
    group: Index  # whole groups are held back or resampled

    def only(self, keep: Mask | Index) -> "Pieces":
        return Pieces(*(part[keep] for part in self))

    def rows(self) -> Index:
        """The row at which each step begins."""
        return np.repeat(self.first, self.steps) + _within(self.steps)


@dataclass(frozen=True)
class Moments:
    """Sums over windows, for each group. The columns are the terms, then the targets.

    A state's target is its change, less the integral of the known part.
    """

    gram: Array  # (groups, terms + n, terms + n)
    motion: Array  # (groups, n): the squared changes, with nothing subtracted
    count: Array  # (groups,): the number of independent windows that these are worth
    exposure: Array  # (2,): a target's squared error for each unit of `Noise.white`
    windows: Index  # (windows, 2): the first and the last row of each
    misses: Array  # (windows, n): the residuals of the model along which it was integrated


def cut_pieces(runs: Runs, groups: int | None = None) -> Pieces:
    """By default ten to twenty groups of equal size, in the order of the logs."""
    starts, steps = runs.spans()
    ends, total = np.cumsum(steps), int(steps.sum())
    groups = groups or int(np.clip(total // 100, 10, 20))
    edges = np.arange(1, groups) * total // groups
    cuts = np.unique(np.r_[0, ends, edges, np.arange(0, total, _LONGEST)])
    span = np.searchsorted(ends, cuts[:-1], side="right")
    first = starts[span] + cuts[:-1] - (ends - steps)[span]
    return Pieces(first, np.diff(cuts), np.searchsorted(edges, cuts[:-1], side="right"))


def integrals(model: Ansatz, terms: Terms, runs: Runs, rows: Index) -> Array:
    """For each step: the integrals of the terms, the targets, and the changes.

    Simpson's rule needs the state in mid-step. With the model's slopes at both ends, a cubic
    gives it to fourth order; with a model that is still zero, the rule is of second order.
    """
    h = (runs.time[rows + 1] - runs.time[rows])[:, None]
    x0, x1 = runs.states[rows], runs.states[rows + 1]
    u0, u1 = runs.before[rows], runs.after[rows]
    middle = (x0 + x1) / 2
    if len(model.terms):
        bent = middle + h / 8 * (model.rate(x0, u0) - model.rate(x1, u1))
        middle = np.where(np.isfinite(bent), bent, middle)
    points = (x0, u0), (middle, (u0 + u1) / 2), (x1, u1)
    total = np.zeros((len(rows), len(terms) + 2 * x0.shape[1]), order="F")
    sums, targets, changes = np.hsplit(total, [len(terms), len(terms) + x0.shape[1]])
    for (x, u), weight in zip(points, (h / 6, h * (2 / 3), h / 6), strict=True):
        sums += terms.values(x, u) * weight
        targets -= model.known(x, u) * weight
    changes += runs.sharp[rows + 1] - runs.sharp[rows]
    targets += changes
    targets[:, ~runs.learned] = 0
    if not np.isfinite(total).all():
        row, column = np.argwhere(~np.isfinite(total))[0]
        texts = terms.texts(model.problem.states, model.logged, 6)
        what = (
            f"data: the term {texts[column]}" if column < len(terms) else "dynamics: the known part"
        )
        raise InputError(
            f"{what} is not finite near the logged state "
            f"{point_text(model.problem.states, x0[row])}. Mend it, or remove those rows."
        )
    return total


def bumps(runs: Runs, pieces: Pieces, duration: float) -> tuple[sparse.csr_array, float, Array]:
    """The weights, (windows, steps); then the `count` and `exposure` of `Moments`."""
    step = (runs.time[pieces.first + pieces.steps] - runs.time[pieces.first]) / pieces.steps
    wanted = np.maximum(np.round(duration / step), 1)
    length = np.minimum(wanted, pieces.steps).astype(int)
    stride = np.maximum(length // 4, 1)
    # Windows that overhang an end are shortened: the farthest states are often the first.
    counts = (pieces.steps + length - stride) // stride
    piece = np.repeat(np.arange(len(counts)), counts)
    end = (_within(counts) + 1) * stride[piece]
    start = np.maximum(end - length[piece], 0)
    size = np.minimum(end, pieces.steps[piece]) - start
    start += (np.cumsum(pieces.steps) - pieces.steps)[piece]

    place, share = _within(size), size / wanted[piece]
    # A rate from positions is summed by parts twice, so the bump's slope must vanish at its ends
    # too. The share makes a short window's sensor noise as large as a whole one's.
    order = 1 + runs.differenced
    weights = np.sin(np.pi * (place + 0.5) / np.repeat(size, size)) ** order
    weights *= np.repeat(share ** (order - 0.5), size)
    matrix = sparse.csr_array(
        (weights, np.repeat(start, size) + place, np.r_[0, np.cumsum(size)]),
        shape=(len(size), pieces.steps.sum()),
    )
    padded = np.zeros(len(weights) + 2 * len(size) + 2)
    padded[np.arange(len(weights)) + 2 * np.repeat(np.arange(1, len(size) + 1), size)] = weights
    slopes = np.diff(padded)
    exposure = np.array([slopes @ slopes, np.sum(np.diff(slopes) ** 2) / np.median(step) ** 2])
    return matrix, float(np.sum(pieces.steps / np.maximum(0.8 * length, 1))), exposure


def moments(model: Ansatz, terms: Terms, runs: Runs, pieces: Pieces, duration: float) -> Moments:
    """``terms`` begins with those of the model."""
    groups, n = pieces.group.max() + 1, runs.states.shape[1]
    width = len(terms) + n
    gram, motion = np.zeros((groups, width, width)), np.zeros((groups, n))
    count, exposure = np.zeros(groups), np.zeros(2)
    used, windows, misses = np.flatnonzero(model.coefficients.any(axis=1)), [], []
    pruned = model.pruned()
    for batch in _batches(pieces, _BATCH // width):
        weights, worth, exposed = bumps(runs, batch, duration)
        rows = batch.rows()
        sums = weights @ integrals(pruned, terms, runs, rows)
        ends = weights.indices[weights.indptr[:-1]], weights.indices[weights.indptr[1:] - 1]
        windows.append(np.column_stack([rows[ends[0]], rows[ends[1]] + 1]))
        misses.append(sums[:, len(terms) : width] - sums[:, used] @ pruned.coefficients)
        group = batch.group[0]
        gram[group] += sums[:, :width].T @ sums[:, :width]
        motion[group] += np.sum(sums[:, width:] ** 2, axis=0)
        count[group] += worth
        exposure += exposed
    return Moments(gram, motion, count, exposure, np.vstack(windows), np.vstack(misses))


def _batches(pieces: Pieces, steps: int) -> Iterator[Pieces]:
    changes = (np.diff(pieces.group) > 0) | (np.diff(np.cumsum(pieces.steps) // steps) > 0)
    for part in np.split(np.arange(len(pieces.steps)), np.flatnonzero(changes) + 1):
        yield pieces.only(part)


def choose_duration(model: Ansatz, terms: Terms, runs: Runs, pieces: Pieces) -> float:
    """The window that pins the coefficients down best.

    A longer one cancels more noise, but blurs the terms together and leaves fewer equations.
    """
    every = -(-pieces.steps.sum() * max(len(terms), 40) // (2 * _BATCH))
    sample = pieces.only(np.arange(0, len(pieces.steps), every))
    rows = sample.rows()
    table, k = integrals(model, terms, runs, rows), len(terms)
    table /= np.maximum(np.linalg.norm(table, axis=0), 1e-300)
    step = float(np.median(runs.time[rows + 1] - runs.time[rows]))
    table = table[:, np.r_[:k, k + np.flatnonzero(runs.learned)]]
    reference = table[:, :k].T @ table[:, :k]
    scores: dict[float, float] = {}
    lengths = 2 ** np.arange(int(np.log2(sample.steps.max())) + 1)
    for length in lengths[lengths >= min(_SHORTEST * runs.differenced, lengths[-1])]:
        weights, count, _ = bumps(runs, sample, length * step)
        if scores and count < 2 * k + 5:
            break
        sums = weights @ table
        gram = sums.T @ sums
        inverse = np.linalg.inv(gram[:k, :k] + np.eye(k) * (1e-12 * gram[:k, :k].max() + 1e-300))
        explained = np.sum(gram[:k, k:] * (inverse @ gram[:k, k:]), axis=0)
        left = np.maximum(np.diag(gram)[k:] - explained, 1e-10 * np.diag(gram)[k:] + 1e-300)
        variance = np.exp(np.log(left).mean()) / max(count - k, 1)
        scores[length * step] = variance * np.sum(inverse * reference)
    return float(min(scores, key=lambda duration: scores[duration]))


def _within(sizes: Index) -> Index:
    """0, 1, ... up to each size in turn."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
