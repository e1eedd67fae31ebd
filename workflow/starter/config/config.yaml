# `snakemake --cores 8` runs every experiment here, and `kpi ui` compares the runs.
# After an edit, only what depends on it is computed again.
figures: true
experiments:
  gusts:
    # The plant, its cost and its region. The path is relative to this file.
    problem: problems/pendulum.yaml
    # How to solve. Leave this out, and the solver chooses.
    method:
      basis: {degree: 6}
      sampling: region
    # A run for every combination. Any problem or method key will do, dotted if it is nested.
    sweep:
      gamma: [2, 4]
      # cost.control: [0.5, 1]
