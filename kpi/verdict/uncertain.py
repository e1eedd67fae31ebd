"""The verdict over the ranges of `uncertainty`: one controller, on plants from all over them."""

import numpy as np

from kpi.errors import InputError
from kpi.numerics.arrays import Array
from kpi.numerics.points import corners, spread
from kpi.problem.model import Model
from kpi.problem.names import point_text
from kpi.solution.answer import Answer
from kpi.verdict.bench import Bench
from kpi.verdict.outcome import Failure, Outcome

_CORNERS, _INSIDE = 32, 10  # plants
_FIRST, _SPREAD = 16, 48  # starts: the first, which are corners, and others evenly
_HALVINGS = 6  # of the way to a plant that fails, to find how far the verdict holds
_SECONDS = 0.5  # of work for each plant


def judge_ranges(answer: Answer, starts: Array, rng: np.random.Generator) -> Outcome:
    """From starts that settle on the model itself."""
    problem, count = answer.problem, len(starts)
    names, box = [*problem.rig.uncertainty], np.array([*problem.rig.uncertainty.values()])
    chosen = np.r_[np.arange(min(_FIRST, count)), np.linspace(0, count - 1, _SPREAD, dtype=int)]
    bench = Bench(answer, starts[np.unique(chosen)])
    points = np.vstack([corners(box, _CORNERS, rng), spread(box, _INSIDE, rng)])

    def failures(values: Array) -> list[Failure]:
        return _failures(bench, dict(zip(names, values.tolist(), strict=True)))

    found = [*map(failures, points)]
    failing = [index for index, each in enumerate(found) if each]
    outcome = Outcome(metrics={"robust_share": 1 - len(failing) / len(points)})
    if not failing:
        return outcome
    nominal, first = np.array([problem.scope[name] for name in names], dtype=float), failing[0]
    good, bad = nominal, points[first]
    for _ in range(_HALVINGS):
        middle = (good + bad) / 2
        good, bad = (good, middle) if failures(middle) else (middle, bad)
    others = "; ".join(point_text(names, points[index]) for index in failing[1:4])
    also = f", also {others}" * bool(others)
    text = (
        f"With {point_text(names, points[first])}, {found[first][0].text}. On the way there the "
        f"checks hold as far as {point_text(names, np.array([float(f'{x:.3g}') for x in good]))}. "
        f"{len(failing)} of the {len(points)} plants tried fail{also}. "
        "Narrow the ranges, design for other values within them, or change the weights."
    )
    states = np.vstack([failure.states for index in failing for failure in found[index]])
    outcome.fail("uncertainty", text, states)
    return outcome


def _failures(bench: Bench, values: dict[str, float]) -> list[Failure]:
    problem, rest = bench.answer.problem, 0 * bench.starts[:1]
    try:
        plant, misfit = _varied(problem, values)
    except InputError as error:
        return [Failure("stable", f"the plant cannot be held at {{}}: {_clause(error)}", rest)]
    found = bench.settle(plant, seconds=_SECONDS).failures
    moved = not np.allclose(plant.game.trim, problem.game.trim, rtol=1e-6)
    if problem.game.p and not found:
        if misfit is None:
            return bench.gain(plant).failures
        why = "the cost runs on for ever with no disturbance" if moved else _clause(misfit)
        found = [Failure("gain", f"no gain holds around {{}}: {why}", rest)]
    if found and moved:
        needed = point_text(problem.controls, plant.game.trim)
        why = f". Rest then takes {needed}, and a controller with no integral action misses it"
        found[0] = found[0]._replace(text=found[0].text + why)
    return found


def _varied(problem: Model, values: dict[str, float]) -> tuple[Model, InputError | None]:
    """The same problem on the same region with other values, and why its cost does not fit it.

    A written cost is zero at one rest point, which may have moved. Any cost will do to settle.
    """
    keys = problem.definition()
    keys |= {"parameters": keys["parameters"] | values, "uncertainty": None}
    keys |= {"region": problem.region} if problem.boxed else {}
    try:
        return Model(keys, problem.source, problem.function, problem.learned), None
    except InputError as error:
        keys["cost"] = {"state": 0 if problem.frame.angles else 1, "control": 1}
        return Model(keys, problem.source, problem.function, problem.learned), error


def _clause(error: InputError) -> str:
    return str(error).rstrip(".")
