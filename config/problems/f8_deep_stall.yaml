# The plant of f8_stall.yaml, on a region that reaches past an angle of attack of 35 degrees.
states: [alpha, pitch, rate]
controls: [tail]
dynamics:
  alpha: >-
    -0.877*alpha + rate + 0.47*alpha^2 - 0.088*alpha*rate - 0.019*pitch^2
    + 3.846*alpha^3 - alpha^2*rate + (-0.215 + 0.28*alpha^2)*tail
  pitch: rate
  rate: >-
    -4.208*alpha - 0.396*rate - 0.47*alpha^2 - 3.564*alpha^3
    + (-20.967 + 6.265*alpha^2)*tail
cost: {state: [0.125, 0.125, 0.125], control: 0.5}
region: {alpha: [-0.62, 0.62], pitch: [-0.1, 0.1], rate: [-0.2, 0.2]}
