"""Where in the logs the model does not fit."""

from typing import Any

import numpy as np

from kpi.logs.learning.doubts import Doubts
from kpi.logs.learning.windows import Moments
from kpi.logs.reading import Logs
from kpi.logs.reading.table import Index, Mask
from kpi.numerics.arrays import Array

_UNUSUAL = 6.0  # times the usual miss of a window
_LARGE = 0.3  # of the RMS rate in all of the logs
_WORST = 0.3  # of the worst miss, since a fit that is pulled towards it misses elsewhere too
_EDGE = 0.7  # a stretch goes on while its miss is this share of what began it
_MATTERS = 0.3  # the share of all squared misses that the stretches must hold
_NAMED = 5
_POINTS = 400  # kept for the figure


def timeline(logs: Logs, sums: Moments, learned: Mask, doubts: Doubts) -> dict[str, Any]:
    """The record that `record.TimelineKeys` describes. A note names the stretches."""
    first, last = sums.windows.T
    usual = np.sqrt(sums.motion.sum(axis=0) / len(first))
    misses = np.nan_to_num(np.abs(sums.misses) / usual)[:, learned]
    levels = np.maximum(_UNUSUAL * 1.48 * np.median(misses, axis=0), _LARGE)
    excess = (misses / np.maximum(levels, _WORST * misses.max(axis=0))).max(axis=1)
    miss = misses.max(axis=1)
    matter = np.sum(miss[excess > _EDGE] ** 2) > _MATTERS * np.sum(miss**2)
    stretches = _stretches(logs, first, last, excess) if matter else []
    worst = sorted(sorted(stretches, key=lambda stretch: -stretch[2])[:_NAMED])
    places = [_place(logs, begin, end) for begin, end, _ in worst]
    if places:
        more = len(stretches) - len(places)
        doubts.notes.append(
            f"The model fits far worse than elsewhere in {'; '.join(text for text, _ in places)}"
            f"{f'; and in {more} more' * bool(more)}. A push, a contact, a fault or a missing "
            f"term does that. To leave that out, add to data.leave_out: "
            f"[{', '.join(key for _, key in places)}]."
        )
    steps = np.diff(logs.stamps)
    steps[logs.bounds[1:-1] - 1] = 0
    one = len(set(logs.sources)) == 1 and (np.diff(logs.stamps) > 0).all()
    clock = logs.stamps if one else np.r_[0, np.cumsum(steps)]
    bins = np.unique(np.linspace(0, len(miss) - 1, _POINTS, dtype=int))
    return {
        "time": [float(f"{t:.12g}") for t in clock[(first + last)[bins] // 2]],
        "miss": [float(f"{size:.3g}") for size in np.maximum.reduceat(miss, bins)],
        "misfits": [
            {"time": clock[[begin, end]].tolist(), "place": text}
            for (begin, end, _), (text, _) in zip(worst, places, strict=True)
        ],
    }


def _stretches(
    logs: Logs, first: Index, last: Index, excess: Array
) -> list[tuple[int, int, float]]:
    """The first and last row of each, and its worst excess."""
    found: list[tuple[int, int, float]] = []
    if excess.max() <= 1:
        return found
    raised = np.flatnonzero(excess > _EDGE)
    trajectory = np.searchsorted(logs.bounds, first[raised], side="right")
    apart = (first[raised][1:] > last[raised][:-1]) | (np.diff(trajectory) > 0)
    for windows in np.split(raised, np.flatnonzero(apart) + 1):
        if excess[windows].max() > 1:
            begin, end = first[windows].min(), last[windows].max()
            length = (last - first)[windows].max()
            # Windows blur a stretch, and yet one that is longer than they are has faint tails.
            margin = max(end - begin - 3 * length // 2, 0) // 2 - length // 4
            run = np.searchsorted(logs.bounds, begin, side="right")
            begin = max(begin - min(margin, length), logs.bounds[run - 1])
            end = min(end + min(margin, length), logs.bounds[run] - 1)
            found.append((begin, end, excess[windows].max()))
    return found


def _place(logs: Logs, first: int, last: int) -> tuple[str, str]:
    """In words, and as an entry of data.leave_out."""
    file, episode = logs.sources[np.searchsorted(logs.bounds, first, side="right") - 1]
    begin, end = logs.stamps[[first, last]]
    digits = 1 - int(np.floor(np.log10(end - begin)))
    begin, end = np.floor(begin * 10.0**digits), np.ceil(end * 10.0**digits)
    begin, end = (f"{time / 10.0**digits:.{max(digits, 0)}f}" for time in (begin, end))
    text = f"{file}{f', episode {episode},' * bool(episode)} from {begin} to {end}"
    keys = [f"file: {_quoted(file)}"] * (len({name for name, _ in logs.sources}) > 1)
    keys += [f"episode: {_quoted(episode)}"] * bool(episode)
    time = f"[{begin}, {end}]"
    return text, f"{{{', '.join(keys)}, time: {time}}}" if keys else time


def _quoted(text: str) -> str:
    return "'{}'".format(text.replace("'", "''"))
