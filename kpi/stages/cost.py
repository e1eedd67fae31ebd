"""The `cost` stage: fit the state cost on the basis."""

from dataclasses import dataclass

from kpi.numerics.arrays import Array
from kpi.problem.model import Model
from kpi.stages.lift import Lifted
from kpi.stages.sample import Samples


@dataclass(frozen=True)
class Cost:
    values: Array  # q at the samples
    projection: Array  # its fit, in the orthonormal coordinates of the lifted samples


def fit_cost(problem: Model, samples: Samples, lifted: Lifted) -> Cost:
    values = problem.state_cost.values(samples.states)
    return Cost(values, lifted.orthonormal.T @ values)
