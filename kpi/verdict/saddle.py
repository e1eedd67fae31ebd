"""Whether the players' best replies exist, and whether they form a saddle."""

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.loop import Loop
from kpi.problem.model import Model
from kpi.problem.names import point_text
from kpi.verdict.outcome import Outcome


def judge_replies(problem: Model, loop: Loop, z: Array, rng: np.random.Generator) -> Outcome:
    endless, unsaddled = _flaws(loop, z, rng)
    outcome, names = Outcome(), problem.controls + problem.disturbances
    for j, failing in endless.items():
        if j < loop.game.m:
            outcome.notes.append(
                f"By these equations an ever larger {names[j]} does ever better, so no control is "
                f"the best of all, and the controller takes the best local minimum. Give "
                f"{names[j]} the limits within which the model holds."
            )
        else:
            text = (
                f"The game has no saddle at {{}}: the larger {names[j]} is, the more the adversary "
                f"gains, so V bounds no gain there. Bound the effect of {names[j]}, as with tanh, "
                "or raise gamma."
            )
            outcome.fail("saddle", text, failing)
    if len(unsaddled):
        where = point_text(problem.states, problem.frame.to_user(unsaddled[0]))
        outcome.notes.append(
            f"The game has no saddle at {where}, and in {len(unsaddled) / len(z):.0%} of the "
            "region: whoever knows the other's move does better. The controller plans for a "
            "disturbance that knows the control, which is the safe side."
        )
    return outcome


def _flaws(loop: Loop, z: Array, rng: np.random.Generator) -> tuple[dict[int, Array], Array]:
    """For each input, where more of it is always better, and where another control would beat the
    worst disturbance. The states nearest to rest come first.
    """
    game, m = loop.game, loop.game.m
    z = z[np.argsort(np.abs(z).max(axis=1))]
    slope = loop.slope(z)
    best, payoff = game.reply.compiled(z, slope)[0], game.payoff.compiled
    level, endless = payoff(z, slope, best)[:, 0], {}
    ends = np.hstack([player.farthest for player in game.players])
    limits = np.hstack([player.span(np.inf) for player in game.players])
    for (side, j), end in np.ndenumerate(ends):
        if np.isinf(limits[side, j]):
            moved = np.where(np.arange(best.shape[1]) == j, end, best)
            gains = (payoff(z, slope, moved)[:, 0] - level) * (-1 if j < m else 1) > 0
            if gains.any():
                endless[j] = z[gains]
    return endless, z[game.unsaddled(z, slope, rng)]
