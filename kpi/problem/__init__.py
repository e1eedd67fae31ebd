"""What the user states: files, expressions, the plant and its cost."""

from kpi.problem.problem import Problem

__all__ = ["Problem"]
