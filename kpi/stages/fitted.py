"""The first four stages in a row, for a solver that needs them on samples or a basis of its own."""

from dataclasses import dataclass
from typing import Any

from kpi.problem.model import Model
from kpi.stages.cost import fit_cost
from kpi.stages.generator import fit_generator
from kpi.stages.lift import lift
from kpi.stages.sample import Samples


@dataclass(frozen=True)
class Fitted:
    samples: Samples
    lifted: Any  # as each stage returns it, which for a grid is another form
    generator: Any
    cost: Any


def fit_on(problem: Model, basis: Any, samples: Samples) -> Fitted:
    lifted = lift(problem, basis, samples)
    generator = fit_generator(problem, samples, lifted)
    return Fitted(samples, lifted, generator, fit_cost(problem, samples, lifted))
