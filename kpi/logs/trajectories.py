"""The rows of one log, cut wherever the next row does not follow from the last."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage

from kpi.arrays import Array
from kpi.errors import InputError
from kpi.logs.numbers import as_text
from kpi.logs.table import EPISODE, TIME, Table

Mask = NDArray[np.bool_]

_GAP = 3.5  # a step this many times as long as those around it
_JUMP = 8.0  # a change this many times as large as those around it


def cut(
    table: Table, time: Array, values: dict[str, Array], states: int
) -> tuple[Array, Array, Mask]:
    """The time and values of the usable rows, and whether each row begins a trajectory."""
    rows, names = table.cells.index.to_numpy(), [*values]
    episode = _episodes(table)
    block = np.column_stack([*values.values(), time, episode])
    missing = np.isnan(block)
    if missing.any():
        row, column = np.argwhere(missing)[0]
        names += [TIME, EPISODE]
        for empty in np.flatnonzero(missing.all(axis=0)):
            raise InputError(f"column '{table.headers[names[empty]]}' has no values.")
        table.notes.append(
            f"{missing.sum()} missing value(s) split the trajectories; the first is at "
            f"{table.place(names[column], rows[row])}."
        )
    order = np.flatnonzero(~missing[:, -2:].any(axis=1))
    order = order[np.argsort(episode[order], kind="stable")]
    order = _in_time(table, rows, block, order)
    # Rows with no time or episode are gone by now, and a trajectory must not step over them.
    lost = np.cumsum(missing[:, -2:].any(axis=1))[order]
    whole = ~missing.any(axis=1)[order]
    rows, block = rows[order], block[order]
    joined = (np.diff(block[:, -1]) == 0) & (np.diff(lost) == 0) & whole[1:] & whole[:-1]

    step = np.diff(block[:, -2])
    gaps = np.zeros_like(joined)
    if joined.any():
        gaps[joined] = step[joined] > _GAP * ndimage.median_filter(step[joined], 21, mode="mirror")
    if gaps.any():
        table.notes.append(
            f"{gaps.sum()} gap(s) in time split the trajectories; the first is before row "
            f"{rows[1:][gaps][0]}."
        )
    joined &= ~gaps
    jumps = _jumps(block[:, :states], block[:, states:-2], joined)
    if jumps.any():
        row, column = np.argwhere(jumps)[0]
        table.notes.append(
            f"{jumps.any(axis=1).sum()} jump(s) of a state, such as a glitch, a reset or an angle "
            f"that wraps, split the trajectories; the first is at "
            f"{table.place(names[column], rows[row + 1])}."
        )
    joined &= ~jumps.any(axis=1)
    if not joined.any():
        raise InputError(
            "has no two rows in succession with every value. If the columns were logged at "
            "different rates, resample them to common times."
        )
    used = np.r_[joined, False] | np.r_[False, joined]
    return block[used, -2], block[used, :-2], np.r_[True, ~joined][used]


def _episodes(table: Table) -> Array:
    """A number for each row's trajectory, in order of first appearance."""
    index = table.cells.index
    part = np.searchsorted(table.restarts, index.to_numpy()).astype(float)
    if EPISODE not in table.cells:
        return part
    codes = pd.factorize(as_text(table.cells[EPISODE]).reindex(index))[0]
    return np.where(codes < 0, np.nan, part * len(index) + codes)


def _in_time(table: Table, rows: Array, block: Array, order: NDArray[np.intp]) -> NDArray[np.intp]:
    """The order without rows that were written twice. Time must advance in all others."""
    step, same = np.diff(block[order, -2]), np.diff(block[order, -1]) == 0
    stuck = np.flatnonzero(same & (step <= 0))
    before, after = block[order[stuck]], block[order[stuck + 1]]
    repeated = ((before == after) | (np.isnan(before) & np.isnan(after))).all(axis=1)
    for index in stuck[~repeated][:1]:
        earlier, row = rows[order[index : index + 2]]
        cells = table.cells[TIME]
        if step[index] < 0:
            fault = f"time runs backwards, from {cells[earlier]} in row {earlier} to {cells[row]}"
            mend = "Sort the rows, or set data.episode to a column that tells the runs apart"
        else:
            fault = f"time stands still at {cells[row]} while the values change"
            mend = "Save the time with more digits, or delete one of the two rows"
        raise InputError(f"{table.place(TIME, row)}: {fault}. {mend}.")
    if len(stuck):
        table.notes.append(
            f"{len(stuck)} repeated row(s) were left out; the first is row "
            f"{rows[order[stuck[0] + 1]]}."
        )
    return np.delete(order, stuck + 1)


def _jumps(states: Array, inputs: Array, joined: Mask) -> Mask:
    """For each step and state, whether it changes as no smooth motion would."""
    jumps = np.zeros((len(joined), states.shape[1]), dtype=bool)
    if joined.sum() < 20:
        return jumps
    jumps[joined] = np.column_stack([_abrupt(column, joined) for column in states.T])
    if jumps.any():
        for column in inputs.T:  # a pulse of one row rightly kicks the state
            edges = _abrupt(column, joined)
            jumps[np.flatnonzero(joined)[1:][edges[:-1] & edges[1:]]] = False
    return jumps


def _abrupt(column: Array, joined: Mask) -> Mask:
    change = np.abs(np.diff(column)[joined])
    low, high = np.percentile(column[1:][joined], [2, 98])
    # The third largest, since a glitch makes two large changes.
    usual = ndimage.rank_filter(change, -3, 11, mode="mirror")
    # A coarse sensor that sits still and then ticks over has not jumped.
    tick = np.percentile(change[change > 0], 25) if np.count_nonzero(change) > 4 else 0
    return (change > _JUMP * np.maximum(usual, tick)) & (change > 0.1 * (high - low))
