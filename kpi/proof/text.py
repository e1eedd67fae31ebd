"""What a proof covers, in words. Bounds are rounded to the safe side, and states not at all."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from kpi.numerics.arrays import Array
from kpi.problem.model import Model
from kpi.proof.checker.certificate import SHARE_POINTS, Certificate
from kpi.proof.checker.file import claimed_energy
from kpi.solution.text import wrap

_SHOWN = 10  # states, or named starts


def percent(share: float) -> str:
    return f"{math.floor(share * 1e4 + 1e-9) / 100:g}%"


def point_text(names: Sequence[str], point: Array) -> str:
    """In full, since the start beside it may be lost. Of many states it gives the first."""
    parts = [f"{name} = {_exact(x)}" for name, x in zip(names, point, strict=True)]
    return ", ".join(parts if len(parts) <= 2 * _SHOWN else [*parts[:4], "...", parts[-1]])


def _exact(number: float) -> str:
    return repr(float(number) + 0.0).removesuffix(".0")


def _below(number: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(number)) - 3)
    return f"{math.floor(number / unit) * unit:.4g}"


def _above(number: float) -> str:
    return f"{10.0 ** math.ceil(math.log10(number)):.0e}"


def describe(
    certificate: Certificate, starts: Array, counterexample: Array | None, notes: Sequence[str]
) -> str:
    problem = certificate.system.answer.problem
    claims = [*_claims(certificate)]
    lines = [_region(problem), *claims] if claims else ["Nothing is proved."]
    covered = certificate.covers(starts)
    if len(starts) > _SHOWN:
        lines.append(f"Of the {len(starts)} named starts, {covered.sum()} are proved to settle.")
    else:
        lines += [
            f"The start {point_text(problem.states, x)} is {'not ' * (not held)}proved to settle."
            for x, held in zip(starts, covered, strict=True)
        ]
    if counterexample is not None:
        lines.append(
            f"Counterexample: from {point_text(problem.states, counterexample)} the plant does "
            "not settle, in a simulation ten times as long as the verdict's."
        )
    lines += [f"Note: {note}" for note in notes]
    if claims:
        model = "the equations as written"
        if problem.learned is not None:
            model = "the model learned from the logs, and not about the plant that made them"
        model += ", with each angle wrapped" * bool(problem.frame.angles)
        lines.append(
            f"This is about {model}, under feedback that sees every state exactly and acts at "
            "once. Nothing is claimed of a start that is not covered."
        )
    return "\n".join(map(wrap, lines))


def _region(problem: Model) -> str:
    pairs = [f"{name} in [{_exact(a)}, {_exact(b)}]" for name, (a, b) in problem.region.items()]
    more = f" and {len(pairs) - _SHOWN} more" * (len(pairs) > _SHOWN)
    return f"The region: {', '.join(pairs[:_SHOWN])}{more}."


def _claims(certificate: Certificate) -> Iterator[str]:
    settling, storage = certificate.settling, certificate.storage
    if settling is not None:
        limits = ", keeps the state limits," * bool(np.isfinite(certificate.system.limits).any())
        held = f"{percent(certificate.share)} of the region" if certificate.share else ""
        yield (
            f"Proved to settle: {held or 'a set around the equilibrium, too small to measure'}"
            + f", measured at {SHARE_POINTS:,} random points." * bool(held)
            + "." * (not held)
        )
        yield (
            f"With no disturbance, every covered start goes to the equilibrium{limits} and stays "
            f"there, to within {_above(settling.centre.radius)} of the region's size. Rounding "
            "hides what happens nearer than that."
        )
    if storage is not None:
        yield (
            f"Proved gain: at most {storage.function.gamma!r} from rest, for disturbances of "
            f"energy up to {_below(claimed_energy(storage))}. The inequality behind it holds on "
            f"{percent(certificate.gain_share or 0)} of the region. Rounding may add "
            f"{_above(storage.centre.top)} to the cost, and {_above(storage.centre.leak)} more in "
            "each unit of time."
        )
        if storage.function.gamma > (asked := certificate.system.answer.problem.gamma):
            yield f"The problem's own gamma, {asked:g}, is NOT proved."
