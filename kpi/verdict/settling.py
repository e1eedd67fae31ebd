"""Whether the continuous loop rests at its equilibrium, and comes to it from every start."""

from dataclasses import replace

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.loop import Rollout
from kpi.solvers.obstacles import unseen_states
from kpi.verdict.best import reach_of
from kpi.verdict.outcome import Outcome
from kpi.verdict.sticking import blame_friction
from kpi.verdict.trial import Trial
from kpi.verdict.undefined import blame_edge

RUNAWAY, _FAR = 100, 3  # times the region


def judge_rest(trial: Trial) -> Outcome:
    outcome, rest = Outcome(), np.zeros((1, trial.game.n))
    drift = np.abs(trial.loop.motion(rest).velocity).max()
    if not drift <= 1e-5 * trial.pace.slow:
        outcome.fail(
            "stable",
            "The controller does not hold the plant at {}, because V has a slope there. "
            "Remove the terms of the basis that are linear at the equilibrium.",
            rest,
        )
    elif (growth := trial.loop.growth(trial.starts)) > 0:
        text = f"The equilibrium {{}} is unstable: a mode grows at rate {growth:.3g}. "
        outcome.fail("stable", f"{text}{trial.richer}.", rest)
    return outcome


def settle(trial: Trial, starts: Array, tolerance: float = 1e-6) -> Rollout:
    """A start that only ran out of steps, as under a high gain far from rest, gets more."""
    first = trial.true.rollout(starts, trial.pace, tolerance)
    near = np.abs(first.flow.values[:, : trial.game.n]).max(axis=1) < RUNAWAY
    late = np.flatnonzero(~first.settled & near & (first.flow.time < 0.99 * trial.pace.horizon))
    if 0 < len(late) < len(starts) / 10:
        pace = replace(trial.pace, stiff=True, rounds=2 * trial.pace.rounds)
        second = trial.true.rollout(starts[late], pace, tolerance)
        first.settled[late], first.cost[late] = second.settled, second.cost
        first.flow.reach[late], first.flow.values[late] = second.flow.reach, second.flow.values
        first.flow.time[late] = second.flow.time
    return first


def judge_settling(trial: Trial, starts: Array, rollout: Rollout) -> Outcome:
    outcome, lost = Outcome(), np.flatnonzero(~rollout.settled)
    if not len(lost):
        return outcome
    lost = lost[np.argsort(trial.value(starts[lost]))]
    end, time = rollout.flow.values[lost[0], : trial.game.n], rollout.flow.time[lost[0]]
    fate = f"is still at {trial.text(end)} at time {time:.3g}"
    fate = "runs away" if np.abs(end).max() > RUNAWAY else fate
    mend = (
        blame_friction(trial.true, starts[lost[0]], end, trial.pace)
        or blame_edge(trial.problem, end)
        or unseen_states(trial.problem)
        or _blame_function(trial, end, time) + _advice(trial, starts[lost])
    )
    text = f"{len(lost)} of {len(starts)} starts do not settle. From {{}} the plant {fate}. {mend}"
    outcome.fail("settles", text, starts[lost])
    return outcome


def _blame_function(trial: Trial, end: Array, time: float) -> str:
    """A jump inside a function that is called back makes the integrator chatter."""
    stalled = time < 0.99 * trial.pace.horizon and np.abs(end).max() < RUNAWAY
    return (
        "The simulation ran out of steps there, as it does where a plant jumps. Dry friction is "
        "not recognised in a function that cannot be traced: if it has any, write it with NumPy "
        "and np.sign, or as equations. "
    ) * bool(stalled and trial.game.true_velocity.foreign)


def _advice(trial: Trial, lost: Array) -> str:
    """Whether the solver or the problem is to be changed."""
    cost, within = reach_of(trial, lost), " within the limits" * trial.game.limited
    if cost is None or np.isinf(cost):
        sought = f"No input{within} was found that brings it to rest. " * (cost is not None)
        easier = "widen the limits, " * trial.game.limited + trial.easier
        return f"{sought}{trial.richer}. If they were left to it, {easier}."
    return (
        f"An input{within} brings it to rest at a cost of {cost:.4g}, so the controller is at "
        f"fault and not the plant. {trial.richer}. If they were left to it, try another seed or "
        f"solver{', or give more starts like it' * trial.family}."
    )


def note_excursion(trial: Trial, rollout: Rollout) -> list[str]:
    reach = np.where(rollout.settled, rollout.flow.reach, 0)
    if reach.max() <= _FAR:
        return []
    start = trial.starts[[reach.argmax()]]
    paths = trial.true.rollout(start, trial.pace, record=True).paths
    z = paths.values[:, : trial.game.n]
    row, column = np.unravel_index(np.abs(z).argmax(), z.shape)
    name, far = trial.problem.states[column], trial.game.frame.to_user(z[row])[column]
    return [
        f"From {trial.text(start[0])} the plant goes far outside the region before it settles, "
        f"to {name} = {far:.4g}. Check that the model holds there, and that this is safe."
    ]
