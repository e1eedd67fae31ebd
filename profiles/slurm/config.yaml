# snakemake --profile profiles/slurm
# It needs the `slurm` extra, and a folder and an environment that all nodes share.
# Memory and time come from the size of each basis. Publishing and tracking stay on this machine.
executor: slurm
jobs: 100
# One core a submission: the jobs of a group run one after another.
cores: 1
local-cores: 4
latency-wait: 60
# A second attempt gets twice the memory and time.
retries: 1
# One submission for each set of samples, which runs may share, and then one for each run.
groups:
  sample: fit
  lift: fit
  generator: fit
  cost: fit
  iterate: solve
  evaluate: solve
  figures: solve
  prove: solve
# To put 20 quick runs in each submission:
# group-components: {solve: 20}
# To choose a partition or an account:
# default-resources: {slurm_partition: short, slurm_account: control}
