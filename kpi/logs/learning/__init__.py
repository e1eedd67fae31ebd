"""From trajectories to a model."""

from kpi.logs.learning.fit import learn

__all__ = ["learn"]
