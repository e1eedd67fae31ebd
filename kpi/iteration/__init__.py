"""The `iterate` stage: policy iteration, on given settings or on a ladder of its own."""

from kpi.iteration.ladder import iterate

__all__ = ["iterate"]
