"""What a check that has a file of its own hands back to the verdict."""

from dataclasses import dataclass, field

from kpi.numerics.arrays import Array


@dataclass
class Outcome:
    # The check's name, a text with {} for the first failing state, and the scaled failing states.
    failures: list[tuple[str, str, Array]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    metrics: dict[str, float] = field(default_factory=dict)
