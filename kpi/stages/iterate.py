"""The `iterate` stage: policy iteration, by the solver that was asked for or by those that suit."""

from collections.abc import Callable

import numpy as np

from kpi.errors import SolveError
from kpi.numerics.cores import steady_round_off
from kpi.problem.model import Model
from kpi.rig.design import check_rig
from kpi.solution.answer import Answer
from kpi.solvers import progress
from kpi.solvers.choice import find
from kpi.solvers.search import Search
from kpi.solvers.settings import Method, refuse_unsuited
from kpi.stages.cost import Cost
from kpi.stages.fitted import Fitted
from kpi.stages.generator import Generator
from kpi.stages.lift import Lifted
from kpi.stages.sample import Samples


def iterate(
    problem: Model,
    method: Method,
    samples: Samples,
    lifted: Lifted,
    generator: Generator,
    cost: Cost,
) -> Answer:
    if isinstance(generator, Generator) and generator.learned is not None:
        problem = problem.with_learned(generator.learned)
        refuse_unsuited(problem, method.settings.solver)
    return iterate_on_demand(problem, method, lambda: Fitted(samples, lifted, generator, cost))


def iterate_on_demand(problem: Model, method: Method, staged: Callable[[], Fitted]) -> Answer:
    """The earlier stages are run only if a solver asks for them. The plant must be known."""
    try:
        check_rig(problem)
        with np.errstate(all="ignore"), steady_round_off(), progress.shown():
            search = Search(problem, method, staged)
            best = find(search)
    except SolveError as error:
        doubts = [finding["text"] for finding in (problem.learned or {}).get("findings", [])]
        if not doubts:
            raise
        reason = " ".join([error.reason, "The learned model is in doubt too.", *doubts])
        raise SolveError(error.status, reason) from None
    used = method.settings.model_dump() | best.settings
    history = best.steps, best.changes, best.residuals
    return Answer.from_steps(problem, best.basis, *history, used, best.notes, search.attempts)
