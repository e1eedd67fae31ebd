"""Where the grid's nodes lie, and which inputs are tried at them. Nothing here depends on gamma."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from kpi.bases.grid import LEAST_NODES
from kpi.numerics.arrays import Array, rms
from kpi.numerics.game import Game
from kpi.numerics.loop import Loop, Pace, linear_loop
from kpi.numerics.points import spread_with_corners
from kpi.numerics.riccati import linear_design
from kpi.problem import caps
from kpi.problem.model import Model

_USUAL_NODES = 201, 110, 30, 22  # along each state, for one to four states
_TRANSITIONS = 1e6, 1e6, 1e6, 3e6  # nodes times levels
_MOST_LEVELS = 15  # of one input
_MOST_INPUTS = 4
_GRADING = 3  # on a grid this many times the region, cells begin to widen at the region's edge
_FARTHEST = 40  # times the region


def grid_obstacle(problem: Model) -> str | None:
    """Why this problem can have no grid, if it cannot."""
    inputs = len(problem.controls) + len(problem.disturbances) * (problem.gamma < math.inf)
    if len(problem.states) > len(_USUAL_NODES):
        return f"it has more than {len(_USUAL_NODES)} states"
    return f"it has more than {_MOST_INPUTS} inputs" if inputs > _MOST_INPUTS else None


def grid_first(problem: Model) -> bool:
    """Whether the grid is tried before a fit along trajectories."""
    few = problem.game.n <= 2 and not problem.game.foreign  # a grid makes millions of calls
    return few and not (problem.game.linear_quadratic or grid_obstacle(problem))


def usual_nodes(n: int) -> int:
    return _USUAL_NODES[n - 1]


@dataclass(frozen=True)
class Layout:
    """In scaled states."""

    axes: list[Array]  # the nodes along each state, one of which is zero
    periods: Array
    controls: Array  # the levels, a row each
    disturbances: Array
    step: float  # the longest time for which they are held
    weight: Array  # P of the linear design with no adversary

    @cached_property
    def nodes(self) -> Array:
        return nodes_of(self.axes)

    @property
    def box(self) -> Array:
        return np.array([axis[[0, -1]] for axis in self.axes])

    def inside(self, box: Array) -> Array:
        return np.all((box[:, 0] <= self.nodes) & (self.nodes <= box[:, 1]), axis=1)


def nodes_of(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def lay_out(game: Game, count: int, box: Array | None = None) -> Layout:
    """With no ``box``, it reaches twice as far as the paths that the linear design settles."""
    design = linear_design(game, adversary=False)
    loop = linear_loop(game, design)
    starts = spread_with_corners(game.frame.box, 200, np.random.default_rng(0))
    pace = loop.pace(starts)
    if box is None:
        # The more states, the dearer is room that no good path needs.
        box = (1 + 2 / max(game.n, 2)) * extent(loop, starts, pace, share=1 - 0.05 * (game.n > 2))
    axes = place_nodes(game, box, count, design.P)
    # Long enough to cross several cells, which hats need, and short beside the plant's motion.
    closed, own = np.linalg.eigvals(loop.jacobian), np.linalg.eigvals(game.linearisation.A)
    rate = min(np.exp(np.log(np.maximum(np.abs(closed), pace.slow)).mean()), 3 * pace.slow)
    step = 2 / (np.sqrt(count) * max(rate, own.real.max()))
    largest = _largest_inputs(game, design.K[: game.m], starts, box, step)
    each = int(
        np.clip((_TRANSITIONS[game.n - 1] / count**game.n) ** (1 / len(largest)), 3, _MOST_LEVELS)
    )
    low, high = np.r_[game.low, [-np.inf] * game.p], np.r_[game.high, [np.inf] * game.p]
    levels = [_levels(*ends, (each - 1) // 2) for ends in zip(low, high, largest, strict=True)]
    controls, disturbances = (
        np.array([*product(*part)]) for part in (levels[: game.m], levels[game.m :])
    )
    return Layout(axes, game.frame.periods, controls, disturbances, step, design.P)


def _largest_inputs(game: Game, K: Array, starts: Array, box: Array, step: float) -> Array:
    """For a control, what the linear design asks on the grid, or what turns the drift round.

    A disturbance has half of the controls' effect, so that levels alone never let it win.
    """
    size, m = np.abs(box).max(axis=1), game.m
    z = starts / np.abs(game.frame.box).max(axis=1) * size
    rest = np.zeros((len(starts), m + game.p))
    gain = np.nan_to_num(game.gain(starts, rest)).reshape(len(z), -1, game.n) / size
    drift = np.nan_to_num(game.velocity(starts, rest)) / size
    effect = np.array([rms(field) * np.sqrt(game.n) or np.inf for field in gain.swapaxes(0, 1)])
    turning = np.abs(np.einsum("rji,ri->rj", gain, drift)).max(axis=0) / effect**2
    asked = np.minimum(np.abs(z @ K.T).max(axis=0), 0.4 / (step * effect[:m]))
    controls = np.maximum(asked, (2 + 2 * bool(game.p)) * turning[:m])
    allowed = np.minimum(controls, np.maximum(-game.low, game.high))
    strongest = np.max(allowed * np.where(effect[:m] < np.inf, effect[:m], 0)) or 0.4 / step
    return np.r_[controls, strongest / (2 * effect[m:])]


def extent(
    loop: Loop, starts: Array, pace: Pace, fence: float | Array = _FARTHEST, share: float = 1
) -> Array:
    """The box around the region, and around this share of the paths that come near rest."""
    rollout = loop.rollout(
        starts, pace, 1e-3, max_rounds=400, radius=0.15, fence=fence, record=True
    )
    paths, (low, high) = rollout.paths, loop.game.frame.box.T
    if rollout.settled.any():
        z = paths.values[:, : len(low)]
        firsts = np.searchsorted(paths.start, np.arange(len(starts)))
        lows, highs = (end.reduceat(z, firsts)[rollout.settled] for end in (np.minimum, np.maximum))
        low = np.minimum(low, np.quantile(lows, 1 - share, axis=0))
        high = np.maximum(high, np.quantile(highs, share, axis=0))
    return np.column_stack([np.minimum(low, -0.1 * high), np.maximum(high, -0.1 * low)])


def place_nodes(game: Game, box: Array, count: int, weight: Array) -> list[Array]:
    """``count`` nodes a state in the mean, and more along those in which V varies most."""
    periods = game.frame.periods
    widths = np.where(periods > 0, periods, np.ptp(box, axis=1))
    need = (np.abs(np.diag(weight)) * widths**2) ** 0.4
    need = np.maximum(need / (need.max() or 1), 1 / game.n)
    counts = np.clip(count * need / np.exp(np.log(need).mean()), LEAST_NODES, caps.GRID_SIDE)
    return [_axis(*parts) for parts in zip(box, counts.astype(int), periods, strict=True)]


def _axis(ends: Array, count: int, period: float) -> Array:
    """Never its own mirror image: on a tie between two strategies, the law must pick one."""
    if period:
        turn = (np.arange(count) - count // 2) / count
        return period * (turn + np.sin(np.pi * turn) ** 2 / (4 * count))
    unit = np.sqrt(np.abs(ends).max() / _GRADING)
    low, high = np.arcsinh(ends / unit)
    pitch = (high - low) / (count - 2)
    first = np.floor(low / pitch)
    return unit * np.sinh(pitch * np.arange(first, first + count))


def _levels(low: float, high: float, largest: float, each_side: int) -> Array:
    """Zero first, which wins a tie. They crowd towards it, since the cost is quadratic."""
    ends = [
        limit if abs(limit) < 4 * largest else np.sign(limit) * largest for limit in (low, high)
    ]
    shares = np.arange(1, each_side + 1) / each_side
    levels = [end * shares ** (2 if abs(end) == largest else 1.3) for end in ends if end]
    return np.concatenate([[0.0], *levels])
