"""Predicted against measured states, on held-back data; and where the logs do not fit."""

from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import PercentFormatter

from kpi.logs.record import LearnedKeys, TimelineKeys
from kpi.problem.model import Model


def fit_figure(problem: Model) -> Figure:
    record = LearnedKeys.checked(problem.learned)
    heights = [1.2 + 1.9 * len(record.stretches[0].measured), *[2.6] * bool(record.timeline)]
    figure = Figure(figsize=(10, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    _predictions(parts[0], record)
    if record.timeline:
        _timeline(parts[1], record.timeline)
    return figure


def _timeline(figure: SubFigure, timeline: TimelineKeys) -> None:
    axes = figure.subplots()
    axes.plot(timeline.time, timeline.miss, color="#0072B2", linewidth=1)
    for number, misfit in enumerate(timeline.misfits, start=1):
        axes.axvspan(*misfit.time, color="#D55E00", alpha=0.3, label=f"{number}: {misfit.place}")
        axes.annotate(f" {number}", (misfit.time[1], 0.88), xycoords=axes.get_xaxis_transform())
    if timeline.misfits:
        legend = figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
        for text in legend.get_texts():
            text.set_parse_math(False)
    axes.set(xlabel="time, with the trajectories end to end", ylabel="miss over usual rate")
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.suptitle("Where in the logs the model does not fit")


def _predictions(figure: SubFigure, record: LearnedKeys) -> None:
    states = [*record.stretches[0].measured]
    grid = figure.subplots(len(states), len(record.stretches), sharex="col", squeeze=False)
    for column, stretch in zip(grid.T, record.stretches, strict=True):
        time = np.array(stretch.time)
        for axes, state in zip(column, stretch.measured, strict=False):
            predicted = np.array(stretch.predicted[state], dtype=float)
            axes.plot(time, stretch.measured[state], ".", color="#777777", markersize=4)
            for first, last in pairwise([*stretch.restarts, len(time)]):
                axes.plot(
                    time[first:last],
                    predicted[first:last],
                    "-o",
                    color="#0072B2",
                    markevery=[0],
                    markerfacecolor="white",
                )
        column[-1].set_xlabel("time")
    for axes, state in zip(grid[:, 0], states, strict=True):
        fit = record.held_back_fit.get(state)
        label = state if fit is None else f"{state}\nR² of its rate: {fit:.4f}"
        axes.set_ylabel(label, parse_math=False)
    labels = ["measured", "predicted from the logged inputs, starting at each circle"]
    figure.legend(grid[0, 0].lines[:2], labels, loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle("The learned model on data held back from the fit")
