"""`prove`, `check` and `Proof`: the public front of the proofs."""

import json
import math
import os
from collections.abc import Sequence
from itertools import accumulate
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpi.errors import InputError, at
from kpi.numerics.arrays import Array
from kpi.numerics.cores import steady_round_off
from kpi.problem.names import as_rows
from kpi.proof.checker import file
from kpi.proof.checker.certificate import Certificate
from kpi.proof.checker.levels import RejectedError
from kpi.proof.checker.system import System, obstacle
from kpi.proof.text import describe
from kpi.solution import file as solution_file
from kpi.solution.answer import Answer
from kpi.solution.solution import Solution, answer_of
from kpi.solvers import progress


class Proof:
    """What `kpi.prove` returns. Print it to read what it covers."""

    def __init__(
        self,
        certificate: Certificate,
        starts: Array,
        counterexample: Array | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._certificate, self._starts, storage = certificate, starts, certificate.storage
        self.counterexample, self.notes = counterexample, list(notes)
        with np.errstate(all="ignore"):
            self.share, self.gain_share = certificate.share, certificate.gain_share
            self.gamma = None if storage is None else storage.function.gamma
            self.energy = None if storage is None else file.claimed_energy(storage)

    def covers(self, x: ArrayLike) -> Any:
        """Whether x is proved to settle: a bool for one state, (rows,) for rows."""
        rows = as_rows(x, self._certificate.system.answer.problem.states, "x")
        with np.errstate(all="ignore"):
            covered = self._certificate.covers(rows)
        return covered if np.ndim(x) == 2 else bool(covered[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for `kpi.check`. It holds the solution."""
        starts = self._starts[self.covers(self._starts)]
        file.write(Path(path), self._certificate, starts.tolist())

    def draw(self, path: str | os.PathLike[str]) -> None:
        """Write a picture of the proved set, over the region and the starts that settle."""
        from kpi.proof.figure import save_figure

        with np.errstate(all="ignore"):
            save_figure(self._certificate, self._starts, Path(path))

    def __str__(self) -> str:
        with np.errstate(all="ignore"):
            return describe(self._certificate, self._starts, self.counterexample, self.notes)

    def __repr__(self) -> str:
        gain = "" if self.gamma is None else f", gamma {self.gamma:g}"
        return f"<Proof: {math.floor(self.share * 1e4) / 100:g}% of the region{gain}>"


def prove(solution: Solution, starts: ArrayLike | None = None, *, effort: float = 1.0) -> Proof:
    """Prove as much as a bounded search can. ``effort`` multiplies that bound."""
    from kpi.proof.search.prover import search

    answer = answer_of(solution)
    if isinstance(effort, bool) or not isinstance(effort, Real) or not 0 < float(effort) <= 1e4:
        raise InputError(f"effort: must be a number above 0 and at most 10,000, not {effort!r}.")
    if reason := obstacle(answer):
        raise InputError(reason)
    named = np.empty((0, len(answer.problem.states)))
    if starts is not None and not (isinstance(starts, list | tuple) and not starts):
        named = as_rows(starts, answer.problem.states, "starts")
    if len(named) > file.MOST_STARTS or not np.isfinite(named).all():
        raise InputError(f"starts: give at most {file.MOST_STARTS:,} states, each of them finite.")
    # The proof is of the controller as the checker will read it.
    stored = json.loads(solution_file.as_text(answer.problem, answer.basis, answer.result))
    with np.errstate(all="ignore"), steady_round_off(), progress.shown("proof"):
        system = System(Answer(*solution_file.from_content(stored)))
        found = search(system, system.frame.to_scaled(named), float(effort))
    lost = None if found.counterexample is None else system.frame.to_user(found.counterexample)
    return Proof(found.certificate, named, lost, found.notes)


def checked(path: str | os.PathLike[str]) -> Proof | str:
    """The proof in a file if it holds, and otherwise the reason why it does not."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a proof's file, not {type(path).__name__}.")
    try:
        with at(path), np.errstate(all="ignore"), steady_round_off(), progress.shown("check"):
            certificate, starts = file.read(Path(path))
            for count in accumulate(certificate.check()):
                progress.report(f"{count:,} boxes have passed")
    except RejectedError as reason:
        return str(reason)
    return Proof(certificate, np.reshape(starts, (-1, certificate.system.n)))


def check(path: str | os.PathLike[str]) -> bool:
    """Whether a saved proof shows all that it claims. A malformed file is an InputError."""
    return isinstance(checked(path), Proof)
