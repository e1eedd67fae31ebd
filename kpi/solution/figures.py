"""The figures of one run. They use no pyplot, so they are safe in threads and need no screen."""

import textwrap
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from kpi.numerics.arrays import Array, rms
from kpi.problem.names import point_text
from kpi.solution.answer import Answer
from kpi.solution.field_figures import field_responses, field_starts, fields_of, value_against_cost
from kpi.solution.files import replacing
from kpi.solution.text import rounded
from kpi.verdict.accuracy import exact_values
from kpi.verdict.report import Report, starts_in

CAPTIONS = {
    "coefficients": "The largest coefficients of V by iteration, with exact values dashed, and "
    "the errors by iteration.",
    "responses": "States, controls and disturbances under the linear and computed controllers, "
    "and any initial one, from a start that fails or else the costliest. Dashed lines meet the "
    "computed worst-case disturbance. A field is an image over its entries and time.",
    "value": "The value function with its minimum, and its error or how far it misses the Isaacs "
    "equation. States other than the first two are at the equilibrium. For a field, V against the "
    "simulated cost.",
    "region": "The starts that settle under the computed controller and under the linear design, "
    "and the level of V below which every check holds.",
    "fit": "Predicted against measured states, on log data that was held back from the fit.",
}
_STYLES = {"initial": ("#999999", 4.0), "linear": ("#D55E00", 1.5), "computed": ("#0072B2", 1.8)}
_MOST_TERMS = 10
_SPAN = 1e3  # of sizes that one linear axis can show
_MOST_PANELS = 4, 2, 2  # states, controls, disturbances
_BANDS = 14  # between the contours of V
_ERRORS = {
    "coefficient_error": "largest error of a coefficient",
    "value_error": "relative error of V",
    "residual": "relative miss of the equation",
}


def save_figures(solution: Answer, report: Report, folder: Path, run: str) -> list[Path]:
    """Write each figure as a PNG file named as in CAPTIONS, under the name of its run."""
    field = fields_of(solution.problem)
    with np.errstate(all="ignore"):
        figures = {
            "coefficients": _coefficients(solution, report),
            "responses": (field_responses if field else _responses)(solution, report),
            "value": value_against_cost(solution, report) if field else _value(solution),
            "region": (field_starts if field else _region)(solution, report),
        }
    if solution.problem.learned is not None:
        from kpi.logs.figure import fit_figure

        figures["fit"] = fit_figure(solution.problem)
    for name, figure in figures.items():
        _head(figure, run, report)
        with replacing(folder / f"{name}.png") as scratch:
            figure.savefig(scratch, dpi=110)
    return [folder / f"{name}.png" for name in figures]


def _head(figure: Figure, run: str, report: Report) -> None:
    """A figure travels alone, so it says whose it is, and whether that can be trusted."""
    verdict = "verified on samples."
    if not report.verified:
        verdict = f"NOT verified. {report.findings[0].partition('. ')[0].rstrip('.')}."
    parts = f"{run}: {verdict}", figure.get_suptitle()
    lines = [
        line for part in parts for line in textwrap.wrap(part, int(11 * figure.get_figwidth()))
    ]
    figure.set_figheight(figure.get_figheight() + 0.2 * len(lines))
    colour = "black" if report.verified else "#B2182B"
    figure.suptitle("\n".join(lines), x=0.01, ha="left", size=10.5, color=colour, parse_math=False)


def _pair() -> tuple[Figure, Axes, Axes]:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    return figure, left, right


def _coefficients(solution: Answer, report: Report) -> Figure:
    figure, left, right = _pair()
    final, history = solution.coefficients, solution.history
    steps = np.arange(1, len(history) + 1)
    terms = [term for term in history[-1]["coefficients"] if not term.startswith("rbf[")]
    sizes = dict(zip(final, np.abs(solution.vector), strict=True))  # on the scaled region
    terms = sorted(terms, key=lambda term: -sizes[term])[:_MOST_TERMS]
    lines = []
    for term in terms:
        lines += left.plot(steps, [step["coefficients"][term] for step in history], ".-")
        if report.coefficient_errors:
            exact = final[term] - report.coefficient_errors[term]
            left.axhline(exact, color=lines[-1].get_color(), linestyle="--", linewidth=1)
    labels = [term if len(term) <= 40 else f"{term[:37]}..." for term in map(rounded, terms)]
    shown = (
        f"{len(terms)} of {len(final)} coefficients" if len(terms) < len(final) else "Coefficients"
    )
    if terms:
        left.legend(lines, labels, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
        weighty = [abs(final[term]) for term in terms if sizes[term] > sizes[terms[0]] / _SPAN]
        if weighty and max(weighty) > _SPAN * min(weighty):  # as the states' units can make them
            left.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(min(weighty))))
        left.set_title(shown + " (exact: dashed)" * bool(report.coefficient_errors))
    else:  # a basis whose coefficients say nothing one by one
        left.semilogy(steps, [max(step["change"], 1e-17) for step in history], ".-")
        left.set_title("Relative change of V")
    for name in report.history[0]:
        errors = [max(step[name], 1e-17) for step in report.history]
        right.semilogy(steps, errors, ".-", label=_ERRORS.get(name, name))
    right.legend(fontsize=8)
    right.set_title("Errors")
    for axes in (left, right):
        axes.set(xlabel="iteration", xlim=(0.5, len(steps) + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _responses(solution: Answer, report: Report) -> Figure:
    problem = solution.problem
    groups = {"states": problem.states, "controls": problem.controls}
    groups["disturbances"] = problem.disturbances[: problem.game.p]
    panels = [
        (kind, index, name)
        for (kind, names), most in zip(groups.items(), _MOST_PANELS, strict=True)
        for index, name in enumerate(names[:most])
    ]
    own_start = solution.settings.get("initial_control")  # or else that is the linear design
    responses = [r for r in report.responses if own_start or r.controller != "initial"]
    figure = Figure(figsize=(8, 0.9 + 1.6 * len(panels)), layout="constrained")
    for axes, (kind, index, name) in zip(
        figure.subplots(len(panels), sharex=True), panels, strict=True
    ):
        ours = []
        for response in responses:
            if kind == "disturbances" and not response.adversary:
                continue
            colour, width = _STYLES[response.controller]
            signal = getattr(response, kind)[:, index]
            style = "--" if response.adversary else "-"
            wraps = kind == "states" and index in problem.frame.angles
            gaps = 1 + np.flatnonzero(wraps & (np.abs(np.diff(signal)) > np.pi))
            line = (np.insert(values, gaps, np.nan) for values in (response.time, signal))
            steps = "steps-post" if kind == "controls" and problem.rig.sample_time else None
            axes.plot(*line, style, color=colour, linewidth=width, alpha=0.85, drawstyle=steps)
            ours += [signal] * (response.controller == "computed")
        if kind == "states":
            axes.axhline(problem.frame.rest[index], color="black", linestyle=":", linewidth=1)
            ours.append(problem.frame.rest[[index]])
        # A controller that runs away must not flatten the others.
        low, high = np.concatenate(ours).min(), np.concatenate(ours).max()
        if np.isfinite(high - low) and high > low:
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, low - 2 * (high - low)), min(top, high + 2 * (high - low)))
        axes.set_ylabel(name)
        axes.grid(alpha=0.25)
    axes.set_xlabel("time")
    shown = {response.controller: _STYLES[response.controller] for response in responses}
    key = [Line2D([], [], color=c, linewidth=w, label=name) for name, (c, w) in shown.items()]
    if problem.game.p:
        key.append(Line2D([], [], color="black", linestyle="--", label="worst disturbance"))
    key.append(Line2D([], [], color="black", linestyle=":", label="equilibrium"))
    figure.legend(handles=key, loc="outside lower center", ncols=5, fontsize=9)
    settled = starts_in(report).settled
    start = point_text(problem.states, report.responses[-1].states[0])
    which = f"the costliest of {len(settled)} starts"
    if not settled.all():
        which = f"a start that does not settle ({settled.sum()} of {len(settled)} do)"
    figure.suptitle(f"From {which}: {textwrap.shorten(start, 120, placeholder=' ...')}")
    return figure


def _plane(solution: Answer) -> tuple[list[Array], Array]:
    """A grid over the first two states, and its points as scaled states."""
    frame = solution.problem.frame
    count = 70 if len(frame.rest) > 1 else 300
    ticks = [
        np.union1d(np.linspace(low, high, count), rest)
        for (low, high), rest in zip(frame.region[:2], frame.rest, strict=False)
    ]
    grid = list(np.meshgrid(*ticks))
    x = np.tile(frame.rest, (grid[0].size, 1))
    x[:, : len(grid)] = np.column_stack([part.ravel() for part in grid])
    return grid, frame.to_scaled(x)


def _value(solution: Answer) -> Figure:
    figure, left, right = _pair()
    problem, game = solution.problem, solution.problem.game
    grid, z = _plane(solution)
    value, exact = solution.value(game.frame.to_user(z)), exact_values(problem, z)
    if exact is None:
        title = "Miss of the equation, over the typical state cost"
        miss = game.isaacs(z, solution.slope(z)) / (rms(game.state_cost(z)) or 1.0)
    else:
        title, miss = "V minus the exact V", value - exact
    for axes, heading, field in ((left, "Value function V", value), (right, title, miss)):
        axes.set(title=heading, xlabel=problem.states[0])
        if game.n == 1:
            axes.plot(grid[0], field)
            continue
        field = np.ma.masked_invalid(field.reshape(grid[0].shape))
        if axes is left:
            # Even steps would put all that happens near the minimum in one band.
            shares = np.linspace(0, 1, _BANDS + 1) ** 2
            levels = np.unique(np.quantile(field.compressed(), shares))
            levels = levels if len(levels) > 1 else levels[0] + np.arange(2)
            filled = axes.contourf(*grid, field, levels, norm=BoundaryNorm(levels, 256))
            figure.colorbar(filled, format="%.3g")
        else:
            reach = max(float(np.abs(field).max()), 1e-16)
            filled = axes.contourf(*grid, field, np.linspace(-reach, reach, 22), cmap="RdBu_r")
            figure.colorbar(filled, ticks=MaxNLocator(7))
        axes.set_ylabel(problem.states[1])
    least = np.nanargmin(value)
    marks = (
        ("equilibrium", problem.frame.rest, 0.0, "o"),
        (
            f"least V: {value[least] * (abs(value[least]) > 1e-12 * np.nanmax(value)) + 0:.3g}",
            game.frame.to_user(z[least]),
            value[least],
            "x",
        ),
    )
    for label, x, height, marker in marks:
        point = x[0], x[1] if game.n > 1 else height
        left.plot(*point, marker, color="#FF7F0E", markersize=8, fillstyle="none", label=label)
    figure.legend(loc="outside lower left", ncols=2, frameon=False)
    if game.n > 2:
        figure.suptitle("The other states are at the equilibrium")
    return figure


def _region(solution: Answer, report: Report) -> Figure:
    figure, left, right = _pair()
    problem, starts, level = solution.problem, starts_in(report), report.metrics["verified_level"]
    x, hopeless = map(problem.frame.to_user, (starts.z, starts.hopeless))
    height: Callable[[Array], Array] = solution.value if x.shape[1] == 1 else lambda x: x[:, 1]
    sides = (left, "Computed", starts.settled), (right, "Linear design", starts.linear_settled)
    for axes, name, settled in sides:
        axes.plot(x[settled, 0], height(x)[settled], ".", color="#0072B2", label="settles")
        axes.plot(x[~settled, 0], height(x)[~settled], "x", color="#D55E00", label="does not")
        if len(hopeless):
            axes.plot(hopeless[:, 0], height(hopeless), "k+", label="no input keeps the limits")
        axes.set(title=f"{name}: {settled.sum()} of {len(x)} settle", xlabel=problem.states[0])
        axes.set_ylabel(problem.states[1] if x.shape[1] > 1 else "V")
        axes.locator_params(axis="x", nbins=5)
    left.use_sticky_edges = False  # or the level set would crop the starts at the corners
    key = left.get_legend_handles_labels()[0]
    if level:
        grid, z = _plane(solution)
        value = solution.value(problem.frame.to_user(z)).reshape(grid[0].shape)
        if x.shape[1] == 1:
            left.axhspan(0, level, color="#009E73", alpha=0.2)
        elif value.min() < level:
            left.contourf(*grid, value, [value.min(), level], colors="#009E73", alpha=0.2)
        label = f"checks hold (V < {level:.3g})"
        key.append(Line2D([], [], color="#009E73", alpha=0.2, linewidth=10, label=label))
    figure.legend(handles=key, loc="outside lower center", ncols=4)
    if x.shape[1] > 2:
        cut = "; the level set is cut at the equilibrium" * bool(level)
        figure.suptitle(f"Starts are projected{cut}")
    return figure
