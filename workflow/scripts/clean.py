"""`kpi clean`: remove the cache entries that no current run needs."""

import shutil
from pathlib import Path

from kpi.errors import InputError
from workflow.scripts.exits import plain_errors
from workflow.scripts.jobs import CACHE, DEFAULT_CONFIG, LAST_PLAN
from workflow.scripts.lock import lock_results
from workflow.scripts.plan import last_plan
from workflow.scripts.planning import make_plan


def clean() -> None:
    """Current runs are those of the default config file, and of the file that was run last."""
    if not CACHE.is_dir():
        if not DEFAULT_CONFIG.exists():
            raise InputError("there is no study here. Run this in the folder with the Snakefile.")
        print("The cache is empty.")
        return
    with lock_results():
        configs = {DEFAULT_CONFIG, last_plan().config if LAST_PLAN.exists() else DEFAULT_CONFIG}
        configs = {config for config in configs if config.exists()}
        jobs = [job for config in configs for job in make_plan(config, {}).jobs.values()]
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
