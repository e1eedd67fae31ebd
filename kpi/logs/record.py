"""What a solution keeps of the learning: enough to rebuild, judge and draw it without the logs."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import Field, FiniteFloat, model_validator

from kpi.problem.schema import Keys

Series = Annotated[list[FiniteFloat], Field(fail_fast=True)]


class FindingKeys(Keys):
    check: str
    text: str


class StretchKeys(Keys):
    """Held-back rows, and the states that the model predicts from each restart."""

    time: Series
    restarts: list[Annotated[int, Field(ge=0)]]  # positions at which a prediction begins
    measured: dict[str, Series]
    predicted: dict[str, list[FiniteFloat | None]]  # None where it has run away

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        series: list[Sequence[Any]] = [*self.measured.values(), *self.predicted.values()]
        if self.measured.keys() != self.predicted.keys() or not series:
            raise ValueError("measured and predicted must hold the same states")
        if {*map(len, series)} != {len(self.time)}:
            raise ValueError("each state must have one value for each time")
        return self


class MisfitKeys(Keys):
    time: tuple[FiniteFloat, FiniteFloat]
    place: str  # in words


class TimelineKeys(Keys):
    """The model's miss all along the logs, as a share of the usual rate."""

    time: Series
    miss: Series
    misfits: list[MisfitKeys]  # the stretches that are far worse than the rest

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if len(self.time) != len(self.miss):
            raise ValueError("miss must have one value for each time")
        return self


class RigKeys(Keys):
    """What the logs show of the rig. Each is the default of the problem's key of that name."""

    sample_time: FiniteFloat | None = None
    delay: FiniteFloat | None = None
    outputs: list[str] | None = None
    noise: dict[str, FiniteFloat] | None = None


class LearnedKeys(Keys):
    dynamics: dict[str, str]  # added to the known part
    notes: list[str]
    findings: list[FindingKeys]  # what keeps any controller for this model from being verified
    rows: int
    trajectories: int
    window: FiniteFloat  # its duration
    candidates: int  # terms, over all equations
    kept: int
    held_back_fit: Annotated[dict[str, FiniteFloat], Field(min_length=1)]  # R^2 of each rate
    uncertainty: FiniteFloat  # how far the refits stray in the region, as relative RMS
    refits: Annotated[list[dict[str, str]], Field(min_length=1)]  # each like `dynamics`
    stretches: Annotated[list[StretchKeys], Field(min_length=1)]
    timeline: TimelineKeys | None = None
    step: FiniteFloat = 0  # from row to row
    rig: RigKeys = RigKeys()
    # The least and the most by which a control may be late, for all that the logs show.
    delays: tuple[FiniteFloat, FiniteFloat] | None = None
    lag: FiniteFloat = 0  # how much of that is the time constant of a lag


def describe(record: Mapping[str, Any]) -> list[str]:
    fits = ", ".join(f"{state}' {fit:.4f}" for state, fit in record["held_back_fit"].items())
    return [
        f"From {record['rows']:,} rows in {record['trajectories']:,} "
        f"trajector{'y' if record['trajectories'] == 1 else 'ies'}, in windows of "
        f"{record['window']:.3g}; {record['kept']} of {record['candidates']} terms kept.",
        f"R^2 on held-back data: {fits}. Refits to resampled data differ by "
        f"{100 * record['uncertainty']:.2g}% in the region.",
    ]
