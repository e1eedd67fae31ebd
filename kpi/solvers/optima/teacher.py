"""The best plan that can be found from each start. Optima are local, so several guesses compete."""

import numpy as np

from kpi.numerics.arrays import Array, dots
from kpi.numerics.game import Game
from kpi.numerics.graph import clip
from kpi.numerics.loop import Loop, Pace
from kpi.numerics.riccati import LinearDesign
from kpi.numerics.stepping import MANY
from kpi.solvers.optima.mesh import ROUGH, from_policy, remeshed, roughness
from kpi.solvers.optima.newton import Newton
from kpi.solvers.optima.secant import Secant
from kpi.solvers.optima.shooting import Plans

_MOST = 0.7  # the share of the starts that must have a plan, or the steps are doubled
_MOST_STEPS = 600  # of a plan
_BURST = 12  # iterations between changes of the time steps
_MOST_BURSTS = 8
_STEADY = 2e-3  # a burst that changes the cost by less than this share is the last
_DOUBT = 0.05  # a plan whose final cost may be off by this share of the whole is not believed
_HORIZONS = 3, 4.5, 7  # of the cold guesses, in the linear design's slowest time constant
_CHEAPER = 0.98  # a plan is borrowed only if it costs less than this share of the borrower's
_OUTDONE, _NEIGHBOURS = 1.3, 8  # a plan this many times dearer than one of so many is dropped
_ATTACKS = 1, 0.4, 0.1  # shares of the disturbance's change, tried in turn
_PUSHES = 10  # of a cold guess
# A cold guess ends far from rest, where z'Pz is no guide, so that cost is brought in by steps.
_ENDINGS = 1e-5, 1e-3, 1e-1


class Teacher:
    def __init__(self, game: Game, design: LinearDesign, rng: np.random.Generator) -> None:
        self.game, self.rng = game, rng
        self.shooting = (Secant if game.n > MANY else Newton)(game, design)

    def choose_steps(self, loop: Loop, pace: Pace, starts: Array) -> None:
        """Double a plan's steps until most starts that the loop settles have one that is believed.

        A plant that rings needs many, to come near rest.
        """
        radius = 0.05 * np.abs(starts).max(axis=1)
        starts = starts[loop.rollout(starts, pace, 1e-3, radius=radius, fence=100).settled]
        while len(starts) and 2 * self.shooting.count <= _MOST_STEPS:
            if np.isfinite(self.from_loop(loop, pace, starts).cost).mean() > _MOST:
                return
            self.shooting.count *= 2

    def from_loop(self, loop: Loop, pace: Pace, starts: Array) -> Plans:
        """The local optima nearest to what a closed loop does. One not found costs infinity."""
        return self.polish(from_policy(self.shooting, loop, pace, starts))

    def polish(self, plans: Plans) -> Plans:
        shooting, rows = self.shooting, np.flatnonzero(np.isfinite(plans.cost))
        for burst in range(_MOST_BURSTS):
            if not len(rows):
                break
            old = plans[rows]
            new = shooting.improve(remeshed(shooting, old) if burst else old, _BURST)
            if self.game.p:
                new = shooting.improve(self._attacked(new), _BURST // 2)
            plans[rows] = new
            moved = np.abs(new.cost - old.cost) > _STEADY * np.abs(new.cost)
            moved |= self._doubt(new) > _DOUBT / 10
            rows = rows[(moved | (burst == 0)) & np.isfinite(new.cost)]
        ended = self._doubt(plans) < _DOUBT
        plans.to_go[~(ended & (roughness(shooting, plans) < ROUGH) & (plans.cost > 0))] = np.inf
        return plans

    def _doubt(self, plans: Plans) -> Array:
        """The share of the cost by which z'Pz may err at the end, going by its residual there."""
        game, z = self.game, self.game.frame.wrap(plans.z[:, -1])
        slope = self.shooting.final_slope(plans)
        inputs = game.reply.compiled(z, slope)[0]
        fall = -dots(slope, game.velocity.compiled(z, inputs))
        spent = game.running_cost.compiled(z, inputs)[:, 0]
        miss = np.abs(spent - fall) / (np.abs(spent) + np.abs(fall) + 1e-300)
        return 2 * miss * plans.to_go[:, -1] / plans.cost

    def _attacked(self, plans: Plans) -> Plans:
        """With the disturbance's best reply to the cost's gradient. A saddle is a fixed point."""
        shooting, n, m = self.shooting, self.game.n, self.game.m
        slope = np.concatenate([shooting.slopes(plans)[0], shooting.final_slope(plans)[:, None]], 1)
        z, slope = (((a[:, 1:] + a[:, :-1]) / 2).reshape(-1, n) for a in (plans.z, slope))
        replies = self.game.reply.compiled(self.game.frame.wrap(z), slope)[0]
        move = (replies.reshape(plans.inputs.shape) - plans.inputs)[..., m:]
        rows = np.arange(len(plans))
        for share in _ATTACKS:  # the whole change can throw an unstable plant off its path
            old = plans[rows]
            old.inputs[..., m:] += share * move[rows]
            new = shooting.follow(old, old.z[:, 0])
            held = new.cost < 2 * np.abs(old.cost)
            plans[rows[held]], rows = new[held], rows[~held]
            if not len(rows):
                break
        return plans

    def guess_cold(self, plans: Plans, rows: Array) -> None:
        """For these rows, try plans that begin as slight random pushes, with no feedback."""
        shooting, game, count = self.shooting, self.game, self.shooting.count
        even = [np.full((len(rows), count), time / shooting.slow / count) for time in _HORIZONS]
        steps, known = np.vstack([plans.steps[rows], *even]), plans.cost[np.isfinite(plans.cost)]
        usual = (np.median(known) if len(known) else 1.0) / steps.sum(axis=1)[:, None, None]
        pushes = self.rng.standard_normal((len(steps), _PUSHES, game.m))
        pushes *= 0.3 * np.sqrt(usual / shooting.price.diagonal()[: game.m])
        pushes = clip(pushes, game.low, game.high)[:, np.arange(count) * _PUSHES // count]
        inputs = np.pad(pushes, [(0, 0), (0, 0), (0, game.p)])
        starts = np.tile(plans.z[rows, 0], (1 + len(even), 1))
        found = self._eased(shooting.blindly(starts, steps, inputs))
        for part in np.split(np.arange(len(found)), 1 + len(even)):
            plans.keep_better(rows, found[part])

    def _eased(self, guess: Plans) -> Plans:
        for ending in _ENDINGS:
            guess = self.shooting.improve(guess, _BURST, ending)
        return self.polish(guess)

    def borrow(self, plans: Plans, rows: Array, known: Plans) -> None:
        """For these rows, try the plan of a near start that is as hard, and yet costs less."""
        distance, harder = self._compared(plans[rows], known)
        distance[~(known.cost < _CHEAPER * plans.cost[rows, None])] = np.inf
        distance *= self.rng.uniform(1, 3, distance.shape)  # so that a second try is another
        distance[~harder & (harder & np.isfinite(distance)).any(axis=1, keepdims=True)] = np.inf
        found = np.isfinite(distance.min(axis=1))
        if found.any():
            lent = known[distance.argmin(axis=1)[found]]
            guess = self.shooting.follow(lent, plans.z[rows[found], 0])
            plans.keep_better(rows[found], self._eased(guess))

    def outdone(self, plans: Plans, known: Plans) -> Array:
        """Which plans cost far more than one from a harder start nearby, and so teach wrongly."""
        distance, harder = self._compared(plans, known)
        distance[~(harder & np.isfinite(known.cost))] = np.inf
        nearest = np.argsort(distance, axis=1)[:, :_NEIGHBOURS]
        near = np.isfinite(np.take_along_axis(distance, nearest, axis=1))
        return np.asarray(
            (near & (_OUTDONE * known.cost[nearest] < plans.cost[:, None])).any(axis=1)
        )

    def _compared(self, plans: Plans, known: Plans) -> tuple[Array, Array]:
        """How far apart the starts are by z'Pz, and whether it makes the known one as hard."""
        P, wrap = self.shooting.design.P, self.game.frame.wrap
        here, there = wrap(plans.z[:, 0]), wrap(known.z[:, 0])
        own, other = dots(here @ P, here)[:, None], dots(there @ P, there)
        return np.sqrt(np.abs(own + other - 2 * here @ P @ there.T)), other > 0.9 * own
