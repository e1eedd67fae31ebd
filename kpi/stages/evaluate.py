"""The `evaluate` stage: judge a solution on states that its fit never saw."""

from typing import Any

import numpy as np

from kpi.solution.answer import Answer
from kpi.verdict.checks import judge
from kpi.verdict.report import Report
from kpi.verdict.settings import EvaluationSettings


def evaluate(answer: Answer, **settings: Any) -> Report:
    with np.errstate(all="ignore"):
        return judge(answer, EvaluationSettings.checked(settings))
