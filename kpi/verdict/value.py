"""Whether V is the value function: its residual, its sign, and the cost that it promises."""

import numpy as np

from kpi.numerics.arrays import Array, rms
from kpi.numerics.evidence import gather
from kpi.numerics.loop import negative
from kpi.verdict.outcome import Outcome
from kpi.verdict.trial import Trial

_MISMATCH = 0.2  # how far V may be from the simulated cost, on average
_GAP = 0.02  # unless the controller's best reply to that cost would save less than this


def judge_value(trial: Trial) -> Outcome:
    """With no simulation."""
    game, outcome = trial.game, Outcome()
    z = game.frame.folded(np.vstack([trial.points, trial.starts]))
    isaacs = game.isaacs(z, trial.loop.slope(z))
    size = rms(game.state_cost(trial.points)) or 1.0
    residual = rms(isaacs[: len(trial.points)]) / size
    outcome.metrics = {"residual": residual, "dissipation_violation": max(isaacs.max(), 0) / size}
    # Random states can miss a narrow cone, so V is also tried along its own axes.
    hessian = trial.loop.slope(1e-4 * np.eye(game.n))
    axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T))[1].T
    near = np.vstack([trial.starts, np.clip(np.vstack([axes, -axes]), *game.frame.box.T)])
    z = np.vstack([trial.points, *(size * near for size in (1, 0.3, 0.1, 0.01))])
    value = trial.value(z)
    below = np.flatnonzero(negative(value, z) | (value.max() <= 0 < residual))
    if len(below):
        worst = below[value[below].argmin()]
        outcome.fail(
            "positive",
            f"V is not positive: it is {value[worst]:.3g} at {{}}, so it is not the value "
            f"function. {trial.richer}.",
            z[[worst]],
        )
    return outcome


def judge_promise(trial: Trial, settling: Array) -> Outcome:
    """V must be the cost that the policies run up, or else give the best control anyway."""
    outcome, z, contest = Outcome(), settling[::3], trial.answer.loop(adversary=True)
    if not len(z):
        return outcome
    rollout = contest.rollout(z, contest.pace(z), 1e-5, record=True)
    ended = rollout.settled
    if trial.game.p and not ended.all():
        outcome.notes.append(
            "The computed worst-case disturbance keeps the plant from settling from "
            f"{trial.text(z[~ended][0])}, so the game may have no finite value there."
        )
    if not ended.any():
        return outcome
    z, cost, value = z[ended], rollout.cost[ended], trial.value(z[ended])
    miss = np.abs(value - cost) / (np.abs(cost).mean() or 1.0)
    gap = gather(contest, rollout, ended).control_gaps[ended].mean()
    outcome.metrics = {"value_mismatch": miss.mean(), "optimality_gap": gap}
    if miss.mean() <= _MISMATCH:
        return outcome
    order = np.argsort(-miss)[: max(np.count_nonzero(miss > _MISMATCH), 1)]
    seen = f"V is {miss.mean():.0%} off the simulated cost"
    if gap <= _GAP:
        outcome.notes.append(f"{seen}. The controller is near its best, but V is a poor estimate.")
    else:
        outcome.fail(
            "value",
            f"{seen}: at {{}} it is {value[order[0]]:.4g}, and the cost is {cost[order[0]]:.4g}. "
            f"One more step of policy iteration would save about {gap:.0%}. {trial.richer}. If "
            f"they were left to it, try another seed, {trial.easier}.",
            z[order],
        )
    return outcome
