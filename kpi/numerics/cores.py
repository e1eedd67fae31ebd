"""Sharing work among the cores, in ways that leave every result as it is on one."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np

from kpi.errors import InputError

_Result = TypeVar("_Result")


def threads() -> int:
    """KPI_THREADS if it is set, as in a sweep's worker, and otherwise every core we may use."""
    given = os.environ.get("KPI_THREADS", "").strip()
    if given and not (given.isdecimal() and int(given) > 0):
        raise InputError(f"KPI_THREADS: must be a whole number of at least 1, not {given!r}.")
    allowed = getattr(os, "sched_getaffinity", None)
    return int(given or (len(allowed(0)) if allowed else os.cpu_count() or 1))


def share(work: Callable[[slice], _Result], count: int, least: int) -> list[_Result]:
    """Split ``count`` independent rows into parts of at least ``least``."""
    parts = min(count // max(least, 1), 2 * threads()) if count > least and threads() > 1 else 1
    if parts == 1:
        return [work(slice(0, count))]

    def quietly(part: int) -> _Result:
        with np.errstate(all="ignore"):
            return work(slice(count * part // parts, count * (part + 1) // parts))

    pool = ThreadPoolExecutor(min(threads(), parts))
    try:
        return [*pool.map(quietly, range(parts))]
    finally:
        pool.shutdown(cancel_futures=True)


def steady_round_off() -> Any:
    """A context with one BLAS thread, because BLAS's round-off depends on their number."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be seen too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
