# The hard plants of docs/benchmarks.md, with every method setting left to the solver:
#   snakemake --cores 8 --configfile config/benchmarks.yaml
figures: true
experiments:
  pendulum_swing_up: {problem: problems/pendulum_swing_up.yaml}
  duffing: {problem: problems/duffing.yaml}
  van_der_pol_limited: {problem: problems/van_der_pol_limited.yaml}
  lorenz: {problem: problems/lorenz.yaml}
  van_der_pol_ring: {problem: problems/van_der_pol_ring.yaml}
  f8_stall: {problem: problems/f8_stall.yaml}
  f8_deep_stall: {problem: problems/f8_deep_stall.yaml}
  allen_cahn: {problem: problems/allen_cahn.yaml}
  scalar_game: {problem: problems/scalar_game.yaml}
  van_der_pol_game: {problem: problems/van_der_pol_game.yaml}
  damped_pendulum: {problem: problems/damped_pendulum.yaml}
  # Here the size of the basis is the test: 1,807 terms.
  spring_chain:
    problem: problems/spring_chain.yaml
    method: {basis: {degree: 4}}
