"""The bound on a search. Work is counted and not timed, so a proof does not depend on the load."""

from kpi.proof.checker.system import System
from kpi.solvers import progress


class Budget:
    """In about the seconds that the work takes one core."""

    def __init__(self, system: System, total: float) -> None:
        self.total, self._system, self._other, self._task = total, system, 0.0, ""
        self.reached = False  # whether some part of the search was cut short

    @property
    def spent(self) -> float:
        return self._system.work + self._other

    @property
    def left(self) -> float:
        return max(self.total - self.spent, 0.0)

    def spend(self, work: float) -> None:
        """Count work besides the system's enclosures, which count themselves."""
        self._other += work
        progress.report(f"{self._task}, {min(self.spent / self.total, 1):.0%} of the work allowed")

    def begin(self, task: str) -> None:
        self._task = task
