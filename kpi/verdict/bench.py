"""`Bench`: a controller as it runs on its rig, tried on its own model or on another plant."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import Node, clip
from kpi.numerics.loop import SETTLED, Loop
from kpi.problem.model import Model
from kpi.problem.names import point_text
from kpi.rig.loop import RigLoop, Runs, Timing
from kpi.rig.step import Step
from kpi.solution.answer import Answer
from kpi.verdict.gain import exceeds, measure_gain
from kpi.verdict.limits import SLACK, breaches, keepable
from kpi.verdict.outcome import Failure, Outcome
from kpi.verdict.sampled_gain import sampled_gain
from kpi.verdict.settling import RUNAWAY
from kpi.verdict.yardstick import Yardstick

_DEVIATIONS = 5  # of the noise's scatter, within which a state counts as being at rest
_MOST_SCATTER = 0.1  # of the region; a loop that noise moves by more is not at rest in any sense
_DWELL = 0.5, 3  # time constants for which a start must stay at rest, with no noise and with it
_SECONDS = 3  # of work for the starts of one loop
_FOLLOWED = 16  # of the starts for which that is too little, so many are given as much again
_LEAST_ROUNDS = 150, 2000  # for all starts, and for those
# Limits on states are looked at this often, in time constants, and at most so often in a sample.
_GLANCE, _MOST_GLANCES = 0.02, 32
_UNSTABLE = "the equilibrium {{}} is unstable: a mode grows at rate {:.3g}"


@dataclass(kw_only=True)
class Fared(Outcome):
    """With an entry for each start."""

    settled: Array
    cost: Array  # infinite for one that does not settle, and NaN if it was not followed to rest


class Bench:
    """The starts are scaled. A failure's text is a clause, for the caller to put in a sentence."""

    def __init__(self, answer: Answer, starts: Array, seed: int = 0) -> None:
        self.answer, self.starts, self.seed, ideal = answer, starts, seed, answer.loop()
        self.yardstick = Yardstick(ideal, starts, SETTLED, ideal.pace(starts))
        self.rig = answer.problem.rig

    def settle(
        self,
        plant: Model | None = None,
        *,
        step: Step | None = None,
        delay: float | None = None,
        seconds: float = _SECONDS,
    ) -> Fared:
        """``plant`` and ``delay`` are the true ones, where the controller is mistaken in them.

        ``step`` takes the controller's place. It and ``delay`` need a sample time.
        """
        plant = plant or self.answer.problem
        if not self.rig.sample_time:
            return self._settle_continuous(plant)
        loop = RigLoop(step or self.answer.fitting.step, plant, _limits(plant))
        timing = loop.timing if delay is None else Timing(self.rig.sample_time, delay)
        growth, slow = loop.growth(timing), self.yardstick.pace.slow
        if self.yardstick.unstable(growth):
            return self._failed("stable", _UNSTABLE.format(growth))
        scatter = loop.scatter(timing, slow)
        if scatter.max() <= _MOST_SCATTER:
            outcome = self._follow(loop, timing, SETTLED + _DEVIATIONS * scatter, -growth, seconds)
        else:
            worst = scatter.argmax()
            outcome = self._failed(
                "noise",
                f"noise keeps the plant from resting at {{}}: {plant.states[worst]} has a "
                f"standard deviation of {scatter[worst] * plant.frame.scale[worst]:.3g}, which is "
                f"{scatter[worst]:.0%} of its reach in the region",
            )
        outcome.metrics["noise_scatter"] = scatter.max() if loop.noise.any() else np.nan
        return outcome

    def _follow(
        self, loop: RigLoop, timing: Timing, radius: Array, decay: float, seconds: float
    ) -> Fared:
        friction, count, slow = loop.game.friction, len(self.starts), self.yardstick.pace.slow
        dwell = _DWELL[bool(loop.noise.any() or friction)] / max(decay, slow / 10)
        options: dict[str, Any] = {"radius": radius, "dwell": dwell if decay > 1e-3 * slow else 0.0}
        if loop.game.guard:  # a peak may lie between two samples
            turn = timing.sample_time * self.yardstick.pace.fast
            options["pieces"] = int(min(np.ceil(turn / _GLANCE), _MOST_GLANCES))
        # After a reset the estimate is the equilibrium. Every fourth is another start instead.
        rng, x = np.random.default_rng(self.seed), self.answer.problem.frame.to_user(self.starts)
        memory = loop.step.memory(rng.permutation(x)) * (np.arange(count) % 4 == 3)[:, None]

        def follow(chosen: Array, rounds: int) -> Runs:
            drawn = {"memory": memory[chosen], "rng": rng}
            return self.yardstick.settle(loop, chosen, timing, rounds, **options, **drawn)

        brief = max(loop.rounds_in(seconds, count), _LEAST_ROUNDS[0])
        runs = follow(np.arange(count), brief)
        # Those that have fallen behind are followed further, and the costliest with them.
        left = np.flatnonzero(runs.cut_short)
        left = left[np.lexsort((-self.yardstick.ideal.cost[left], runs.settled[left]))]
        left = left[: max(_FOLLOWED, np.sum(~runs.settled[left]))]
        rounds = max(loop.rounds_in(seconds, min(len(left), 4 * _FOLLOWED)), _LEAST_ROUNDS[1])
        if len(left) and rounds > 2 * brief:
            for name, values in vars(follow(left, rounds)).items():
                getattr(runs, name)[left] = values
        excused, cost = self._too_late(loop, timing, runs, rng), runs.cost
        cost[runs.cut_short] = np.nan
        outcome = self._fared(loop.plant, runs.settled, cost, runs.z, runs.time, excused)
        if friction and runs.settled.any():
            band = outcome.metrics["sticking_band"] = np.abs(runs.z[runs.settled]).max()
            outcome.notes.append(f"On the rig, starts stick up to {band:.1%} of the region off.")
        if (unfinished := runs.settled & runs.cut_short).any():
            outcome.notes.append(
                f"On the rig, {unfinished.sum()} of {count} starts take too many samples to be "
                f"followed to rest. Until time {runs.time[unfinished].min():.3g} they kept up with "
                "the continuous loop, which settles."
            )
        return outcome

    def gain(self, plant: Model | None = None) -> Outcome:
        """Of a loop that is stable."""
        answer, pace, rng = self.answer, self.yardstick.pace, np.random.default_rng(self.seed)
        plant = plant or answer.problem
        if self.rig.sample_time:
            gain = sampled_gain(RigLoop(answer.fitting.step, plant), answer.loop(), pace, rng)
        else:
            gain = measure_gain(answer, self._continuous(plant), self.starts, pace, rng)
        outcome, gamma = Outcome(metrics=gain.metrics), answer.problem.gamma
        size, under = max((gain.measured, gain.signal), (gain.small_signal or 0, "small signals"))
        if exceeds(size, gamma):
            text = f"the gain around {{}} is {size:.5g} under {under}, and gamma is {gamma:g}"
            outcome.fail("gain", text, 0 * self.starts[:1])
        return outcome

    def _continuous(self, plant: Model) -> Loop:
        def control(z: Node) -> Node:
            asked = self.answer.law(plant.frame.to_user(z))
            return clip(asked, *plant.limits.T) - plant.game.trim

        return Loop(plant.game, self.answer.slope, Function.of(control, plant.game.n))

    def _settle_continuous(self, plant: Model) -> Fared:
        loop, x = self._continuous(plant), self.answer.problem.frame.to_user(self.starts)
        starts = plant.frame.to_scaled(x)
        if (growth := loop.growth(starts)) > 0:
            return self._failed("stable", _UNSTABLE.format(growth))
        return self._fared(plant, *followed(loop, starts))

    def _too_late(
        self, loop: RigLoop, timing: Timing, runs: Runs, rng: np.random.Generator
    ) -> Array:
        """The starts that no input keeps within the limits, once the first has taken its delay.

        Another plant has no such excuse, and nor has a loop that would be left with no start.
        """
        game, pace, excused = loop.game, self.yardstick.pace, np.zeros(len(runs.z), dtype=bool)
        if not (game.guard and timing.delay and loop.plant is self.answer.problem):
            return excused
        if (broken := game.guard.breach(runs.z) > SLACK).any():
            idle = Function.of(lambda z: np.zeros(game.m), game.n)
            coasting = replace(self.answer.loop(), control=idle, true=True)
            flow = coasting.rollout(self.starts[broken], pace, radius=0, horizon=timing.delay).flow
            left = np.maximum(runs.time[broken] - timing.delay, 0)
            excused[broken] = ~keepable(game, flow.values[:, : game.n], left, pace.stiff, rng)
        return excused & ~excused.all()

    def _failed(self, check: str, text: str) -> Fared:
        count, failure = len(self.starts), Failure(check, text, 0 * self.starts[:1])
        return Fared([failure], settled=np.zeros(count, dtype=bool), cost=np.full(count, np.inf))

    def _fared(
        self,
        plant: Model,
        settled: Array,
        cost: Array,
        ends: Array,
        times: Array,
        excused: Array | None = None,
    ) -> Fared:
        outcome = Fared(settled=settled, cost=np.where(settled, cost, np.inf))
        guard = plant.game.guard
        lost = ~settled if excused is None else ~settled & ~excused
        broken = lost & (guard.breach(ends) > SLACK if guard else False)
        if excused is not None and excused.any():
            outcome.notes.append(
                f"From {excused.sum()} starts no input was found that keeps the limits on the "
                "states, as the first comes only after the delay. The verdict leaves them out."
            )
        for check, failing in (("limits", broken), ("settles", lost & ~broken)):
            if not failing.any():
                continue
            order = np.flatnonzero(failing)
            order = order[np.argsort(self.answer.value_function(self.starts[order])[:, 0])]
            end, time = ends[order[0]], times[order[0]]
            what, fate = "do not settle", "is still at"
            if check == "limits":
                what, fate = "pass a limit on a state", "reaches"
            fate += f" {point_text(plant.states, plant.frame.to_user(end))} at time {time:.3g}"
            fate = fate if np.abs(end).max() <= RUNAWAY else "runs away"
            text = f"{len(order)} of {len(ends)} starts {what}. From {{}} the plant {fate}"
            outcome.fail(check, text, self.starts[order])
        return outcome


def followed(loop: Loop, starts: Array) -> tuple[Array, Array, Array, Array]:
    """Whether each start of a continuous loop settles within any limits, its cost, and where and
    when it ends or breaks them.
    """
    pace, true = loop.pace(starts), replace(loop, true=True)
    rollout = true.rollout(starts, pace)
    settled, ends, times = rollout.settled, rollout.flow.values[:, : loop.game.n], rollout.flow.time
    if loop.game.guard:
        seen = breaches(true, starts, pace)
        broken = seen.broken
        settled[broken], ends[broken], times[broken] = False, seen.state[broken], seen.time[broken]
    return settled, rollout.cost, ends, times


def _limits(plant: Model) -> Array | None:
    guard = plant.game.guard
    return guard.limits + np.array([-SLACK, SLACK]) if guard else None
