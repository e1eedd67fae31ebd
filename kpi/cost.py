"""The `cost` stage: fit the state cost on the basis."""

from dataclasses import dataclass

from kpi.arrays import Array
from kpi.lifting import Lifted
from kpi.problem import Problem
from kpi.sampling import Samples


@dataclass(frozen=True)
class Cost:
    values: Array  # q at the samples
    projection: Array  # its fit, in the orthonormal coordinates of the lifted samples


def fit_cost(problem: Problem, samples: Samples, lifted: Lifted) -> Cost:
    values = problem._state_cost.values(samples.states)
    return Cost(values, lifted.orthonormal.T @ values)
