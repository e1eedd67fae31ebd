"""The cache's lock, and `kpi clean`, which removes the entries that no current run needs."""

import shutil
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from kpi.cli import plain_errors
from kpi.errors import InputError
from workflow.scripts.planning.plan import CACHE, DEFAULT_CONFIG

SUBMITTED = CACHE / "plan.pickle"  # of the sweep that is running
LAST_CONFIG = CACHE / "last_config.txt"


def lock() -> BaseFileLock:
    """Unlike Snakemake's own lock, this one ends with its process, so a kill leaves none."""
    CACHE.mkdir(parents=True, exist_ok=True)
    held = FileLock(CACHE / "lock", timeout=0, thread_local=False)
    try:
        held.acquire()
    except Timeout:
        raise InputError("a sweep is running in this folder. Wait for it, or stop it.") from None
    return held


def clean() -> None:
    """Current runs are those of the default config file, and of the file that was run last."""
    from workflow.scripts.planning.planner import make_plan

    if not CACHE.is_dir():
        if not DEFAULT_CONFIG.exists():
            raise InputError("there is no study here. Run this in the folder with the Snakefile.")
        print("The cache is empty.")
        return
    with lock():
        last = Path(LAST_CONFIG.read_text("utf-8")) if LAST_CONFIG.exists() else DEFAULT_CONFIG
        configs = {config for config in (DEFAULT_CONFIG, last) if config.exists()}
        jobs = []
        for plan in map(make_plan, configs):
            jobs += [job for run in plan.runs.values() for job in run.jobs.values()]
            jobs += plan.totals.values()
        needed = {path for job in jobs for path in (job.output, job.log)}
        unused = [path for path in CACHE.glob("*/*") if path not in needed]
        size = sum(map(_remove, unused))
    count = sum(path.suffix != ".log" for path in unused)
    kept = " and ".join(sorted(map(str, configs))) or "no config file"
    print(f"Removed {count} cache entries ({size / 1e6:.1f} MB), and kept those of {kept}.")


def _remove(path: Path) -> int:
    """Returns the bytes freed."""
    size = sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path]))
    if path.is_dir():
        # Renamed first, since a folder that a kill left half empty would pass for a whole one.
        shutil.rmtree(path.rename(path.with_name(f".{path.name}.part")))
    else:
        path.unlink()
    return size


if __name__ == "__main__":
    with plain_errors():
        clean()
