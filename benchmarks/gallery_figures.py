"""Draws the gallery's figures: `python -m benchmarks.gallery_figures`, with any of their names."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import kpi
from benchmarks.gallery import CASES
from benchmarks.reference import load
from kpi.verdict.responses import reference_loops


class Picture(NamedTuple):
    title: str
    duration: float
    labels: dict[str, str]  # of the states and controls that are shown
    start: list[float] | None = None  # if not the benchmark's
    unit: str = "s"
    fence: ArrayLike = 12  # times the region, at which a path that runs away is cut off


PICTURES = {
    "weak_pendulum": Picture(
        "Swing-up with under a third of the torque that would lift it",
        8,
        {"angle": "angle from upright (rad)", "torque": "torque"},
    ),
    "bicycle": Picture("Back into the lane", 4, {"e": "offset (m)", "steer": "steering (rad)"}),
    "f8_full": Picture(
        "Stall recovery",
        5,
        {"a": "angle of attack (rad)", "u": "tail deflection (rad)"},
        fence=[1.6, 12, 12],
    ),
    "reactor": Picture(
        "To an unstable operating point",
        2,
        {"T": "temperature (K)", "Tc": "coolant (K)"},
        unit="min",
    ),
    "boost_converter": Picture("Start-up", 3e-3, {"v": "output (V)", "d": "duty"}),
    "quarter_car": Picture("After a bump", 2.5, {"zs": "travel (m)", "F": "force (N)"}),
    "speed_limit": Picture("Home, within a speed of 1", 9, {"x": "position", "v": "speed"}),
    "sticking_stage": Picture(
        "Until it sticks", 1.5, {"q": "position", "u": "input"}, start=[0.12, 0]
    ),
}


def draw(name: str) -> None:
    picture, problem = PICTURES[name], load(name)
    with warnings.catch_warnings(action="ignore"):
        answer = kpi.solve(problem)._answer
    model, game, names = answer.problem, answer.problem.game, problem.states + problem.controls
    start = game.frame.to_scaled(np.array([picture.start or CASES[name][0].start], dtype=float))
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True)
    loops = {
        "linear design": (reference_loops(answer)["linear"], "#D55E00", "--"),
        "kpi": (answer.loop(), "#0072B2", "-"),
    }
    for order, (label, (loop, colour, style)) in enumerate(loops.items()):
        paths = (
            replace(loop, true=True)
            .rollout(
                start,
                loop.pace(start),
                max_rounds=5000,
                radius=0,
                fence=np.asarray(picture.fence),
                horizon=picture.duration,
                longest_step=picture.duration / 600,
                record=True,
            )
            .flow.paths
        )
        assert paths is not None
        z = paths.values[:, : game.n]
        columns = np.c_[game.frame.to_user(z), game.trim + loop.controls(z)]
        for index in game.frame.angles:  # unbroken, from the start as given
            angle = np.unwrap(columns[:, index])
            columns[:, index] = angle - angle[0] + game.frame.to_user(start)[0, index]
        for axis, shown in zip(axes, picture.labels, strict=True):
            series = columns[:, names.index(shown)]
            axis.plot(paths.time, series, style, color=colour, label=label, zorder=4 - order)
    limits = np.vstack([model.state_limits, model.limits])
    for axis, (shown, label) in zip(axes, picture.labels.items(), strict=True):
        axis.set(xlabel=f"time ({picture.unit})", ylabel=label)
        for limit in filter(np.isfinite, limits[names.index(shown)]):
            axis.axhline(limit, color="#999999", linewidth=0.8, zorder=1)
    axes[0].legend(frameon=False)
    figure.suptitle(picture.title)
    figure.savefig(Path(__file__).parents[1] / "docs" / "gallery" / f"{name}.png", dpi=90)


if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        draw(name)
