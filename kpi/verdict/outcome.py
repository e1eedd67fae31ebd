"""What a check hands back to the verdict."""

from dataclasses import dataclass, field
from typing import NamedTuple

from kpi.numerics.arrays import Array


class Failure(NamedTuple):
    check: str
    text: str  # with {} for the first of the states
    states: Array  # scaled


@dataclass
class Outcome:
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    metrics: dict[str, float] = field(default_factory=dict)

    def fail(self, check: str, text: str, states: Array) -> None:
        self.failures.append(Failure(check, text, states))

    def add(self, other: "Outcome") -> None:
        self.failures += other.failures
        self.notes += other.notes
        self.metrics |= other.metrics
