"""What the workflow takes from Snakemake's internals, and how it fares without them.

Other tests fail if the rest of internals.py stops working: those of the progress lines, of touched
files, of a cluster's groups, and of the commands that only look.
"""

import sys

import pytest
from studies import jobs

# Each hook as it behaves where Snakemake no longer has what it uses.
WITHOUT = """

from functools import partial

is_main, command_line, runs_jobs, outdate, tune = (
    partial(lambda hook, _, *rest: hook(object(), *rest), hook)
    for hook in (is_main, command_line, runs_jobs, outdate, tune)
)
listen = ignore_times = lambda *_: None
"""
PROBE = """
rule probe:
    input: "results/runs/game-gamma=2/metrics.json"
    output: touch("probed")
    run:
        print("limiter:", workflow.scheduler.job_rate_limiter, "main:", workflow.is_main_process)
"""


def test_the_rate_limiter_is_off_for_a_local_sweep(study):
    study.append("Snakefile", PROBE)
    assert "limiter: None main: True" in study.snakemake("probe", "--force-use-threads")


def test_without_the_internals_results_are_still_right(study):
    study.append("workflow/scripts/running/internals.py", WITHOUT)
    study.edit("config/game.yaml", "region:", "exact_value: x^2\nregion:")
    (study.folder / "config/config.yaml").rename(study.folder / "config/other.yaml")
    arguments = "--rerun-triggers", "mtime", "--configfile", "config/other.yaml"
    # Unaided, Snakemake cannot start a job's process with such an interpreter.
    arguments += ("--force-use-threads",) * (" " in sys.executable)
    output = study.snakemake("results/runs/game-gamma=2/metrics.json", *arguments)
    assert not jobs(output)
    assert "Finished jobid" in output
    solution = study.solution("game-gamma=2")
    assert solution["problem"]["exact_value"] == "x^2"
    assert solution["coefficients"]["x^2"] == pytest.approx((4.75**0.5 - 1) / 3.75)
