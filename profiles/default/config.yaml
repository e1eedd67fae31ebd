# Snakemake reads this file unasked.
# Jobs are threads that hand their work to warm processes, and not a new Snakemake each.
force-use-threads: true
scheduler: greedy
scheduler-subsample: 128
# A crash in one run stops no other.
keep-going: true
# The same command finishes a sweep that was killed: an output appears whole or not at all, and
# the workflow holds a lock of its own.
ignore-incomplete: true
nolock: true
# An output's name says all that it depends on, so only a missing one is a reason to run.
rerun-triggers: mtime
