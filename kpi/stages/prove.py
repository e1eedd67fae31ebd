"""The optional stage that proves a run's controller, as files and figures for its folder."""

from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from kpi.proof import proof as proofs
from kpi.proof.checker.system import obstacle
from kpi.proof.text import point_text
from kpi.solution.answer import Answer
from kpi.solution.solution import Solution


@dataclass(frozen=True)
class Proved:
    words: str
    share: float | None = None
    gamma: float | None = None
    files: dict[str, bytes] = field(default_factory=dict)
    findings: list[dict[str, Any]] = field(default_factory=list)  # as in metrics.json


def prove(answer: Answer) -> Proved:
    """A loop that cannot be proved is a result, so that one such run does not end a sweep."""
    if reason := obstacle(answer):
        return Proved(f"Nothing is proved: {reason}")
    proof, states, findings = proofs.prove(Solution(answer)), answer.problem.states, []
    if proof.counterexample is not None:
        start = point_text(states, proof.counterexample)
        text = f"The proof found a start that does not settle: {start}."
        state = dict(zip(states, proof.counterexample.tolist(), strict=True))
        findings.append({"check": "proof", "state": state, "text": text})
    with TemporaryDirectory() as folder:
        proof.save(Path(folder, "proof.json"))
        proof.draw(Path(folder, "proof.png"))
        files = {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}
    return Proved(" ".join(str(proof).split()), proof.share, proof.gamma, files, findings)
