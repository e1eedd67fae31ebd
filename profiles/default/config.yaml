# Snakemake reads this file unasked. It applies to your own rules too.
scheduler: greedy
scheduler-subsample: 128
# A crash in one run stops no other.
keep-going: true
# The same command finishes a sweep that was killed. The workflow holds a lock of its own, which
# ends with its process.
rerun-incomplete: true
nolock: true
# Snakemake reads a --configfile before any Snakefile, and crashes unless it is UTF-8.
__use_yte__: true
__definitions__:
  - from kpi.cli.study import check_configfiles
  - check_configfiles()
