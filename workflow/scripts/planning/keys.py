"""What each stage reads. Its cache key is a hash of this, its code and its inputs' keys.

Everything is taken from the checked problem, in which parameters and gamma are substituted, so
two ways of writing the same thing give the same key.
"""

import math
from functools import cache
from pathlib import Path
from typing import Any

import sympy

from kpi.numerics.structure import digest
from kpi.problem.language.expressions import parse
from kpi.problem.model import Model
from kpi.rig.keys import RIG_KEYS
from workflow.scripts.planning.config import Run
from workflow.scripts.planning.plan import file_digest

# Each stage and its inputs, in the order in which its function in running/stages.py takes them.
STAGES = {
    "sample": (),
    "lift": ("sample",),
    "generator": ("sample", "lift"),
    "cost": ("sample", "lift"),
    "iterate": ("sample", "lift", "generator", "cost"),
    "evaluate": ("iterate",),
    "figures": ("evaluate",),
    "prove": ("iterate",),
}
PUBLISHED = ("evaluate", "figures", "prove")  # the inputs of `publish`
# The problem keys that `reads` accounts for. Any other reruns every stage.
_PLACED = {"states", "controls", "disturbances", "parameters", "dynamics", "data", "cost", "gamma"}
_PLACED |= {"region", "equilibrium", "limits", "exact_value", "definitions", *RIG_KEYS}
_LEARNING = {"hold", "drift_terms", "gain_terms"}  # of the keys under `data`; the rest are a recipe

_log_digest = cache(file_digest)
_srepr = cache(sympy.srepr)


def reads(run: Run) -> dict[str, Any]:
    """For each stage that this run goes through, in order, all that it reads."""
    problem, method = run.problem, run.method
    frame = problem.frame
    unplaced = {
        key: value for key, value in problem.brief_definition().items() if key not in _PLACED
    }
    settings = method.settings.model_dump()
    settings["initial_control"] = _meaning(problem, settings["initial_control"])
    terms = [  # what the controls cost, and what they must keep to
        problem.control_weight.tolist(),
        None if problem.separable else digest(problem.running_cost),
        problem.limits.tolist(),
        problem.state_limits.tolist(),
    ]
    stages = {
        "sample": [
            frame.region.tolist(),
            problem.boxed,
            method.samples,
            settings["seed"],
            logs(problem),
            unplaced,
        ],
        # A listed basis counts as written too, because its texts name the coefficients.
        "lift": [frame.rest.tolist(), method.basis, _meaning(problem, method.basis)],
        "generator": [
            digest(problem.solved_plant.rate),
            [len(problem.controls), len(problem.disturbances)],
            _trim(problem),
            _learning(problem),
        ],
        "cost": problem.state_cost.form,
        "iterate": [
            problem.gamma,
            terms,
            problem.notes,
            _names(problem),
            repr(problem.rig.form),
            settings,
        ],
        "evaluate": [_srepr(problem.exact_value), run.evaluation],
        **({"figures": run.name} if run.config.figures else {}),
        # A proof holds its solution, so it reads the problem as it was written.
        **(
            {"prove": [problem.brief_definition(), method.settings.initial_control]}
            if run.prove
            else {}
        ),
    }
    if isinstance(method.basis, dict) and "grid" in method.basis:
        # A grid is laid out for the plant and its cost, but for every seed and gamma alike.
        weights = terms, problem.gamma < math.inf
        shared = [stages[stage] for stage in ("lift", "generator", "cost")]
        stages["sample"] = [frame.region.tolist(), unplaced, shared, weights]
    return stages


def log_digests(problem: Model) -> dict[Path, str | None]:
    if problem.keys.data is None:
        return {}
    from kpi.logs.files import log_files

    return {path: _log_digest(path) for path in log_files(problem)}


def logs(problem: Model) -> Any:
    if problem.keys.data is None:
        return None
    from kpi.logs.recipe import recipe_of

    files = [(path.name, content) for path, content in log_digests(problem).items()]
    return [files, _names(problem), repr(recipe_of(problem))]


def _trim(problem: Model) -> Any:
    """Or what decides it, if it is yet to be learned. Limits choose among several controls."""
    if problem.known_game is not None:
        return problem.game.trim.tolist()
    return [problem.given_trim.tolist(), problem.limits.tolist() * (len(problem.controls) > 1)]


def _learning(problem: Model) -> Any:
    if problem.keys.data is None:
        return None
    keys = problem.keys.data.model_dump(include=_LEARNING)
    # The learned equations are text, which may quote the terms and the parameters in them.
    meanings = {key: _meaning(problem, value) for key, value in keys.items()}
    # The logs fill in the keys of the rig that the problem leaves out.
    return [keys, meanings, [key for key in RIG_KEYS if getattr(problem.keys, key) is not None]]


def _names(problem: Model) -> Any:
    return [problem.states, problem.controls, problem.disturbances, [*problem.vectors]]


def _meaning(problem: Model, setting: Any) -> Any:
    if not isinstance(setting, list):
        return setting
    return [_srepr(parse(text, problem.scope)) for text in setting]
