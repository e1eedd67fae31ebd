# Position a stage whose slide has dry friction.
states: [q, v]
controls: [u]
dynamics:
  q: v
  v: 0.27 - 2.14*v - 1.74*sign(v) + 3*u
cost: {state: [100, 1], control: 1}
region: {q: [-0.5, 0.5], v: [-0.7, 0.7]}
