"""From files to trajectories."""

from kpi.logs.reading.logs import Logs, read_logs

__all__ = ["Logs", "read_logs"]
