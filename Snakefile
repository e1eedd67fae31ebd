# Solve, judge and track every run of a config file. docs/sweeps.md is the manual.

from workflow.scripts.running.sweep import Sweep

# It reads the config file, gives each job its inputs, and hands the work to warm processes.
sweep = Sweep(workflow)


report: "workflow/report/sweep.rst"


include: "workflow/rules/stages.smk"
include: "workflow/rules/results.smk"


rule all:
    input:
        summary=rules.summary.output,
        tracked=rules.track.output,
        files=sweep.known_files,
