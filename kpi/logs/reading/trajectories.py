"""The rows of one log, cut wherever the next row does not follow from the last."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kpi.errors import InputError
from kpi.logs.reading import jumps
from kpi.logs.reading.channels import Channel, gaps
from kpi.logs.reading.numbers import as_text
from kpi.logs.reading.table import Index, Mask, Table
from kpi.logs.recipe import EPISODE, TIME, Recipe
from kpi.numerics.arrays import Array


@dataclass(frozen=True)
class Cut:
    """The usable rows of a table, in the order of their trajectories."""

    kept: Index  # their positions in the table
    values: Array  # (rows, columns)
    measured: Mask  # the same shape; false where a value was filled in
    first: Mask  # whether a row begins a trajectory
    turns: dict[str, float]  # of the angles that were unwrapped


def episodes(table: Table) -> tuple[Array, pd.Series]:
    """A number for each row's trajectory, in order of first appearance; and its label."""
    index = table.cells.index
    part = np.searchsorted(table.restarts, index.to_numpy()).astype(float)
    if EPISODE not in table.cells:
        return part, pd.Series(table.sheet, index, dtype="category")
    labels = as_text(table.cells[EPISODE]).reindex(index)
    codes = pd.factorize(labels)[0]
    return np.where(codes < 0, np.nan, part * len(index) + codes), labels


def cut(
    table: Table,
    recipe: Recipe,
    time: Array,
    episode: Array,
    values: dict[str, Array],
    unwanted: Mask,
) -> Cut:
    """``values`` holds the states first."""
    names, states = [*values], sum(name in recipe.states for name in values)
    block = np.column_stack([*values.values(), time, episode])
    missing = np.isnan(block)
    for empty in np.flatnonzero(missing.all(axis=0)):
        raise InputError(f"column '{table.headers[[*names, TIME, EPISODE][empty]]}' has no values.")
    lost = missing[:, -2:].any(axis=1) | unwanted
    order = np.flatnonzero(~lost)
    order = _in_time(table, block, order[np.argsort(episode[order], kind="stable")])
    rows, time, block = table.cells.index.to_numpy()[order], time[order], block[order, :-2]
    # Rows with no time or episode are gone by now, and a trajectory must not step over them.
    joined = (np.diff(episode[order]) == 0) & (np.diff(np.cumsum(lost)[order]) == 0)
    late = gaps(time, joined)
    if late.any():
        table.notes.append(
            f"{late.sum()} gap(s) in time split the trajectories; the first is before row "
            f"{rows[1:][late][0]}."
        )
    joined &= ~late
    run, turns = np.r_[0, np.cumsum(~joined)][: len(order)], {}
    measured, counted = np.zeros(block.shape, dtype=bool), np.zeros_like(missing)
    counted[:, -2:] = missing[:, -2:]
    for k, name in enumerate(names):
        channel = Channel(time, block[:, k], run)
        if (
            k < states
            and channel.fresh.any()
            and (turn := _tidy_state(table, recipe, name, channel))
        ):
            turns[name] = turn
        measured[:, k] = channel.fresh
        if channel.slow():
            block[:, k] = _filled(table, recipe, name, channel)
        else:
            counted[order, k] = ~measured[:, k]
    if counted.any():
        row, column = np.argwhere(counted)[0]
        table.notes.append(
            f"{counted.sum()} missing value(s) split the trajectories; the first is at "
            f"{table.place([*names, TIME, EPISODE][column], table.cells.index[row])}."
        )
    whole = ~np.isnan(block).any(axis=1)
    _note_lone_rows(table, rows, whole & ~(np.r_[joined, False] | np.r_[False, joined]))
    joined &= whole[1:] & whole[:-1]
    joined &= ~_jumps(table, names, rows, block, states, joined)
    if not joined.any() and not unwanted.any():
        raise InputError(
            "has no two rows in succession with every value. Check data.episode, and the columns "
            "for empty cells."
        )
    used = (np.r_[joined, False] | np.r_[False, joined])[: len(order)]
    for k in range(states, len(names) if used.any() else 0):
        _note_wild_input(table, names[k], block[used, k], rows[used])
    return Cut(
        order[used], block[used], measured[used], np.r_[True, ~joined][: len(used)][used], turns
    )


def _in_time(table: Table, block: Array, order: Index) -> Index:
    """The order with one row for each time. Channels that share a time are merged in place."""
    step, same = np.diff(block[order, -2]), np.diff(block[order, -1]) == 0
    stuck, rows = np.flatnonzero(same & (step <= 0)), table.cells.index
    repeated = np.zeros(len(stuck), dtype=bool)
    # The second rows of each time are merged into the first, then the third rows, and so on.
    heads = np.maximum.accumulate(np.where(np.diff(stuck, prepend=-2) > 1, stuck, 0))
    clash = repeated.copy()
    for depth in np.unique(stuck - heads):
        level = stuck - heads == depth
        before, after = block[order[heads[level]]], block[order[stuck[level] + 1]]
        clash[level] = (np.abs(before - after) > 0).any(axis=1)
        repeated[level] = ~(np.isnan(before) & ~np.isnan(after)).any(axis=1)
        block[order[heads[level]]] = np.where(np.isnan(before), after, before)
        if clash.any():
            break
    for index in stuck[clash][:1]:
        earlier, row = rows[order[index : index + 2]]
        cells = table.cells[TIME]
        if step[index] < 0:
            fault = f"time runs backwards, from {cells[earlier]} in row {earlier} to {cells[row]}"
            mend = "Sort the rows, or set data.episode to a column that tells the runs apart"
            if ":" in str(cells[row]):
                mend = f"If the clock wrapped, save the date and hour too. If not: {mend.lower()}"
        else:
            fault = f"time stands still at {cells[row]} while the values change"
            mend = "Save the time with more digits, set data.time_step, or delete one of the rows"
        raise InputError(f"{table.place(TIME, row)}: {fault}. {mend}.")
    if repeated.any():
        table.notes.append(
            f"{repeated.sum()} repeated row(s) were left out; the first is row "
            f"{rows[order[stuck[repeated][0] + 1]]}."
        )
    return np.delete(order, stuck + 1)


def _tidy_state(table: Table, recipe: Recipe, name: str, channel: Channel) -> float | None:
    """Empty its stale cells and unwrap it, in place. The result is its full turn, if it has one."""
    channel.column[channel.stale()] = np.nan
    fresh, joined = channel.fresh, channel.joined
    turn = jumps.turn_of(channel.column[fresh], joined)
    if name in recipe.angles:
        in_degrees = table.units.get(name, "").casefold() in ("°", "deg", "degree", "degrees")
        if turn == 360 or (in_degrees and name not in recipe.scale):
            raise InputError(
                f"column '{table.headers[name]}' is in degrees, and the states under 'angles' are "
                f"in radians. Set data.scale to {{{name}: pi/180}}."
            )
        turn = 2 * math.pi
    elif turn:
        radians = f"data.scale to {{{name}: pi/180}} and " * (turn == 360)
        table.notes.append(
            f"column '{table.headers[name]}' wraps by {jumps.TURNS[turn]}, as an angle does, and "
            f"was unwrapped. If a full turn brings the same state, set {radians}angles: [{name}]."
        )
    if turn:
        channel.column[fresh] = jumps.unwrapped(channel.column[fresh], joined, turn)
    return turn


def _filled(table: Table, recipe: Recipe, name: str, channel: Channel) -> Array:
    state = name in recipe.states
    values = channel.interpolated() if state else channel.held(recipe.ramps)
    lacking = np.isnan(values).any()
    table.notes.append(
        f"column '{table.headers[name]}' has a new value in only {channel.fresh.mean():.0%} of the "
        f"rows, and was {'interpolated' if state or recipe.ramps else 'held'} between them"
        f"{'; rows beyond its values were left out' * bool(lacking)}."
    )
    return values


def _jumps(
    table: Table, names: list[str], rows: Index, block: Array, states: int, joined: Mask
) -> Mask:
    found = jumps.find_jumps(block[:, :states], block[:, states:], joined)
    if not found.any():
        return np.zeros_like(joined)
    row, column = np.argwhere(found)[0]
    table.notes.append(
        f"{found.any(axis=1).sum()} jump(s) of a state, such as a glitch, a reset or a counter "
        f"that wraps, split the trajectories; the first is at "
        f"{table.place(names[column], rows[row + 1])}."
    )
    return found.any(axis=1) | jumps.stuck(block, found, joined)


def _note_lone_rows(table: Table, rows: Index, lone: Mask) -> None:
    if lone.any():
        row, cause = rows[lone].min(), ""
        if EPISODE in table.cells:
            cause = f", whose episode is '{str(table.cells[EPISODE][row]).strip()[:40]}'"
        table.notes.append(
            f"{lone.sum()} row(s) stand alone, with no neighbour in their trajectory, and were "
            f"left out; the first is row {row}{cause}."
        )


def _note_wild_input(table: Table, name: str, column: Array, rows: Index) -> None:
    low, high = np.percentile(column, [2, 98])
    far = np.abs(column - (low + high) / 2) > 30 * (high - low)
    if high > low and far.any():
        table.notes.append(
            f"{far.sum()} value(s) of an input lie far outside its usual range; the first is at "
            f"{table.place(name, rows[far][0])}. Delete any that is a glitch."
        )
