"""The figure that compares the runs of a sweep."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

Records = Sequence[Mapping[str, Any]]

_ERRORS = ("coefficient_error", "value_error", "residual")  # drawn on a logarithmic axis
_METRICS = (*_ERRORS, "cost_ratio", "measured_gain", "settled_share")
_FLOOR = 1e-16  # an error of zero has no place on such an axis
_ROUND_OFF = 1e-9
_MOST_PANELS, _MOST_SWEEPS, _MOST_LISTED, _MOST_LINES, _MOST_TICKS = 4, 8, 60, 10, 6
_FAILED = "#D55E00"


def compare(records: Records) -> Figure:
    """A row of panels for each experiment that sweeps a number, and one for all other runs."""
    experiments = defaultdict(list)
    for record in records:
        experiments[record["experiment"]].append(record)
    sweeps = [(runs, key) for runs in experiments.values() if (key := _axis(runs))][:_MOST_SWEEPS]
    drawn = {runs[0]["experiment"] for runs, _ in sweeps}
    others = [record for record in records if record["experiment"] not in drawn]
    heights = [3.4] * len(sweeps) + [1.5 + 0.24 * min(len(others), _MOST_LISTED)] * bool(others)
    # Users' names are text, even where they hold dollar signs.
    with matplotlib.rc_context({"text.parse_math": False, "axes.formatter.useoffset": False}):
        figure = Figure(figsize=(13, sum(heights)), layout="constrained")
        rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        for row, (runs, key) in zip(rows, sweeps, strict=False):
            _against(row, runs, key)
        if others:
            _listed(rows[-1], others, "Other runs" if sweeps else "Runs")
    return figure


def _axis(runs: Records) -> str | None:
    """The swept number with the most values; the seed only if there is no other."""
    counts = {}
    for key in runs[0]["swept"]:
        values = [_setting(run, key) for run in runs]
        numbers = {value for value in values if isinstance(value, int | float)}
        if len(numbers) > 1 and all(isinstance(value, int | float) for value in values):
            counts[key] = (not key.endswith("seed"), len(numbers))
    return max(counts, key=counts.__getitem__, default=None)


def _setting(run: Mapping[str, Any], key: str) -> Any:
    value = run["settings"].get(key, run["swept"][key])
    return None if value == math.inf else value


def _metric(run: Mapping[str, Any], name: str) -> float:
    value = run["metrics"].get(name)
    if not isinstance(value, int | float):
        return math.nan
    return max(value, _FLOOR) if name in _ERRORS else value


def _panels(row: SubFigure, runs: Records, title: str, **sharing: Any) -> dict[str, Axes]:
    names = [name for name in _METRICS if any(_metric(run, name) >= 0 for run in runs)]
    if "coefficient_error" in names and len(names) > _MOST_PANELS and "value_error" in names:
        names.remove("value_error")
    names = names[:_MOST_PANELS] or ["residual"]
    row.suptitle(title, x=0.01, ha="left", fontweight="bold")
    panels = dict(zip(names, row.subplots(1, len(names), squeeze=False, **sharing)[0], strict=True))
    for name, axes in panels.items():
        axes.set_title(name, fontsize="medium")
        axes.grid(alpha=0.25)
    return panels


def _against(row: SubFigure, runs: Records, key: str) -> None:
    lines = defaultdict(list)
    for run in sorted(runs, key=lambda run: _setting(run, key)):
        rest = (f"{name} = {value}" for name, value in run["swept"].items() if name != key)
        lines[", ".join(rest)].append(run)
    values = sorted({_setting(run, key) for run in runs})
    logarithmic = values[0] > 0 and values[-1] >= 8 * values[0]
    failed = sorted({_setting(run, key) for run in runs if run["status"] != "converged"})
    panels = _panels(row, runs, _brief(runs[0]["experiment"]), sharex=True)
    for name, axes in panels.items():
        for text, line in lines.items():
            x, y = [_setting(run, key) for run in line], [_metric(run, name) for run in line]
            (curve,) = axes.plot(x, y, "o-", markersize=5, label=_brief(text))
            doubted = [index for index, run in enumerate(line) if not run["verified"]]
            points = [x[index] for index in doubted], [y[index] for index in doubted]
            axes.plot(*points, "o", markersize=5, color=curve.get_color(), markerfacecolor="white")
            if name in _ERRORS and logarithmic and len(lines) <= 4:
                _show_order(axes, x, y)
        foot = axes.get_xaxis_transform()
        axes.plot(failed, [0.04] * len(failed), "x", color=_FAILED, transform=foot)
        if logarithmic:
            axes.set_xscale("log")
        if len(values) <= _MOST_TICKS:
            axes.set_xticks(values, [f"{value:.4g}" for value in values])
            axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xlabel(key)
        _scale(axes, "y", name, runs)
    _legend(row, next(iter(panels.values())), runs, len(lines) <= _MOST_LINES)


def _show_order(axes: Axes, x: Sequence[float], y: Sequence[float]) -> None:
    """Name the slope of an error that follows a power law, which many decades would hide."""
    if len(x) < 3 or not all(error > _ROUND_OFF for error in y) or len(set(x)) < len(x):
        return
    slopes = np.diff(np.log(y)) / np.diff(np.log(x))
    if np.ptp(slopes) < 0.25 * abs(slopes.mean()):
        middle = x[len(x) // 2], y[len(y) // 2]
        axes.annotate(f"slope {slopes.mean():.2f}", middle, (0, -15), textcoords="offset points")


def _listed(row: SubFigure, runs: Records, title: str) -> None:
    if len(runs) > _MOST_LISTED:
        title, runs = f"{title}: the first {_MOST_LISTED} of {len(runs)}", runs[:_MOST_LISTED]
    panels = _panels(row, runs, title, sharey=True)
    faces = ["C0" if run["verified"] else "white" for run in runs]
    failed = [index for index, run in enumerate(runs) if run["status"] != "converged"]
    for name, axes in panels.items():
        x = [_metric(run, name) for run in runs]
        axes.scatter(x, range(len(runs)), 28, faces, edgecolors="C0", zorder=3)
        foot = axes.get_yaxis_transform()
        axes.plot([0.03] * len(failed), failed, "x", color=_FAILED, transform=foot)
        _scale(axes, "x", name, runs)
    first = next(iter(panels.values()))
    first.set_yticks(range(len(runs)), [_brief(run["run"]) for run in runs])
    first.set_ylim(len(runs) - 0.5, -0.5)
    _legend(row, first, runs, False)


def _scale(axes: Axes, which: str, name: str, runs: Records) -> None:
    values = [value for run in runs if (value := _metric(run, name)) >= 0]
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(MaxNLocator(3 if which == "x" else 5))
    if name in _ERRORS and values:
        low, high = math.floor(math.log10(min(values) / 2)), math.ceil(math.log10(max(values) * 2))
        axes.set(**{f"{which}scale": "log", f"{which}lim": (10.0**low, 10.0**high)})
        axis.set_major_locator(LogLocator(numticks=4 if which == "x" else 7))
        axis.set_major_formatter("{x:.0e}")
        axis.set_minor_locator(NullLocator())
    elif values and max(values) - min(values) < 1e-3 * max(values):
        # Zooming in on round-off would show a difference where there is none.
        axes.set(**{f"{which}lim": (0.99 * min(values), 1.01 * max(values))})


def _legend(row: SubFigure, axes: Axes, runs: Records, lines: bool) -> None:
    handles = [line for line in axes.lines if lines and str(line.get_label())[:1] not in "_"]
    if any(run["status"] == "converged" and not run["verified"] for run in runs):
        handles += axes.plot([], "o", color="gray", markerfacecolor="white", label="not verified")
    if any(run["status"] != "converged" for run in runs):
        handles += axes.plot([], "x", color=_FAILED, label="no solution")
    if handles:
        columns = max(1, 140 // (8 + max(len(str(line.get_label())) for line in handles)))
        row.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


def _brief(text: str) -> str:
    return text if len(text) <= 64 else f"{text[:40]}…{text[-23:]}"
