"""Speed, memory and the slow accuracy runs. Each module's `run` gives rows for one table."""

import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

Row = tuple[str, str, str]  # the work, what was measured, and the target


def side_by_side(work: Callable[..., Any], *jobs: Iterable[Any], fresh: bool = False) -> list[Any]:
    """`map`, on two processes of one thread. A ``fresh`` one has its job's own peak memory."""
    context, most = get_context("spawn"), 1 if fresh else None
    with ProcessPoolExecutor(2, context, _one_thread, max_tasks_per_child=most) as pool:
        return [*pool.map(work, *jobs)]


def _one_thread() -> None:
    import scipy.linalg  # noqa: F401  (only a BLAS that is loaded can be limited)
    from threadpoolctl import threadpool_limits

    os.environ["KPI_THREADS"] = "1"
    threadpool_limits(1)
    warnings.simplefilter("ignore")


def show(rows: list[Row]) -> None:
    print("| Work | Measured | Target |\n|---|---|---|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
