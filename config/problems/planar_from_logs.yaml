# planar_hjb with no equations. The logs are simulated by this project (../logs/simulate.py).
states: [x1, x2]
controls: [u]
data:
  files: [../logs/planar_simulated.csv]
  episode: trial
  drift_terms: {degree: 3}
  gain_terms: {degree: 1}
cost: {state: x1^2 + x2^2, control: 1}
region: {x1: [-1, 1], x2: [-1, 1]}
exact_value: 0.5*x1^2 + x2^2      # of the plant that was simulated
