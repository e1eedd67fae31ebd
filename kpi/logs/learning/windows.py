"""The integral form: both sides of x' = F(x, u), summed over windows under a smooth bump.

Over one step, the change of x is the integral of F. Any weighted sum of such equations is exact
too, whatever the steps' lengths, and smooth weights cancel the sensor noise that each change holds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kpi.errors import InputError
from kpi.logs.files import data_keys
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.terms import Terms
from kpi.logs.reading import Logs
from kpi.numerics.arrays import Array
from kpi.problem.formulas import point_text

Index = NDArray[np.intp]

_LONGEST = 8192  # steps in a piece
_BATCH = 2_000_000  # steps times terms held at a time


class Pieces(NamedTuple):
    """Stretches of trajectories. No window crosses from one to the next."""

    first: Index  # row
    steps: Index
    group: Index  # whole groups are held back or resampled

    def only(self, keep: NDArray[np.bool_] | Index) -> "Pieces":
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
    exposure: Array  # (groups,): a target's squared error for each unit of sensor variance


def cut_pieces(logs: Logs) -> Pieces:
    """Ten to twenty groups of equal size, in the order of the logs."""
    steps = np.diff(logs.bounds) - 1
    ends, total = np.cumsum(steps), int(steps.sum())
    groups = int(np.clip(total // 100, 10, 20))
    edges = np.arange(1, groups) * total // groups
    cuts = np.unique(np.r_[0, ends, edges, np.arange(0, total, _LONGEST)])
    first = cuts[:-1] + np.searchsorted(ends, cuts[:-1], side="right")
    return Pieces(first, np.diff(cuts), np.searchsorted(edges, cuts[:-1], side="right"))


def step_inputs(model: Ansatz, logs: Logs, rows: Index) -> tuple[Array, Array]:
    """The inputs at the beginning and at the end of these steps."""
    held = data_keys(model.problem).hold == "zero"
    return logs.inputs[rows], logs.inputs[rows if held else rows + 1]


def integrals(model: Ansatz, terms: Terms, logs: Logs, rows: Index) -> Array:
    """For each step: the integrals of the terms, the targets, and the changes.

    Simpson's rule needs the state in mid-step. With the model's slopes at both ends, a cubic
    gives it to fourth order; with a model that is still zero, the rule is of second order.
    """
    h = (logs.time[rows + 1] - logs.time[rows])[:, None]
    x0, x1 = logs.states[rows], logs.states[rows + 1]
    u0, u1 = step_inputs(model, logs, rows)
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
    changes += x1 - x0
    targets += changes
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


def bumps(logs: Logs, pieces: Pieces, duration: float) -> tuple[sparse.csr_array, float, float]:
    """The weights, (windows, steps); then the `count` and `exposure` of `Moments`."""
    step = (logs.time[pieces.first + pieces.steps] - logs.time[pieces.first]) / pieces.steps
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
    # The root makes a short window's sensor noise as large as a whole one's.
    weights = np.repeat(np.sqrt(share), size) * np.sin(
        np.pi * (place + 0.5) / np.repeat(size, size)
    )
    matrix = sparse.csr_array(
        (weights, np.repeat(start, size) + place, np.r_[0, np.cumsum(size)]),
        shape=(len(size), pieces.steps.sum()),
    )
    edges = np.where(place == 0, weights, np.diff(weights, prepend=0))
    exposure = np.sum(edges**2) + np.sum(weights[np.cumsum(size) - 1] ** 2)
    return matrix, float(np.sum(pieces.steps / np.maximum(0.8 * length, 1))), float(exposure)


def moments(model: Ansatz, terms: Terms, logs: Logs, pieces: Pieces, duration: float) -> Moments:
    groups, n = pieces.group.max() + 1, logs.states.shape[1]
    width = len(terms) + n
    gram, motion = np.zeros((groups, width, width)), np.zeros((groups, n))
    count, exposure = np.zeros(groups), np.zeros(groups)
    for batch in _batches(pieces, _BATCH // width):
        weights, worth, exposed = bumps(logs, batch, duration)
        sums = weights @ integrals(model, terms, logs, batch.rows())
        group = batch.group[0]
        gram[group] += sums[:, :width].T @ sums[:, :width]
        motion[group] += np.sum(sums[:, width:] ** 2, axis=0)
        count[group] += worth
        exposure[group] += exposed
    return Moments(gram, motion, count, exposure)


def _batches(pieces: Pieces, steps: int) -> Iterator[Pieces]:
    changes = (np.diff(pieces.group) > 0) | (np.diff(np.cumsum(pieces.steps) // steps) > 0)
    for part in np.split(np.arange(len(pieces.steps)), np.flatnonzero(changes) + 1):
        yield pieces.only(part)


def choose_duration(model: Ansatz, terms: Terms, logs: Logs, pieces: Pieces) -> float:
    """The window that pins the coefficients down best.

    A longer one cancels more noise, but blurs the terms together and leaves fewer equations.
    """
    every = -(-pieces.steps.sum() * max(len(terms), 40) // (2 * _BATCH))
    sample = pieces.only(np.arange(0, len(pieces.steps), every))
    rows = sample.rows()
    table, k = integrals(model, terms, logs, rows), len(terms)
    table /= np.maximum(np.linalg.norm(table, axis=0), 1e-300)
    step = float(np.median(logs.time[rows + 1] - logs.time[rows]))
    n, reference = logs.states.shape[1], table[:, :k].T @ table[:, :k]
    scores: dict[float, float] = {}
    for length in 2 ** np.arange(int(np.log2(sample.steps.max())) + 1):
        weights, count, _ = bumps(logs, sample, length * step)
        if scores and count < 2 * k + 5:
            break
        sums = weights @ table[:, : k + n]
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
