"""A doubt about a learned model grows from a note, to a finding, to an error."""

from dataclasses import dataclass, field

from kpi.errors import InputError

# The RMS share of a rate that a better model would explain, past which it is each of the three.
MISSED = 0.02, 0.1, 0.4


@dataclass
class Doubts:
    notes: list[str]
    findings: list[dict[str, str]] = field(default_factory=list)

    def weigh(self, check: str, size: float, levels: tuple[float, ...], text: str) -> None:
        if size > levels[2]:
            raise InputError(f"data: {text[0].lower()}{text[1:]}")
        if size > levels[1]:
            self.findings.append({"check": check, "text": text})
        if size > levels[0]:
            self.notes.append(text)
