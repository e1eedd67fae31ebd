# Catch a pole that leans by up to 63 degrees, and bring its cart home.
states: [position, angle, speed, rate]
controls: [force]
parameters: {M: 1, m: 0.2, l: 0.5, g: 9.81}
dynamics:
  position: speed
  angle: rate
  speed: (force + m*sin(angle)*(l*rate^2 - g*cos(angle)))/(M + m*sin(angle)^2)
  rate: >-
    (-force*cos(angle) - m*l*rate^2*cos(angle)*sin(angle) + (M + m)*g*sin(angle))
    /(l*(M + m*sin(angle)^2))
cost: {state: [1, 10, 1, 1], control: 0.1}
region: {position: [-1, 1], angle: [-1.1, 1.1], speed: [-1, 1], rate: [-1.5, 1.5]}
