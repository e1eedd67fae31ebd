"""The controller against open-loop optima: how much too dear its worst start is, and whether a
start that it loses can be brought to rest at all. An optimum is local, so it is an upper bound.
"""

import numpy as np

from kpi.errors import SolveError
from kpi.numerics.arrays import Array
from kpi.numerics.game import Game
from kpi.numerics.loop import Loop, Rollout, linear_loop
from kpi.numerics.riccati import linear_design
from kpi.solvers.optima.teacher import Teacher
from kpi.verdict.outcome import Outcome
from kpi.verdict.trial import Trial

_COSTLIEST, _LOST = 8, 4  # starts that are tried
# Residuals. A V that solves the equation is the global optimum, so there is less to look for.
_EXACT, _CLOSE = 1e-4, 1e-2
_WORTH_A_NOTE = 0.1
_SAME = 0.05  # share by which the cost may move when the steps are halved


def _comparable(game: Game) -> bool:
    """Whether the optimiser sees the plant and the cost as they are, and in good time."""
    return not (game.friction or game.guard or game.foreign)


def _least_costs(trial: Trial, starts: Array, cold: bool) -> Array:
    """Of the best inputs found that bring each start to rest, with no disturbance."""
    problem, loop, pace = trial.problem, trial.loop, trial.pace
    game = (problem.replace(gamma="inf") if problem.game.p else problem).game
    try:
        design = linear_design(game)
    except SolveError:
        return np.full(len(starts), np.inf)
    teacher = Teacher(game, design, trial.guesses)
    plans = teacher.from_loop(Loop(game, loop.slope), pace, starts)
    if cold:
        teacher.guess_cold(plans, np.arange(len(plans)))
        teacher.borrow(plans, np.arange(len(plans)), plans)
    # An optimiser can profit by the error of its steps, and z'Pz only stands for the rest.
    fine = teacher.shooting.improve(teacher.shooting.follow(plans.halved(), starts), 3)
    sound = np.abs(fine.cost - plans.cost) < _SAME * fine.cost
    costs = np.full(len(starts), np.inf)
    if sound.any():
        ends = fine.z[sound, -1]
        rests = (each.rollout(ends, pace, 1e-5).cost for each in (loop, linear_loop(game, design)))
        costs[sound] = fine.cost[sound] - fine.to_go[sound, -1] + np.minimum(*rests)
    return costs


def judge_worst_start(trial: Trial, rollout: Rollout, residual: float) -> Outcome:
    outcome, rows = Outcome(), np.flatnonzero(rollout.settled & (rollout.cost > 0))
    # A game's controller pays for caution, so the optimum of a calm plant is no fair measure.
    if trial.game.p or residual < _EXACT or not (_comparable(trial.game) and len(rows)):
        return outcome
    rows = rows[np.argsort(-rollout.cost[rows])[:_COSTLIEST]]
    least = _least_costs(trial, trial.starts[rows], cold=residual > _CLOSE)
    if np.isinf(least).all():
        return outcome
    excess = rollout.cost[rows] / least - 1
    worst = excess.argmax()
    outcome.metrics["worst_excess"] = max(excess[worst], 0)
    if excess[worst] > _WORTH_A_NOTE:
        where = trial.text(trial.starts[rows[worst]])
        outcome.notes.append(
            f"From {where} this controller costs {rollout.cost[rows[worst]]:.4g}, and an input was "
            f"found that costs {least[worst]:.4g}."
        )
    return outcome


def reach_of(trial: Trial, lost: Array) -> float | None:
    """The cost of bringing the first of these starts to rest: infinite if no way was found, and
    None if none can be looked for. The others lend it their plans.
    """
    if not _comparable(trial.game):
        return None
    chosen = lost[np.unique(np.linspace(0, len(lost) - 1, _LOST, dtype=int))]
    return float(_least_costs(trial, chosen, cold=True)[0])
