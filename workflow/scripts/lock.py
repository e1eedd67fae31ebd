"""One sweep at a time in a folder."""

from filelock import BaseFileLock, FileLock, Timeout

from kpi.errors import InputError
from workflow.scripts.jobs import CACHE


def lock_results() -> BaseFileLock:
    """Unlike Snakemake's own lock, this one ends with its process, so a kill leaves none."""
    CACHE.mkdir(parents=True, exist_ok=True)
    lock = FileLock(CACHE / "lock", timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError("a sweep is running in this folder. Wait for it, or stop it.") from None
    return lock
