# What `snakemake --cores 8` runs. docs/sweeps.md describes every key.
figures: true
experiments:
  # The four cases of Krolicki, Sutavani and Vaidya, with their settings. `difference` is their
  # generator, and `exact` is its limit as the time step goes to zero.
  f16:
    problem: problems/f16.yaml
    method: &f16
      basis: [x1^2, x1*x2, x1*x3, x2^2, x2*x3, x3^2]
      time_step: 0.15
      samples: 10
      sampling: region
      initial_control: {poles: [-2, -1, -0.5]}
    sweep: &both
      generator: [difference, exact]

  planar_hjb:
    problem: problems/planar_hjb.yaml
    method: &planar
      basis: [x1^2*x2, x1^2, x1*x2, x2^2, x1^2*x2^2, x1^4, x2^4]
      time_step: 0.01
      samples: 50
      sampling: region
      initial_control: [0]
    sweep: *both

  planar_game:
    problem: problems/planar_game.yaml
    prove: true
    method: *planar
    sweep: *both

  quartic_game:
    problem: problems/quartic_game.yaml
    method:
      basis: [x1, x2, x1^2*x2, x1^3, x2^2, x2^3, x1^4]
      time_step: 0.025
      samples: 100
      sampling: region
      initial_control:
        - -(x2*(cos(2*x1) + 2)^2/4 - x2*(sin(4*x1) + 2)^2/(4*gamma^2))/(cos(2*x1) + 2)
    sweep: *both

  # The bias of `difference` falls in proportion to the time step.
  f16_time_steps:
    problem: problems/f16.yaml
    method: *f16
    sweep:
      generator: [difference, logarithm, exact]
      time_step: [0.15, 0.05, 0.015]

  # No equations: the plant is learned from logs, which this project simulated.
  planar_from_simulated_logs:
    problem: problems/planar_from_logs.yaml
