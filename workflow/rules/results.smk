# The files that people and their own rules read. `update` keeps each until its replacement exists.
# They are cheap, and are written on the submitting machine.


# Fill a run's folder from the cache.
rule publish:
    input:
        evaluate=sweep.cached("evaluate"),
        figures=sweep.cached("figures"),
        prove=sweep.cached("prove"),
    output:
        update("results/runs/{run}/metrics.json"),
    log:
        "results/cache/logs/publish-{run}.log",
    localrule: True
    params:
        key=sweep.key,
    message:
        "publish {wildcards.run}"
    run:
        sweep.run(rule, wildcards, input)


# Only a solved run has a solution and figures, so they cannot be outputs of `publish`, which writes
# them. This rule makes each a target, and fails with the reason where the run has none.
rule run_file:
    input:
        metrics=sweep.metrics,
    output:
        update("results/runs/{run}/{file}"),
    log:
        "results/cache/logs/publish-{run}-{file}.log",
    wildcard_constraints:
        file=sweep.file_pattern,
    localrule: True
    message:
        "{wildcards.file} {wildcards.run}"
    run:
        sweep.require(wildcards.run, wildcards.file)


rule summary:
    input:
        metrics=sweep.all_metrics("summary"),
    output:
        table=report(update("results/summary.csv"), "../report/summary.rst", "All runs"),
        figure=report(update(sweep.comparison), "../report/comparison.rst", "All runs"),
    log:
        "results/cache/logs/summary.log",
    localrule: True
    message:
        "summary"
    run:
        sweep.run(rule, wildcards, input)


# Bring MLflow up to date. The output notes what the store was then given.
rule track:
    input:
        metrics=sweep.all_metrics("track"),
    output:
        "results/cache/tracked.json",
    log:
        "results/cache/logs/track.log",
    localrule: True
    message:
        "track"
    run:
        sweep.run(rule, wildcards, input)
