"""The figures that differ for a field, which is a long vector of states."""

import numpy as np
from matplotlib.figure import Figure

from kpi.numerics.arrays import Array
from kpi.problem.model import Model
from kpi.solution.answer import Answer
from kpi.verdict.report import Report, starts_in

_SHORTEST_FIELD = 8
_MOST_FIELDS, _MOST_INPUTS = 2, 6
_SHOWN = 0.15  # time is cut once the state is under this share of its largest size


def fields_of(problem: Model) -> dict[str, range]:
    long = [pair for pair in problem.vectors.items() if len(pair[1]) >= _SHORTEST_FIELD]
    return dict(long[:_MOST_FIELDS])


def field_responses(solution: Answer, report: Report) -> Figure:
    """A column for each controller: each field as an image over time, and under them the inputs."""
    problem, fields = solution.problem, fields_of(solution.problem)
    shown = [r for r in report.responses if r.controller == "computed" or not r.adversary]
    shown = [r for r in shown if r.controller != "initial"]
    ours = next(r for r in shown if r.controller == "computed")
    away = np.abs(ours.states - problem.frame.rest).max(axis=1)
    end = 1.2 * ours.time[np.flatnonzero(away >= _SHOWN * np.nanmax(away))[-1]] or None
    figure = Figure(figsize=(10, 2.4 + 2.8 * len(fields)), layout="constrained")
    heights = [3] * len(fields) + [2]
    grid = figure.subplots(
        len(heights), len(shown), sharex=True, sharey="row", squeeze=False, height_ratios=heights
    )
    for row, (name, own) in zip(grid, fields.items(), strict=False):
        rest = problem.frame.rest[own]
        reach = np.nanmax(np.abs(ours.states[:, own] - rest)) or 1.0
        for axes, response in zip(row, shown, strict=True):
            image = axes.pcolormesh(
                response.time,
                np.arange(1, len(own) + 1),
                (response.states[:, own] - rest).T,
                cmap="RdBu_r",
                vmin=-reach,
                vmax=reach,
                shading="gouraud",
            )
        row[0].set_ylabel(f"entry of {name}")
        figure.colorbar(image, ax=row, label=name + " less its equilibrium" * bool(rest.any()))
    for top, axes, response in zip(grid[0], grid[-1], shown, strict=True):
        top.set_title(response.controller + ", worst disturbance" * response.adversary)
        signals = [(problem.controls, response.controls, "-")]
        signals += [(problem.disturbances, response.disturbances, "--")] * response.adversary
        for names, values, style in signals:
            for name, signal in zip(names[:_MOST_INPUTS], values.T, strict=False):
                axes.plot(response.time, signal, style, label=name)
        axes.set(xlabel="time", xlim=(0, end))
        axes.grid(alpha=0.25)
    grid[-1, 0].set_ylabel("inputs")
    grid[-1, -1].legend(fontsize=8, ncols=2)
    settled = starts_in(report).settled
    which = "the costliest start" if settled.all() else "a start that does not settle"
    figure.suptitle(f"From {which}; {settled.sum()} of {len(settled)} settle")
    return figure


def value_against_cost(solution: Answer, report: Report) -> Figure:
    """A plane through many states shows nothing, so V is shown where it has been tried."""
    starts = starts_in(report)
    value = solution.value(solution.problem.frame.to_user(starts.z[starts.settled]))
    cost = starts.cost[starts.settled]
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(cost, value, ".", color="#0072B2")
    left.axline((0, 0), slope=1, color="black", linestyle=":", linewidth=1)
    left.set(title="V at each start that settles", ylabel="V")
    right.plot(cost, 100 * (value / cost - 1), ".", color="#0072B2")
    right.axhline(0, color="black", linestyle=":", linewidth=1)
    right.set(title="V over the cost", ylabel="difference, %")
    for axes in (left, right):
        axes.set_xlabel("simulated cost, with no disturbance")
    return figure


def field_starts(solution: Answer, report: Report) -> Figure:
    problem, starts = solution.problem, starts_in(report)
    name, own = next(iter(fields_of(problem).items()))
    x: Array = problem.frame.to_user(starts.z)[:, own]
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    sides = ("Computed", starts.settled), ("Linear design", starts.linear_settled)
    for axes, (title, settled) in zip(figure.subplots(1, 2, sharey=True), sides, strict=True):
        for rows, colour, alpha in (settled, "#0072B2", 0.25), (~settled, "#D55E00", 0.7):
            if rows.any():
                axes.plot(np.arange(1, len(own) + 1), x[rows].T, color=colour, alpha=alpha, lw=0.8)
        axes.set(title=f"{title}: {settled.sum()} of {len(x)} settle", xlabel=f"entry of {name}")
    figure.axes[0].set_ylabel(name)
    figure.suptitle("Each line is a start: blue if it settles, and orange if not")
    return figure
