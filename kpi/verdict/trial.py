"""`Trial`: the solution under judgement, and the fresh states on which it is judged."""

from dataclasses import replace

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.loop import on_paths
from kpi.numerics.points import Stream, spread
from kpi.numerics.stepping import MANY
from kpi.problem.family import draw_starts
from kpi.problem.names import point_text
from kpi.solution.answer import Answer
from kpi.verdict.settings import EvaluationSettings

_RICHER = "Try a richer basis with sampling: trajectories, or leave the settings to the solver"


class Trial:
    """States are scaled. Paths begin at ``starts``, and V is looked at on ``points``."""

    def __init__(self, answer: Answer, settings: EvaluationSettings) -> None:
        self.answer, self.problem, self.settings = answer, answer.problem, settings
        self.game, self.loop = answer.problem.game, answer.loop()
        self.true = replace(self.loop, true=True)
        self.family = answer.problem.starts is not None
        self.rng = np.random.default_rng([settings.seed, Stream.VERDICT])
        self.guesses = np.random.default_rng([settings.seed, Stream.TRAJECTORIES])
        count = 2000 + min(answer.basis.size, 5000)
        self.points = self.game.frame.folded(spread(self.game.frame.box, count, self.rng))
        self.starts = draw_starts(self.problem, Stream.VERDICT, settings.starts, self.rng)
        self.pace = self.loop.pace(self.starts)
        if self.family:  # of the box, only where its paths go
            self.points = on_paths(self.loop, self.starts, self.pace, count, self.rng)
        # What a finding advises: of the settings, and of the problem.
        self.richer = _RICHER if self.game.n <= MANY else "Leave the settings to the solver"
        self.easier = "give more starts like it" if self.family else "shrink the region"
        self.easier += " or raise gamma" * bool(self.game.p)

    def value(self, z: Array) -> Array:
        return self.answer.value(self.game.frame.to_user(z))

    def text(self, z: Array) -> str:
        """One state, as the user would name it."""
        return point_text(self.problem.states, self.game.frame.to_user(z))
