"""Each plan's own time steps: short where it moves fast, and enough of them to come near rest."""

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.loop import Loop, Pace
from kpi.solvers.optima.shooting import Plans, Shooting

_STATE_ERROR = 2e-3  # of one step, against the size of the state
_HOLD_ERROR = 1e-5  # the share of the cost that holding the controls over one step may add
_TAIL = 3e-4  # the share of the cost that is left to z'Pz
_SLACK = 2.0  # steps may be this much longer than is wanted, before the horizon is cut
_LONGER = 1.0, 0.25, 0.06  # extensions of the horizon, tried in turn
_SURPRISE = 3  # the factor by which one may raise the cost
ROUGH = 3.0  # a plan with a step this many times too long is not believed


def from_policy(shooting: Shooting, loop: Loop, pace: Pace, starts: Array) -> Plans:
    """Plans that do as a closed loop does, for as long as their steps can follow it."""
    n, count = shooting.game.n, shooting.count
    flow = loop.rollout(
        starts,
        pace,
        1e-4,
        max_rounds=2 * count,
        radius=0.01 * np.abs(starts).max(axis=1),
        fence=100,
        record=True,
    ).flow
    shooting.spent += flow.work
    assert flow.paths is not None
    time, z = flow.paths.time, flow.paths.values[:, :n]
    first = np.searchsorted(flow.paths.start, np.arange(len(starts) + 1))
    spans = np.minimum(np.diff(first) - 1.0, count)

    def guess(rows: Array) -> Plans:
        places = first[rows, None] + spans[rows, None] * np.linspace(0, 1, count + 1)
        low = np.minimum(places.astype(int), len(z) - 1)
        high, part = np.minimum(low + 1, len(z) - 1), places - low
        path = z[low] + part[..., None] * loop.game.frame.wrap(z[high] - z[low])
        steps = np.diff(time[low] + part * (time[high] - time[low])) + 1e-9 / pace.fast
        middles = path[:, :-1] + loop.game.frame.wrap(np.diff(path, axis=1)) / 2
        inputs = loop.inputs.compiled(middles.reshape(-1, n)).reshape(len(rows), count, -1)
        return shooting.follow(Plans(steps, path, inputs, 0 * places), starts[rows])

    plans = guess(np.arange(len(starts)))
    for _ in range(5):
        rough = np.flatnonzero(~(roughness(shooting, plans) < ROUGH))
        if not len(rough):
            break
        spans[rough] /= 2
        plans[rough] = guess(rough)
    return plans


def roughness(shooting: Shooting, plans: Plans) -> Array:
    """For each plan, how many times too long its worst step is for the states."""
    return np.where(np.isfinite(plans.cost), _too_long(shooting, plans).max(axis=1), np.inf)


def _too_long(shooting: Shooting, plans: Plans) -> Array:
    size = np.abs(shooting.game.frame.wrap(plans.z)).max(axis=2)
    allowed = _STATE_ERROR * (size[:, :-1] + 0.03 * size.max(axis=1, keepdims=True))
    return np.cbrt(np.nan_to_num(shooting.step_errors(plans) / allowed, nan=np.inf))


def remeshed(shooting: Shooting, plans: Plans) -> Plans:
    """The same plans on better steps. One that does not survive the change is left as it was."""
    m, cost = shooting.game.m, np.abs(plans.cost)[:, None] + 1e-300
    jumps = np.gradient(plans.inputs[..., :m], axis=1)
    held = plans.steps * (jumps**2 @ shooting.price.diagonal()[:m]) / 24 / cost
    need = np.maximum(_too_long(shooting, plans), np.cbrt(np.nan_to_num(held) / _HOLD_ERROR))
    least = 0.4 * np.minimum(1, plans.steps / plans.steps.mean(axis=1, keepdims=True))
    need = np.pad(np.clip(need, least, 6), [(0, 0), (1, 1)], "edge")
    need = np.maximum(need[:, 1:-1], (need[:, :-2] + need[:, 2:]) / 2)
    rows, plans = np.arange(len(plans)), plans[np.arange(len(plans))]
    far = np.abs(shooting.game.frame.wrap(plans.z[:, -1])).max(axis=1) > 1
    for longer in _LONGER:
        old = plans[rows]
        new = shooting.follow(_spaced(old, need[rows], longer, far[rows]), old.z[:, 0])
        # A longer horizon may show a cost that z'Pz hid.
        sound = new.cost < _SURPRISE * cost[rows, 0]
        sound &= roughness(shooting, new) < np.maximum(ROUGH, need[rows].max(axis=1))
        plans[rows[sound]], rows = new[sound], rows[~sound]
        if not len(rows):
            break
    return plans


def _spaced(plans: Plans, need: Array, longer: float, far: Array) -> Plans:
    """A guess with ``need`` new steps for each old one, as far as their number allows."""
    steps, count = plans.steps, plans.steps.shape[1]
    # One more step stands for a longer horizon.
    extra = longer * steps.sum(axis=1, keepdims=True)
    more = extra * np.maximum(need[:, -1:] / steps[:, -1:], 0.7 / steps.max(axis=1, keepdims=True))
    needed = np.hstack([0 * extra, need, more]).cumsum(axis=1)
    times = np.hstack([0 * extra, steps, extra]).cumsum(axis=1)
    left = np.maximum.accumulate(np.abs(plans.to_go)[:, ::-1], axis=1)
    left /= left[:, -1:]
    last = np.clip((left > _TAIL).sum(axis=1), count // 4, count)
    last[(left[:, 0] > 3 * _TAIL) | far] = count + 1
    reach = np.minimum(needed[np.arange(len(plans)), last], _SLACK * count)
    marks = reach[:, None] * np.linspace(0, 1, count + 1)
    edges = np.array([np.interp(*row) for row in zip(marks, needed, times, strict=True)])
    middles, old_middles = ((t[:, 1:] + t[:, :-1]) / 2 for t in (edges, times))
    z, inputs = _at(edges, times[:, :-1], plans.z), _at(middles, old_middles[:, :-1], plans.inputs)
    # To track rest is to use the linear design, which is what z'Pz has stood for.
    beyond = edges > times[:, -2:-1]
    z[beyond], inputs[beyond[:, :-1]] = 0, 0
    return Plans(np.diff(edges), z, inputs, plans.to_go)


def _at(times: Array, known: Array, values: Array) -> Array:
    """Interpolate each row's values."""
    index = np.arange(known.shape[1])
    places = np.array([np.interp(t, k, index) for t, k in zip(times, known, strict=True)])
    low, rows = np.clip(np.nan_to_num(places).astype(int), 0, len(index) - 2), np.c_[: len(times)]
    return values[rows, low] + (places - low)[..., None] * np.diff(values, axis=1)[rows, low]
