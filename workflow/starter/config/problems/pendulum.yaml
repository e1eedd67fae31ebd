# Hold a pendulum upright in gusts of wind. The angle is measured from the top.
states: [angle, rate]
controls: [torque]
disturbances: [wind]  # leave this and gamma out for plain optimal control
parameters: {gravity: 9.81, friction: 0.2}

# One line a state. Controls and disturbances may be multiplied by any function of the states.
dynamics:
  angle: rate
  rate: gravity*sin(angle) - friction*rate + torque + 0.5*wind

cost:
  state: [10, 1]  # the diagonal of Q; or a matrix, or an expression
  control: 1      # R

gamma: 3  # the bound on the L2 gain from the wind to the cost

# The starts from which the controller must work.
region: {angle: [-1, 1], rate: [-2, 2]}
