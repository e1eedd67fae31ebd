# Solve, judge and track every run of a config file. docs/sweeps.md is the manual.
#
# Each output is named by a key: a hash of its settings, its inputs' keys and its code. What exists
# is therefore up to date. In workflow/scripts/, keys.py holds each stage's inputs and the
# settings that it reads, and stages.py what it calls.

from workflow.scripts.sweep import Sweep

sweep = Sweep(workflow)
LOG = "results/cache/logs/{key}.log"


report: "workflow/report/sweep.rst"


localrules:
    publish,
    summary,
    track,


rule all:
    input:
        sweep.totals,


# Draw states, and read the logs.
rule sample:
    input:
        sweep.inputs,
    output:
        "results/cache/sample/{key}.pickle",
    log:
        LOG,
    resources:
        mem_mb=sweep.memory,
        runtime=sweep.minutes,
    run:
        sweep.run(wildcards.key)


# Evaluate the basis and its derivatives at the samples.
use rule sample as lift with:
    output:
        "results/cache/lift/{key}.pickle",


# Fit the generators of f, g and h to the lifted samples, or learn them from the logs.
use rule sample as generator with:
    output:
        "results/cache/generator/{key}.pickle",


# Fit the state cost to the lifted samples.
use rule sample as cost with:
    output:
        "results/cache/cost/{key}.pickle",


# Policy iteration, from the four stages above.
use rule sample as iterate with:
    output:
        "results/cache/iterate/{key}.pickle",


# Judge the solution on fresh states.
use rule sample as evaluate with:
    output:
        "results/cache/evaluate/{key}.pickle",


use rule sample as figures with:
    output:
        report(
            directory("results/cache/figures/{key}"),
            patterns=["{figure}.png"],
            caption="workflow/report/figure.rst",
            category=sweep.category,
            labels=sweep.labels,
        ),
    params:
        sweep=sweep,


# Fill results/runs/<run>/. This rule and the next two leave a receipt for what they wrote.
use rule sample as publish with:
    output:
        "results/cache/publish/{key}.json",


rule summary:
    input:
        sweep.published,
    output:
        sweep.summary.output,
        report("results/summary.csv", "workflow/report/summary.rst", "All runs"),
        report(sweep.comparison, "workflow/report/comparison.rst", "All runs"),
    log:
        sweep.summary.log,
    run:
        sweep.run(sweep.summary.key)


rule track:
    input:
        sweep.published,
    output:
        sweep.track.output,
    log:
        sweep.track.log,
    run:
        sweep.run(sweep.track.key)


onstart:
    sweep.start()


onsuccess:
    sweep.finish()


onerror:
    sweep.salvage()
