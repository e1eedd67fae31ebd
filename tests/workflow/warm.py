"""Snakemake's command line in a fork of a process that has imported the libraries it needs.

Their import is most of a short command. kpi and the workflow are imported anew, from the study.
"""

import atexit
import multiprocessing
import os
import runpy
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["pytest", "snakemake.cli", "pandas", "sympy", "scipy.linalg", "scipy.optimize", "numba"]
)


def snakemake(folder: Path, arguments: tuple[str, ...], variables: dict[str, str]):
    """The exit code, and all that was printed."""
    with tempfile.NamedTemporaryFile("r", encoding="utf-8") as output:
        process = _CONTEXT.Process(target=_main, args=(folder, arguments, variables, output.name))
        process.start()
        process.join(timeout=600)
        process.kill()
        return process.exitcode, output.read()


def _main(folder, arguments, variables, output):
    with open(output, "ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    sys.path[:0] = filter(None, [str(folder), variables.get("PYTHONPATH")])
    sys.argv[1:], sys.dont_write_bytecode = arguments, False
    try:
        runpy.run_module("snakemake", run_name="__main__", alter_sys=True)
    finally:
        atexit._run_exitfuncs()  # which a forked process would leave out
