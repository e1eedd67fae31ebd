"""The `evaluate` stage: judge a solution on states that its fit never saw."""

from kpi.evaluation.report import Report
from kpi.evaluation.verdict import evaluate

__all__ = ["Report", "evaluate"]
