"""The settings of `evaluate`."""

from typing import Annotated

from pydantic import Field

from kpi.problem.schema import Keys


class EvaluationSettings(Keys):
    starts: Annotated[int, Field(ge=20, le=100_000)] = 400
    seed: Annotated[int, Field(ge=0)] = 0
