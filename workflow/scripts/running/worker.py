"""A process that stays warm and runs the jobs that arrive on its standard input."""

import faulthandler
import gc
import os
import pickle
import shutil
import signal
import sys
import threading
import traceback
from importlib import import_module
from pathlib import Path
from queue import SimpleQueue
from typing import BinaryIO, NamedTuple

from kpi.errors import InputError
from workflow.scripts.planning.plan import Job, file_digest


class Outcome(NamedTuple):
    done: bool
    message: str | None  # why not, or else a warning


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    faulthandler.enable()
    replies = os.fdopen(os.dup(1), "wb")
    planned: dict[str, str] = pickle.load(sys.stdin.buffer)
    jobs: SimpleQueue[Job] = SimpleQueue()
    threading.Thread(target=_listen, args=(sys.stdin.buffer, jobs), daemon=True).start()
    while True:
        job = jobs.get()
        with job.log.open("wb") as log:
            for stream in (1, 2):
                os.dup2(log.fileno(), stream)
        # Most of a small job is imports, which the collector slows by a quarter. A large job
        # keeps Python's usual threshold, as its garbage may hold large arrays.
        gc.set_threshold(700 if job.values > 1_000_000 else 100_000)
        outcome = _run(job, planned)
        sys.stdout.flush()
        replies.write(pickle.dumps(tuple(outcome)))
        replies.flush()


def _listen(requests: BinaryIO, jobs: SimpleQueue[Job]) -> None:
    try:
        while True:
            jobs.put(pickle.load(requests))
    finally:
        os._exit(0)  # Snakemake has gone, and a job that outlived it could meet its own rerun


def _run(job: Job, planned: dict[str, str]) -> Outcome:
    try:
        try:
            return Outcome(True, getattr(import_module(job.module), job.rule)(job))
        finally:
            _refuse_edited_code(job, planned)
    except InputError as error:
        message = " ".join(str(error).split())
    except Exception as error:
        traceback.print_exc()
        message = " ".join(f"crashed with {type(error).__name__}: {error}".split())
    print(message)
    return Outcome(False, message)


def _refuse_edited_code(job: Job, unchecked: dict[str, str]) -> None:
    """A result of new code under the old code's key would be stale once the edit was undone."""
    for module in unchecked.keys() & sys.modules.keys():
        if file_digest(Path(str(sys.modules[module].__file__))) != unchecked[module]:
            unchecked[module] = "edited"  # and stays so in this process, if the edit is undone
            if job.output.is_dir():
                shutil.rmtree(job.output)
            job.output.unlink(missing_ok=True)
            raise InputError(f"{module} was edited while the sweep ran. Run it again.")
        del unchecked[module]


if __name__ == "__main__":
    serve()
