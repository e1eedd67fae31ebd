"""What an exported file says of itself."""

import textwrap

import numpy as np

from kpi.numerics.arrays import Array
from kpi.problem.model import Model
from kpi.solution.answer import Answer
from kpi.verdict.margins import margins


def about(solution: Answer, step: str, control: str) -> list[str]:
    """Lines of plain ASCII for the head of the file, whose two calls have these names."""
    problem = solution.problem
    lines = [
        "A controller written by kpi. Export again rather than editing it.",
        "Exporting checks nothing. The verdict is in kpi.evaluate, or in metrics.json.",
        "",
        *_signals(problem),
    ]
    notes = [f"Note: {note}" for note in solution.notes]
    if problem.starts is not None:
        notes.insert(0, "It was solved for states like the problem's starts, and for no box.")
    if problem.learned is not None:
        notes.insert(0, "Its model of the plant was learned from logs.")
    for paragraph in [*_use(solution, step, control), margins(solution).text(), *notes]:
        lines += ["", *textwrap.wrap(paragraph, 90)]
    # Nothing from a solution file may end the comment that it stands in.
    allowed = " ,.:;%()[]{}=+-_'^<>"
    return [
        "".join(c if c.isalnum() or c in allowed else " " for c in line)
        .encode("ascii", "xmlcharrefreplace")
        .decode()
        for line in lines
    ]


def _signals(problem: Model) -> list[str]:
    rig, rest, lines = problem.rig, problem.equilibrium, []

    def signal(name: str, limits: Array) -> str:
        limited = ", limited to [{:g}, {:g}]".format(*limits) * bool(np.isfinite(limits).any())
        return f"{name}, {rest[name]:g} at rest{limited}"

    for index, (name, (low, high)) in enumerate(problem.region.items()):
        reach = f", solved for starts in [{low:g}, {high:g}]" * (problem.starts is None)
        lines.append(f"x[{index}]: {signal(name, problem.state_limits[index])}{reach}")
    if rig.observed:
        for index, (name, noise) in enumerate(zip(rig.outputs, rig.noise, strict=True)):
            lines.append(f"y[{index}]: {name}" + f", with noise of {noise:g}" * bool(noise))
    else:
        lines.append("y: the same as x")
    controls = map(signal, problem.controls, problem.limits)
    return lines + [f"u[{index}]: {text}" for index, text in enumerate(controls)]


def _use(solution: Answer, step: str, control: str) -> list[str]:
    rig = solution.problem.rig
    if not rig.sample_time:
        return [
            f"It was designed to act continuously. {control} gives u from x. {step} does the same, "
            "with the last finite reading in place of one that is not."
        ]
    late = f"{rig.delay:g} after its reading" if rig.delay else "at once"
    static = f"{control} needs the whole state x, and keeps no memory."
    if solution.fitting.needs_memory:
        static = f"There is no {control}: at this delay, a law with no memory is unstable."
    elif rig.delay:
        static += " It allows for the delay only roughly."
    return [
        f"Call {step} at intervals of {rig.sample_time:g}, and hold its u, which is taken to "
        f"act {late}. A reading that is not finite is replaced by the model's prediction.",
        static,
    ]
