"""The `cost` stage: fit the state cost on the basis."""

from dataclasses import dataclass
from typing import Any

from kpi.numerics.arrays import Array
from kpi.problem.model import Model
from kpi.solvers.grid.chain import running_costs
from kpi.stages.lift import Lifted
from kpi.stages.sample import Samples


@dataclass(frozen=True)
class Cost:
    values: Array  # q at the samples
    projection: Array  # its fit, in the orthonormal coordinates of the lifted samples


def fit_cost(problem: Model, samples: Samples, lifted: Lifted | None) -> Any:
    """A `Cost`, or for a grid the running cost at each level of control and each node."""
    if samples.layout is not None:
        return running_costs(problem.game, samples.layout)
    if lifted is None:
        return None
    values = problem.state_cost.values(samples.states)
    return Cost(values, lifted.orthonormal.T @ values)
