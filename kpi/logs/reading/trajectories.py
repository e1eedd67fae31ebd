"""The rows of one log, cut wherever the next row does not follow from the last."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage

from kpi.errors import InputError
from kpi.logs.reading.numbers import as_text
from kpi.logs.reading.table import EPISODE, TIME, Table
from kpi.numerics.arrays import Array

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
    joined &= ~jumps.any(axis=1) & ~_stuck(block, jumps, joined)
    if not joined.any():
        raise InputError(
            "has no two rows in succession with every value. If the columns were logged at "
            "different rates, resample them to common times."
        )
    used = np.r_[joined, False] | np.r_[False, joined]
    for column, name in enumerate(values):
        steps = np.r_[joined, False][used][:-1]
        _note_odd_values(table, name, block[used, column], rows[used], steps, column < states)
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
            if ":" in str(cells[row]):
                mend = f"If the clock wrapped, save the date and hour too. If not: {mend.lower()}"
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
    # A coarse or slow sensor sits still and then ticks over, so only its ticks are compared.
    moved, usual = change > 0, np.zeros(len(change))
    if moved.sum() <= 11:
        return np.zeros_like(moved)
    # The third largest, since a glitch makes two large changes.
    usual[moved] = ndimage.rank_filter(change[moved], -3, 11, mode="mirror")
    # An angle that rests where it wraps does so again and again.
    wraps = change > max(0.8 * np.ptp(column[1:][joined]), _JUMP * np.median(change[moved]))
    return wraps | ((change > _JUMP * usual) & (change > 0.1 * (high - low)))


def _stuck(states: Array, jumps: Mask, joined: Mask) -> Mask:
    """The steps on which a state stays at a value that it jumped to, such as -9999."""
    stuck = np.zeros_like(joined)
    for column in np.flatnonzero(jumps.any(axis=0)):
        still = joined & (np.diff(states[:, column]) == 0)
        runs = ndimage.label(still)[0]
        entered = runs[1:][jumps[:-1, column]]
        left = runs[:-1][jumps[1:, column]]
        stuck |= still & np.isin(runs, np.r_[entered, left])
    return stuck


def _note_odd_values(
    table: Table, name: str, column: Array, rows: Array, joined: Mask, state: bool
) -> None:
    low, high = np.percentile(column, [2, 98])
    far = np.abs(column - (low + high) / 2) > 30 * (high - low)
    if not state and high > low and far.any():
        table.notes.append(
            f"{far.sum()} value(s) of an input lie far outside its usual range; the first is at "
            f"{table.place(name, rows[far][0])}. Delete any that is a glitch."
        )
    change = np.abs(np.diff(column)[joined])
    ticks = np.flatnonzero(change[:-1])
    if state and len(ticks) > 20:
        coarse = np.median(change[ticks]) < 3 * change[ticks].min()
        if np.mean(change[ticks + 1] == 0) > 0.9 and not coarse:
            table.notes.append(
                f"column '{table.headers[name]}' repeats each value, as a slower sensor does. That "
                "delays it and biases the fit. Keep only the rows in which it is fresh."
            )
