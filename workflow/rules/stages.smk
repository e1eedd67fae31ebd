# The cached stages. Each output is named by a key: a hash of its settings, its inputs' keys and its
# code. What exists is therefore up to date, and runs that agree on a stage share it.
# scripts/planning/keys.py says what each stage reads, and scripts/running/stages.py what it calls.


# Draw states, and read the logs.
rule sample:
    output:
        "results/cache/sample/{key}.pickle",
    log:
        "results/cache/logs/{key}.log",
    resources:
        mem_mb=sweep.memory,
        runtime=sweep.minutes,
    params:
        runs=sweep.owners,
    message:
        "sample {params.runs}"
    run:
        sweep.run(rule, wildcards, input)


# Evaluate the basis and its derivatives at the samples.
rule lift:
    input:
        sample=sweep.cached("sample"),
    output:
        "results/cache/lift/{key}.pickle",
    log:
        "results/cache/logs/{key}.log",
    resources:
        mem_mb=sweep.memory,
        runtime=sweep.minutes,
    params:
        runs=sweep.owners,
    message:
        "lift {params.runs}"
    run:
        sweep.run(rule, wildcards, input)


# Fit the generators of f, g and h to the lifted samples, or learn them from the logs.
rule generator:
    input:
        sample=sweep.cached("sample"),
        lift=sweep.cached("lift"),
    output:
        "results/cache/generator/{key}.pickle",
    log:
        "results/cache/logs/{key}.log",
    resources:
        mem_mb=sweep.memory,
        runtime=sweep.minutes,
    params:
        runs=sweep.owners,
    message:
        "generator {params.runs}"
    run:
        sweep.run(rule, wildcards, input)


# Fit the state cost to the lifted samples.
rule cost:
    input:
        sample=sweep.cached("sample"),
        lift=sweep.cached("lift"),
    output:
        "results/cache/cost/{key}.pickle",
    log:
        "results/cache/logs/{key}.log",
    resources:
        mem_mb=sweep.memory,
        runtime=sweep.minutes,
    params:
        runs=sweep.owners,
    message:
        "cost {params.runs}"
    run:
        sweep.run(rule, wildcards, input)


# Policy iteration.
rule iterate:
    input:
        sample=sweep.cached("sample"),
        lift=sweep.cached("lift"),
        generator=sweep.cached("generator"),
        cost=sweep.cached("cost"),
    output:
        "results/cache/iterate/{key}.pickle",
    log:
        "results/cache/logs/{key}.log",
    resources:
        mem_mb=sweep.memory,
        runtime=sweep.minutes,
    params:
        runs=sweep.owners,
    message:
        "iterate {params.runs}"
    run:
        sweep.run(rule, wildcards, input)


# Judge the solution on fresh states.
rule evaluate:
    input:
        iterate=sweep.cached("iterate"),
    output:
        "results/cache/evaluate/{key}.pickle",
    log:
        "results/cache/logs/{key}.log",
    resources:
        mem_mb=sweep.memory,
        runtime=sweep.minutes,
    params:
        runs=sweep.owners,
    message:
        "evaluate {params.runs}"
    run:
        sweep.run(rule, wildcards, input)


# Draw the figures of one run.
rule figures:
    input:
        evaluate=sweep.cached("evaluate"),
    output:
        report(
            directory("results/cache/figures/{key}"),
            patterns=["{figure}.png"],
            caption="../report/figure.rst",
            category=sweep.category,
            labels=sweep.labels,
        ),
    log:
        "results/cache/logs/{key}.log",
    resources:
        mem_mb=sweep.memory,
        runtime=sweep.minutes,
    params:
        runs=sweep.owners,
        sweep=sweep,
    message:
        "figures {params.runs}"
    run:
        sweep.run(rule, wildcards, input)


# Prove which starts settle, and in a game the gain.
rule prove:
    input:
        iterate=sweep.cached("iterate"),
    output:
        "results/cache/prove/{key}.pickle",
    log:
        "results/cache/logs/{key}.log",
    resources:
        mem_mb=sweep.memory,
        runtime=sweep.minutes,
    params:
        runs=sweep.owners,
    message:
        "prove {params.runs}"
    run:
        sweep.run(rule, wildcards, input)
