"""The proved set, drawn over the region and the starts that settle."""

from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.proof.checker.certificate import Certificate
from kpi.proof.search.budget import Budget
from kpi.proof.search.paths import Simulator
from kpi.proof.text import percent
from kpi.solution.files import replacing

_PIXELS, _DOTS = 240, 25  # along an axis
_PROVED, _SETTLES, _LOST = "#9ECAE9", "#333333", "#D55E00"


def save_figure(certificate: Certificate, starts: Array, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: a picture's name must end in .png, .pdf or .svg.")
    answer, frame = certificate.system.answer, certificate.system.frame
    names, shown = answer.problem.states, min(certificate.system.n, 2)

    def plane(count: int) -> Array:
        edges = (np.linspace(a, b, 2 * count + 1)[1::2] for a, b in frame.region[:shown])
        x = np.tile(frame.rest, (count**shown, 1))
        x[:, :shown] = np.reshape(np.meshgrid(*edges), (shown, -1)).T
        return x

    def place(x: Array) -> tuple[Array, Array]:
        return x[:, 0], x[:, 1] if shown == 2 else np.zeros(len(x))

    figure = Figure(figsize=(6.4, 5.4 if shown == 2 else 2.4), layout="constrained")
    axes, height = figure.subplots(), frame.region[1] if shown == 2 else (-1, 1)
    axes.imshow(
        certificate.covers(plane(_PIXELS)).reshape(-1, _PIXELS),
        cmap=ListedColormap(["white", _PROVED]),
        vmin=0,
        vmax=1,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(frame.region[0, 0], frame.region[0, 1], height[0], height[1]),
    )
    dots = plane(_DOTS)
    z = frame.to_scaled(dots)
    runs = Simulator(certificate.system, z, Budget(certificate.system, np.inf)).run(z)
    marks = [
        (dots[runs.settled], ".", 3, _SETTLES, "settles in simulation"),
        (dots[~runs.settled & ~runs.barred], "x", 4, _LOST, "does not settle"),
        (dots[runs.barred], "+", 4, _LOST, "reaches a state's limit"),
        (starts[(starts[:, 2:] == frame.rest[2:]).all(axis=1)], "*", 11, "#009E73", "named start"),
    ]
    handles: list[Patch | Line2D] = [Patch(color=_PROVED, label="proved to settle")]
    for x, marker, size, colour, label in marks:
        if len(x):
            handles += axes.plot(*place(x), marker, markersize=size, color=colour, label=label)
    others = "\nOther states are at the equilibrium" * (len(names) > 2)
    axes.set(title=f"Proved: {percent(certificate.share)} of the region{others}", xlabel=names[0])
    axes.set_ylabel(names[shown - 1])
    axes.locator_params(nbins=6)
    axes.yaxis.set_visible(shown == 2)
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)
