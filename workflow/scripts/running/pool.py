"""Warm worker processes for Snakemake's job threads.

A new process for each job would cost a hundred times a small solve, and threads would share one
core. Unlike in `concurrent.futures`, a worker that dies here takes only its own job with it.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from workflow.scripts.planning.plan import Job
from workflow.scripts.reporting import store
from workflow.scripts.running.worker import Outcome

# The last digits of a result depend on the number of BLAS threads, and the cores go to jobs.
_THREADS = "KPI_THREADS OMP_NUM_THREADS OPENBLAS_NUM_THREADS MKL_NUM_THREADS VECLIB_MAXIMUM_THREADS"


class Pool:
    def __init__(self, sources: dict[str, str | None]) -> None:
        self._sources = sources
        self.interrupted = False  # by Ctrl-C, after which the jobs that wait here do not start
        self._idle: list[subprocess.Popen[bytes]] = []
        # More workers than processors would only cost memory and start-up time.
        usable = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))(0)
        self._places = threading.Semaphore(len(usable))

    def run(self, job: Job) -> Outcome:
        job.log.parent.mkdir(parents=True, exist_ok=True)
        with self._places:
            if self.interrupted:
                return Outcome(False, "interrupted.")
            try:
                worker, greeting = self._idle.pop(), b""
            except IndexError:
                worker, greeting = _start(), pickle.dumps(self._sources)
            assert worker.stdin and worker.stdout
            try:
                worker.stdin.write(greeting + pickle.dumps(job))
                worker.stdin.flush()
                outcome = Outcome(*pickle.load(worker.stdout))
            except (OSError, EOFError, pickle.UnpicklingError):
                code = _stop(worker)
                self.interrupted |= code == -signal.SIGINT
                return _died(job, code)
            self._idle.append(worker)
            return outcome

    def close(self) -> None:
        while self._idle:
            _stop(self._idle.pop())


def _start() -> subprocess.Popen[bytes]:
    search = [str(Path(__file__).parents[3]), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | dict.fromkeys(_THREADS.split(), "1") | {"PYTHONIOENCODING": "utf-8"}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, search))
    store.quieten(environment)
    command = [sys.executable, "-P", "-m", "workflow.scripts.running.worker"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def _stop(worker: subprocess.Popen[bytes]) -> int:
    with suppress(OSError):
        worker.communicate()
    return worker.wait()


def _died(job: Job, code: int) -> Outcome:
    cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    message = f"its process died ({cause}). If memory ran out, use fewer cores or a smaller basis."
    if code == -signal.SIGINT:
        message = "interrupted."
    with job.log.open("a", encoding="utf-8") as log:
        print(message, file=log)
    return Outcome(False, message)
