"""The band in which dry friction holds the plant still."""

from dataclasses import replace

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.loop import SETTLED, Loop, Pace, Rollout
from kpi.problem.model import Model
from kpi.verdict.outcome import Outcome

_STRETCHES = np.geomspace(1, 30, 1500)


def judge_sticking(problem: Model, loop: Loop, rollout: Rollout, pace: Pace) -> Outcome:
    """Of a true loop, and of its rollout."""
    outcome, ends = Outcome(), rollout.flow.values[:, : loop.game.n]
    ends = ends[loop.stuck(ends, pace) & rollout.settled]
    box = _band(loop, ends, pace) if len(ends) else np.zeros((loop.game.n, 2))
    outcome.metrics["sticking_band"] = float(np.abs(box).max())
    sides = zip(problem.states, box, *problem.frame.to_user(box.T), strict=True)
    wide = [
        f"{name} in [{_edge(low, high)}, {_edge(high, low)}]"
        for name, scaled, low, high in sides
        if np.abs(scaled).max() > SETTLED
    ]
    if not wide:
        return outcome
    outcome.notes.append(
        f"Dry friction stops the plant short of its equilibrium: it sticks with {', '.join(wide)}. "
        "A start that ends there counts as settled. More weight on the states narrows the band."
    )
    if loop.game.p:
        text = (
            "No gain holds, because of dry friction: a brief disturbance leaves the plant stuck, "
            "as at {}, where the cost runs on for ever. Drop gamma, or smooth the sign with tanh."
        )
        outcome.fail("gain", text, ends[np.argsort(-np.abs(ends).max(axis=1))])
    return outcome


def blame_friction(loop: Loop, start: Array, end: Array, pace: Pace) -> str:
    """What dry friction has to do with a start that does not settle, if anything."""
    if loop.game.friction is None:
        return ""
    if loop.stuck(end[None], pace)[0]:
        return (
            "Dry friction holds it there, too far off to count as settled. Put more weight on the "
            "states, or widen the limits."
        )
    if replace(loop, true=False).rollout(start[None], pace).settled[0]:
        return (
            "Dry friction is the cause, since it settles when the sign is smoothed: the plant "
            "sticks and slips by turns, or sticks while other states move on."
        )
    return ""


def _edge(number: float, other: float) -> str:
    """To three digits of the band's width."""
    return f"{round(number, 3 - int(np.floor(np.log10(abs(number - other))))):g}"


def _band(loop: Loop, ends: Array, pace: Pace) -> Array:
    """The box, (n, 2), of these stuck states and of those in line with them that are stuck too.

    Paths stop wherever their speed runs out, so they need not reach the band's edge.
    """
    friction, stuck = loop.game.friction, [0 * ends[:1], ends]
    assert friction is not None
    extremes = ends[np.unique([ends.argmin(axis=0), ends.argmax(axis=0)])]
    extremes = np.where(np.abs(extremes) < 1e-3 * SETTLED, 0, extremes)
    for end in (*extremes, *-extremes):
        line = np.outer(_STRETCHES, end)
        inside = (line == np.clip(line, *loop.game.frame.box.T)).all(axis=1)
        stuck.append(line[np.logical_and.accumulate(loop.stuck(line, pace) & inside)])
    z = np.vstack(stuck)
    return np.column_stack([z.min(axis=0), z.max(axis=0)])
