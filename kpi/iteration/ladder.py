from dataclasses import replace

import numpy as np

from kpi.cost import Cost
from kpi.generator import Generator
from kpi.iteration.candidate import check_pointwise
from kpi.iteration.projection import Fitted, iterate_on_samples
from kpi.lifting import Lifted
from kpi.method import Method
from kpi.problem import Problem
from kpi.riccati import linear_design
from kpi.sampling import Samples, Stream, spread_with_corners
from kpi.solution import Solution
from kpi.start import check_admissible, initial_loop


def iterate(
    problem: Problem,
    method: Method,
    samples: Samples,
    lifted: Lifted,
    generator: Generator,
    cost: Cost,
) -> Solution:
    if generator.learned is not None:
        problem = problem._with_learned(generator.learned)
    settings, game = method.settings, problem._game
    design = linear_design(game)
    z = spread_with_corners(game.frame.box, 200, np.random.default_rng([settings.seed, Stream.JUDGE]))
    start = initial_loop(problem, settings.initial_control, design)
    given = settings.initial_control is not None
    check_admissible(problem, start, z, given)
    scheme = settings.scheme or ("nested" if given or settings.generator != "exact" else "simultaneous")
    best = iterate_on_samples(problem, method, Fitted(samples, lifted, generator, cost), replace(start, adversary=not given), scheme)
    check_pointwise(problem, best, z)
    used = settings.model_dump() | best.settings
    return Solution._from_steps(problem, best.basis, best.steps, best.changes, best.residuals, used, best.notes, [])
