"""What keeps some states from settling whatever the solver does, named in the user's terms."""

import numpy as np

from kpi.errors import SolveError, Status
from kpi.numerics.riccati import LinearDesign, linear_design, unseen_modes
from kpi.problem.dynamics.conserved import conserved_quantity
from kpi.problem.model import Model


def design_for(problem: Model, drifting: bool) -> LinearDesign:
    """`linear_design`, unless the plant conserves something."""
    try:
        design = linear_design(problem.game, drifting=drifting)
    except SolveError as error:
        if error.status == Status.NOT_STABILIZABLE and (cause := _conserved(problem)):
            raise SolveError(error.status, f"{error.reason.split('. ')[0]}. {cause}") from None
        raise
    if not design.exact and (cause := _conserved(problem)):
        raise SolveError(Status.NOT_STABILIZABLE, cause)
    return design


def _conserved(problem: Model) -> str | None:
    return conserved_quantity(problem.solved_plant, problem.frame, problem.limits, problem.states)


def unseen_states(problem: Model) -> str:
    """A sentence that names them, if there are any."""
    shares = np.linalg.norm(unseen_modes(problem.game), axis=1)
    names = [name for name, share in zip(problem.states, shares, strict=True) if share > 1e-6]
    if not names:
        return ""
    listed = ", ".join(names if len(names) <= 12 else [*names[:3], "...", names[-1]])
    what = listed if (shares[shares > 1e-6] > 1 - 1e-6).all() else f"a joint motion of {listed}"
    return (
        f"The cost does not see {what}, so the least cost does not bring that to rest. Give it a "
        "weight, or take it out of the problem."
    )
