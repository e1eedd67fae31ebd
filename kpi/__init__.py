"""Nonlinear optimal and H-infinity state feedback by Koopman-based policy iteration.

The names in ``__all__`` are the public interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kpi.attenuation import least_gamma
    from kpi.errors import InputError, SolveError
    from kpi.pipeline import evaluate, solve
    from kpi.problem.problem import Problem
    from kpi.proof.proof import Proof, check, prove
    from kpi.solution.export import export
    from kpi.solution.solution import Solution
    from kpi.verdict.report import Report

__all__ = [
    "InputError",
    "Problem",
    "Proof",
    "Report",
    "Solution",
    "SolveError",
    "check",
    "evaluate",
    "export",
    "least_gamma",
    "prove",
    "solve",
]

# Imported on first use, so that `import kpi` and `kpi --help` load neither NumPy nor SymPy.
_HOMES = {
    "InputError": "errors",
    "Problem": "problem.problem",
    "Proof": "proof.proof",
    "Report": "verdict.report",
    "Solution": "solution.solution",
    "SolveError": "errors",
    "check": "proof.proof",
    "evaluate": "pipeline",
    "export": "solution.export",
    "least_gamma": "attenuation",
    "prove": "proof.proof",
    "solve": "pipeline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kpi' has no attribute {name!r}")
    return getattr(import_module(f"kpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
