"""The `sample` stage: draw states from the region, and read the logs if there are any."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.points import Stream, spread
from kpi.problem.model import Model
from kpi.solvers.grid.layout import Layout, lay_out

if TYPE_CHECKING:
    from kpi.logs.reading import Logs


@dataclass(frozen=True)
class Samples:
    states: Array  # (rows, n), in the user's units
    logs: "Logs | None" = None
    layout: Layout | None = None  # of a grid, whose nodes the states then are


def sample(problem: Model, count: int, seed: int, basis: Any = None) -> Samples:
    """For a grid the states are its nodes, which depend on the plant and the cost too."""
    if isinstance(basis, dict) and "grid" in basis:
        with np.errstate(all="ignore"):
            layout = lay_out(problem.game, basis["grid"])
        return Samples(problem.frame.to_user(layout.nodes), layout=layout)
    states = draw(problem, count, seed)
    if problem.keys.data is None or problem.learned is not None:
        return Samples(states)
    from kpi.logs.reading import read_logs

    return Samples(states, read_logs(problem))


def draw(problem: Model, count: int, seed: int) -> Array:
    return spread(problem.frame.region, count, np.random.default_rng([seed, Stream.FIT]))
