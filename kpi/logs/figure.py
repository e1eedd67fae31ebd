"""Predicted against measured states, on data that was held back from the fit."""

from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from kpi.logs.record import LearnedKeys
from kpi.problem.model import Model


def fit_figure(problem: Model) -> Figure:
    record = LearnedKeys.checked(problem.learned)
    states = [*record.stretches[0].measured]
    figure = Figure(figsize=(10, 1.2 + 1.9 * len(states)), layout="constrained")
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
        fit = record.held_back_fit.get(state, np.nan)
        axes.set_ylabel(f"{state}\nR² of its rate: {fit:.4f}", parse_math=False)
    labels = ["measured", "predicted from the logged inputs, starting at each circle"]
    figure.legend(grid[0, 0].lines[:2], labels, loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle("The learned model on data held back from the fit")
    return figure
