# Turn a rigid body to rest, in Rodrigues parameters r and body rates w.
states: [r1, r2, r3, w1, w2, w3]
controls: [t1, t2, t3]
parameters: {J1: 2, J2: 3, J3: 4}
dynamics:
  r1: 0.5*(w1 + r2*w3 - r3*w2 + r1*(r1*w1 + r2*w2 + r3*w3))
  r2: 0.5*(w2 + r3*w1 - r1*w3 + r2*(r1*w1 + r2*w2 + r3*w3))
  r3: 0.5*(w3 + r1*w2 - r2*w1 + r3*(r1*w1 + r2*w2 + r3*w3))
  w1: ((J2 - J3)*w2*w3 + t1)/J1
  w2: ((J3 - J1)*w3*w1 + t2)/J2
  w3: ((J1 - J2)*w1*w2 + t3)/J3
cost: {state: 1, control: 1}
region: [-1, 1]
