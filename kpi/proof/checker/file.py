"""`proof.json`: its layout, and reading it without trusting it."""

import hashlib
import json
import math
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from kpi.errors import InputError, at
from kpi.problem import caps
from kpi.problem.files.array_files import is_file
from kpi.problem.schema import Keys, ProblemKeys
from kpi.proof.checker.bounds import Polynomial
from kpi.proof.checker.certificate import SHARE_POINTS, Certificate
from kpi.proof.checker.levels import Funnel, LevelSet, Lyapunov, RejectedError, require
from kpi.proof.checker.splines import Surface
from kpi.proof.checker.system import System
from kpi.solution import file
from kpi.solution.answer import Answer
from kpi.solution.files import write_text

FORMAT = 1
MOST_BOXES = 4_000_000  # in a tree
MOST_TUBES = 100_000
MOST_STARTS = 1000
MOST_SHELLS = 50
MOST_STATES = 6  # for a tree, or for a W that is not quadratic
_BYTES = 100_000_000
MOST_TERMS = 2000  # of W, or of a Taylor model above order 2
_BERNSTEIN = 20_000

_Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e60, le=1e60)]
_Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=1e-60, le=1e60)]
_Numbers = Annotated[list[_Number], Field(max_length=1_000_000, fail_fast=True)]
_Rows = Annotated[list[_Numbers], Field(fail_fast=True)]
_Tree = Annotated[str, Field(max_length=MOST_BOXES, pattern=r"^[0-9.]*$")]


class _Set(Keys):
    frame: _Rows
    degree: Annotated[int, Field(strict=True, ge=2, le=12)]
    coefficients: _Numbers
    level: _Number
    order: Annotated[int, Field(strict=True, ge=2, le=8)]
    core: Annotated[float, Field(strict=True, ge=1e-30, le=1)]
    shells: Annotated[int, Field(strict=True, ge=1, le=MOST_SHELLS)]
    tree: _Tree


class _Funnel(Keys):
    frame: _Rows
    middle: _Numbers
    cells: Annotated[int, Field(strict=True, ge=1, le=1000)]
    coefficients: _Numbers
    level: _Number
    order: Annotated[int, Field(strict=True, ge=2, le=4)]
    tree: _Tree


class _Claims(Keys):
    share: _Number
    starts: Annotated[_Rows, Field(max_length=MOST_STARTS)]  # named, and proved
    gamma: _Positive | None = None
    energy: _Positive | None = None
    gain_share: _Number | None = None


class _File(Keys):
    proof_format: Literal[1]
    claims: _Claims
    settling: _Set | None = None
    funnel: _Funnel | None = None
    storage: _Set | None = None
    boxes: Annotated[_Rows, Field(max_length=MOST_TUBES)]  # a centre, then a radius
    digest: str


def digest(solution: Any) -> str:
    """It tells an edited solution from a failed proof. Soundness does not rest on it."""
    return hashlib.sha256(json.dumps(solution, sort_keys=True).encode()).hexdigest()


def claimed_energy(storage: LevelSet) -> float:
    """A little less than is proved, for a checker whose rounding differs."""
    return storage.energy * (1 - 1e-6)


def write(path: Path, certificate: Certificate, starts: list[list[float]]) -> None:
    answer, settling, storage = certificate.system.answer, certificate.settling, certificate.storage
    solution = json.loads(file.as_text(answer.problem, answer.basis, answer.result))
    claims: dict[str, Any] = {"share": certificate.share, "starts": starts}
    if storage is not None:
        claims |= {"gamma": storage.function.gamma, "energy": claimed_energy(storage)}
        claims |= {"gain_share": certificate.gain_share}
    content = {
        "proof_format": FORMAT,
        "claims": claims,
        "settling": _record(settling.inner if isinstance(settling, Funnel) else settling),
        "funnel": _funnel_record(settling) if isinstance(settling, Funnel) else None,
        "storage": _record(storage),
        "boxes": np.c_[certificate.centres, certificate.radii].tolist(),
        "digest": digest(solution),
        "solution": solution,
    }
    lines = (f'"{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in content.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _record(part: LevelSet | None) -> dict[str, Any] | None:
    if part is None:
        return None
    function = part.function
    terms = function.form.coefficients[function.system.n + 1 :]
    arrays = {"frame": function.frame.tolist(), "coefficients": terms.tolist()}
    sizes = {"degree": function.form.space.order, "order": function.order, "shells": part.shells}
    return {"level": part.level, "core": part.core} | sizes | arrays | {"tree": part.tree}


def _funnel_record(funnel: Funnel) -> dict[str, Any]:
    function, table = funnel.function, funnel.function.form.coefficients
    arrays = {"frame": function.frame, "middle": function.middle, "coefficients": table.ravel()}
    sizes = {"level": funnel.level, "cells": function.form.cells, "order": function.order}
    return (
        sizes | {key: np.asarray(a).tolist() for key, a in arrays.items()} | {"tree": funnel.tree}
    )


def read(path: Path) -> tuple[Certificate, list[list[float]]]:
    """The certificate, still to be checked, and the named starts. The claims follow from it."""
    try:
        caps.refuse_past(_BYTES, path.stat().st_size, "its size in bytes", "It is no proof.")
        with path.open("rb") as stream:
            content = json.loads(stream.read(_BYTES), object_pairs_hook=_each_key_once)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"is damaged or is not JSON ({error}). Prove again.") from None
    version = content.get("proof_format") if isinstance(content, dict) else None
    if type(version) is not int or "solution" not in content:
        raise InputError("is not a proof. Give a file that `kpi prove` or `proof.save` wrote.")
    if version > FORMAT:
        raise InputError(f"has format {version}, and this kpi reads up to {FORMAT}. Upgrade kpi.")
    solution = content.pop("solution")
    keys = _File.checked(content)
    require(keys.digest == digest(solution), "the solution in it has been changed since the proof")
    with at("solution"):
        _refuse_files(solution)
        system = System(Answer(*file.from_content(solution)))
    claims, n = keys.claims, system.n
    with at("settling"):
        inner = _level_set(keys.settling, system, np.inf)
    with at("funnel"):
        settling = inner if keys.funnel is None else _funnel(keys.funnel, inner)
    gain = [keys.storage, claims.gamma, claims.energy, claims.gain_share]
    if gain.count(None) not in (0, 4) or (keys.storage and not system.p):
        raise InputError("a gain needs a game, a storage function, gamma, an energy and a share.")
    with at("storage"):
        storage = _level_set(keys.storage, system, claims.gamma or np.inf)
    boxes, starts = _table(keys.boxes, 2 * n, "boxes"), _table(claims.starts, n, "claims.starts")
    if (boxes[:, n:] < 1e-12).any():
        raise InputError("boxes: each radius must be at least 1e-12.")
    certificate = Certificate(system, settling, storage, boxes[:, :n], boxes[:, n:])

    slack = 1.5 / SHARE_POINTS  # another machine's rounding may move one point
    require(abs(certificate.share - claims.share) < slack, "the share is not the one claimed")
    require(certificate.covers(starts), "a named start is not covered")
    if storage is not None:
        assert claims.energy is not None and claims.gain_share is not None
        require(claims.energy <= storage.energy, "the energy is above what the level allows")
        share = certificate.gain_share or 0
        require(abs(share - claims.gain_share) < slack, "the gain's share is not the one claimed")
    return certificate, claims.starts


def _each_key_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Or a reader might see one claim, and the checker another."""
    if len(content := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return content


def _refuse_files(solution: Any) -> None:
    problem = solution.get("problem") if isinstance(solution, dict) else None
    if isinstance(problem, dict):
        with at("problem"):
            keys = ProblemKeys.checked(problem)
        if any(map(is_file, [keys.starts, *keys.parameters.values()])):
            raise InputError("it names a file, and a proof must hold all of its numbers.")


def _table(rows: list[list[float]], width: int, name: str) -> np.ndarray:
    if any(len(row) != width for row in rows):
        raise InputError(f"{name}: each row must have {width} numbers.")
    return np.array(rows, dtype=float).reshape(-1, width)


def _funnel(keys: _Funnel, inner: LevelSet | None) -> Funnel:
    if inner is None:
        raise RejectedError("the funnel has no set to lead to")
    system, n, side = inner.function.system, inner.function.system.n, keys.cells + 3
    if n > 3 or [len(keys.frame), len(keys.middle), len(keys.coefficients)] != [n, n, side**n]:
        raise InputError("its arrays have the wrong size, or there are more than three states.")
    frame, form = _table(keys.frame, n, "frame"), Surface(np.reshape(keys.coefficients, [side] * n))
    function = Lyapunov(system, frame, form, keys.order, middle=np.array(keys.middle))
    return Funnel(function, keys.level, keys.tree, inner)


def _level_set(keys: _Set | None, system: System, gamma: float) -> LevelSet | None:
    if keys is None:
        return None
    n, terms = system.n, math.comb(system.n + keys.degree, keys.degree)
    if keys.order > 2:
        caps.refuse_past(
            MOST_TERMS, math.comb(n + keys.order, n), "the size of a model", "Prove again."
        )
    if n <= MOST_STATES:
        caps.refuse_past(MOST_TERMS, terms, "the number of terms", "Prove again.")
        caps.refuse_past(_BERNSTEIN, (keys.order + 1) ** n, "the size of a bound", "Prove again.")
    elif keys.tree or keys.degree > 2:
        raise InputError(f"beyond {MOST_STATES} states, the degree is 2, with no tree.")
    if len(keys.frame) != n or len(keys.coefficients) != terms - n - 1:
        raise InputError("the frame or the coefficients have the wrong size.")
    if math.frexp(keys.core)[0] != 0.5:
        raise InputError("core: must be a power of two.")
    frame, coefficients = _table(keys.frame, n, "frame"), np.array(keys.coefficients)
    function = Lyapunov(system, frame, Polynomial(n, keys.degree, coefficients), keys.order, gamma)
    return LevelSet(function, keys.level, keys.core, keys.shells, keys.tree)
