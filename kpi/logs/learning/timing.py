"""When each input acts: the delay, hold and lag under which the terms explain the logs best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.linalg
from scipy import optimize

from kpi.logs.files import data_keys
from kpi.logs.learning.ansatz import Ansatz
from kpi.logs.learning.doubts import MISSED, Doubts
from kpi.logs.learning.runs import FORGOTTEN, Runs, Timing
from kpi.logs.learning.terms import DRIFT, Terms
from kpi.logs.learning.windows import bumps, choose_duration, cut_pieces
from kpi.numerics.arrays import Array
from kpi.problem.language.symbols import STATES, variables

Timings = tuple[Timing, ...]

_SAMPLE = 1_200_000  # rows times terms on which timings are compared
_FREEDOM = 10, 50  # independent windows beyond the terms: the least, and those worth shortening for
_LUCK = 12.0  # variances by which the best of many idle timings may lower the squared residual
_MATERIAL = 0.05  # the share of it that a timing must remove, since real residuals are not white
_QUADRATURE = 1e-6  # the share of the squared motion that the midpoint rule may leave
_LOOK_BACK = 10  # times the best delay, since a lag may be twice that, and must be forgotten
_FINEST = 0.15  # of a step; a delay that is nearer than this to whole steps is rounded to them


class Trial:
    """The squared residuals of one regression, under any timing, on the same windows."""

    def __init__(
        self, blank: Ansatz, terms: Terms, runs: Runs, reach: float, duration: float
    ) -> None:
        """``reach`` is how far back a timing may look."""
        self.blank, self.runs, self.reach = blank, runs, reach
        start = reach + FORGOTTEN * max(runs.lags.values(), default=0)
        pieces = cut_pieces(replace(runs, unknown=(start, runs.usual_step())), groups=1)
        rows = self.rows = pieces.rows()
        self.known: dict[Timings, Array] = {}
        self.freedom, self.window = 0.0, 1
        if not len(rows):
            return
        while True:
            self.weights, count, _ = bumps(runs, pieces, duration)
            self.freedom, self.window = count - len(terms), round(duration / runs.usual_step())
            if self.freedom >= _FREEDOM[1] or self.window <= (8 if runs.differenced else 1):
                break
            duration /= 1.5
        self.steps = (runs.time[rows + 1] - runs.time[rows])[:, None]
        self.changes = runs.sharp[rows + 1] - runs.sharp[rows]
        self.motion = np.sum((self.weights @ self.changes) ** 2, axis=0)[runs.learned]
        x = variables(STATES, runs.states.shape[1])
        follows = [factor.has(*(x[k] for k in runs.lags)) for factor in terms.factors]
        moving = ~terms.of(DRIFT) | np.array(follows, dtype=bool)
        self.moving, self.middle = terms.only(moving), self._middle(runs)
        fixed = terms.only(~moving).values(self.middle, runs.inputs[rows])
        self.basis = _basis(self.weights @ (fixed * self.steps))

    def _middle(self, runs: Runs) -> Array:
        return (runs.states[self.rows] + runs.states[self.rows + 1]) / 2

    def left(self, timings: Timings) -> Array:
        """For each state that is learned."""
        if timings not in self.known:
            self.known[timings] = self.left_with(timings, np.zeros((len(self.rows), 0)))
        return self.known[timings]

    def left_with(self, timings: Timings, extra: Array) -> Array:
        """With more terms, given by their values in each step."""
        runs = self.runs.timed(self.blank, timings)
        x = self._middle(runs) if runs.lags else self.middle
        u = (runs.before[self.rows] + runs.after[self.rows]) / 2
        targets = (self.changes - self.blank.known(x, u) * self.steps)[:, runs.learned]
        columns = np.hstack([self.moving.values(x, u), extra]) * self.steps
        sums = self.weights @ np.nan_to_num(np.hstack([targets, columns]), posinf=0, neginf=0)
        sizes = np.linalg.norm(sums, axis=0)
        sums -= self.basis @ (self.basis.T @ sums)
        n = targets.shape[1]
        own = _basis(sums[:, n:], sizes[n:])
        left = sums[:, :n] - own @ (own.T @ sums[:, :n])
        return np.sum(left**2, axis=0) + _QUADRATURE * self.motion + 1e-300

    def score(self, timings: Timings) -> float:
        return float(np.log(self.left(timings)).sum())

    def better(self, one: Timings, other: Timings) -> bool:
        return self.score(other) - self.score(one) > max(_LUCK / self.freedom, _MATERIAL)

    def missed(self, worse: Array, better: Array) -> Array:
        """The RMS share of each rate that lies between two fits."""
        return np.sqrt(np.maximum(worse - better, 0) / np.maximum(self.motion, 1e-300))


def _basis(columns: Array, sizes: Array | None = None) -> Array:
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    scaled = np.nan_to_num(columns / sizes, posinf=0, neginf=0)
    spread, axes = scipy.linalg.eigh(scaled.T @ scaled)
    return scaled @ (axes[:, spread > 1e-12] / np.sqrt(spread[spread > 1e-12]))


@dataclass(frozen=True)
class Found:
    timings: Timings
    # The least and the most by which a control may be late, for all that the logs show.
    delays: tuple[float, float] | None = None


class Search:
    def __init__(self, blank: Ansatz, terms: Terms, runs: Runs) -> None:
        self.blank, self.terms = blank, terms
        self.runs = runs.sample(_SAMPLE // (len(terms) + 30))
        self.hold, self.step = data_keys(blank.problem).hold, runs.usual_step()
        sizes = np.diff(self.runs.bounds) - 1
        self.length = int(np.median(np.repeat(sizes, sizes)))  # steps in a usual trajectory

    def trial(self, timings: Timings, steps: float) -> Trial:
        """One that looks this many steps back, if the trajectories can spare them."""
        runs = self.runs.timed(self.blank, timings)
        duration = choose_duration(self.blank, self.terms, runs, cut_pieces(runs))
        return self._trial(steps, duration)

    def _trial(self, steps: float, duration: float) -> Trial:
        reach = int(min(steps, self.length // 3)) * self.step
        return Trial(self.blank, self.terms, self.runs, reach, duration)

    def find(self, start: Timings, free: Sequence[int], duration: float, doubts: Doubts) -> Found:
        """``free`` are the inputs whose effect the logs can show."""
        window = round(duration / self.step)
        wide = self._trial(min(self.length // 4, max(64, 8 * window)), duration)
        if not free or wide.reach == 0 or wide.freedom < _FREEDOM[0]:
            return Found(start)
        timings, trial = self._settle(wide, start, free)
        for _ in range(3 * (len(free) > 1)):
            before = timings
            for index in free:
                timings, trial = self._settle(wide, timings, [index])
            if timings == before:
                break
        self._tell(trial, timings, free, doubts)
        controls = [index for index in free if index < len(self.blank.problem.controls)]
        return Found(timings, self._delays(trial, timings, controls) if controls else None)

    def _settle(self, wide: Trial, start: Timings, which: Sequence[int]) -> tuple[Timings, Trial]:
        """The best timing that these inputs share. Each refinement must earn its place."""
        ramps = start[which[0]].ramps

        def timed(steps: float, lag: float = 0, ramps: bool = ramps) -> Timings:
            timing = Timing(steps * self.step, lag * self.step, ramps)
            return tuple(timing if k in which else old for k, old in enumerate(start))

        most, stride = round(wide.reach / self.step), max(wide.window // 4, 1)
        grid = sorted({*range(min(4, most)), *range(0, most + 1, stride)})
        rough = min(grid, key=lambda steps: wide.score(timed(steps)))
        plausible = [steps for steps in grid if not wide.better(timed(rough), timed(steps))]
        others = max(t.delay + FORGOTTEN * t.lag for t in start) / self.step
        back = max(plausible[-1] + stride, others) + 4
        earliest = 0 if self.hold else -1  # a row may hold the input of the step before it
        span = max(rough - 2 * stride - rough // 2, earliest), rough + 2 * stride

        def closer(trial: Trial) -> tuple[Trial, int, float]:
            trial = trial if trial.freedom >= _FREEDOM[0] else wide
            most = round(trial.reach / self.step)
            exact = _least(lambda steps: trial.score(timed(steps)), span[0], min(span[1], most))
            return trial, most, exact

        trial, most, exact = closer(
            self.trial(start, back) if others else self._trial(back, wide.window * self.step)
        )
        if trial.better(timed(exact), start):  # so the windows were chosen for a worse fit
            trial, most, exact = closer(self.trial(timed(exact), max(back, _LOOK_BACK * exact)))
        whole = round(exact)
        candidates = [timed(0), timed(whole)]
        if self.hold is None:
            candidates.append(timed(0, ramps=True))
        if abs(exact - whole) > _FINEST:
            candidates.append(timed(round(exact, 2)))
        if self.hold is None and exact > 0:
            candidates.append(timed(min(round(exact + 0.5), most), ramps=True))
        if exact > _FINEST:
            candidates += _lags(trial, timed, exact, most)
        best = start
        for candidate in candidates:
            best = candidate if trial.better(candidate, best) else best
        return best, trial

    def _delays(self, trial: Trial, best: Timings, controls: list[int]) -> tuple[float, float]:
        def edge(far: float) -> float:
            def plausible(shift: float) -> bool:
                moved = (
                    t._replace(delay=t.delay + shift * (k in controls)) for k, t in enumerate(best)
                )
                return not trial.better(best, tuple(moved))

            while abs(far) > 0.02 * self.step and not plausible(far / 1.5):
                far /= 1.5
            return far

        # A lag turns each frequency by less than a delay of its time constant would.
        early = min(best[k].delay for k in controls)
        late = max(best[k].delay + best[k].lag for k in controls)
        room = max(trial.reach - max(best[k].delay for k in controls), 0)
        return max(early + edge(-max(early, 0)), 0.0), max(late, 0) + edge(room)

    def _tell(self, trial: Trial, best: Timings, free: Sequence[int], doubts: Doubts) -> None:
        for timing in dict.fromkeys(best[k] for k in free):
            which = [k for k in free if best[k] == timing]
            names = [self.blank.logged[k] for k in which]
            who = " and ".join(f"'{name}'" for name in names)

            def left(other: Timing, which: list[int] = which) -> Array:
                return trial.left(tuple(other if k in which else t for k, t in enumerate(best)))

            if timing.ramps and not self.hold:
                doubts.notes.append(
                    f"The logs fit better if {who} ramps from row to row, so hold: linear was used."
                )
            ramped = tuple(Timing(ramps=True) if k in which else t for k, t in enumerate(best))
            if self.hold == "zero" and trial.better(ramped, best):
                missed = trial.missed(left(timing), trial.left(ramped)).max()
                text = (
                    f"The logs fit better if {who} ramps from row to row, and hold: zero misses "
                    f"{missed:.0%} of a rate. Set data.hold to linear, or leave it out."
                )
                doubts.weigh("hold", missed, (-1, MISSED[1], np.inf), text)
            if timing.delay < 0:
                doubts.notes.append(
                    f"The effect of {who} comes {-timing.delay:.3g} before its row, as when a row "
                    "holds the input that was last applied. The column was shifted to fit."
                )
            elif timing.delay > 0:
                doubts.notes.append(
                    f"The logs show a delay of {timing.delay:.4g} from {who} to its effect."
                )
            if timing.lag:
                plain = timing._replace(delay=min(timing.delay + timing.lag, trial.reach), lag=0)
                missed = trial.missed(left(plain), left(timing)).max()
                added = ", ".join(f"{u}_lag: ({u} - {u}_lag)/{timing.lag:.3g}" for u in names)
                text = (
                    f"The effect of {who} has a lag with a time constant of {timing.lag:.3g}, so a "
                    "state is missing, such as an actuator's or a sensor's. The model counts it as "
                    f"a delay, which misses {missed:.0%} of a rate. To model it, add to 'dynamics' "
                    f"{{{added}}}, and name what you add in states, region and drift_terms. It "
                    "needs no column."
                )
                doubts.weigh("lag", missed, (-1, MISSED[1], np.inf), text)


def _least(score: Callable[[float], float], low: float, high: float, fine: float = 0.02) -> float:
    if high <= low:
        return high
    options = {"xatol": fine}
    return float(optimize.minimize_scalar(score, bounds=(low, high), options=options).x)


def _lags(trial: Trial, timed: Callable[..., Timings], delay: float, most: int) -> list[Timings]:
    """The best lag alone, and then after a delay. ``delay`` is the best one with no lag."""

    @cache
    def after(steps: int) -> Timings:
        longest = (most - steps) / (FORGOTTEN - 1)
        lag = _least(lambda lag: trial.score(timed(steps, lag)), min(0.2, longest), longest)
        return timed(steps, round(lag, 2))

    dead = _least(lambda steps: trial.score(after(round(steps))), 0, min(delay, most - 1), 0.5)
    near = {max(round(dead) + move, 0) for move in (-1, 0, 1)} & {*range(most)}
    return [after(0), min(map(after, sorted(near) or [0]), key=trial.score)]


def remembered(search: Search, timings: Timings) -> Array:
    """For each state, the squared residual that is left if the past inputs are terms too.

    It is a share of the residual without them. A plant with every state logged has no memory.
    """
    runs, shares = search.runs, np.ones(search.runs.states.shape[1])
    trial = search.trial(timings, search.length // 4)
    stages, clock = 6, runs.clock()
    extra = stages * runs.inputs.shape[1]
    if trial.freedom < 4 * extra or trial.reach == 0:
        return shares
    timed, lefts = runs.timed(search.blank, timings), []
    for constant in trial.reach / (2 * stages) / np.array([1, 3, 9]):
        chain = [*((timed.before + timed.after) / 2).T]
        for index in range(extra):
            chain.append(runs.lagged(clock, chain[index], constant))
        lefts.append(trial.left_with(timings, np.column_stack(chain[-extra:])[trial.rows]))
    shares[runs.learned] = np.min(lefts, axis=0) / trial.left(timings) / (1 - extra / trial.freedom)
    return shares
