# A picture of the plane, just above the threshold.
model: {n: 3, w: 0.2, b: 0.98}
torus: {m: 10000, L: 1}
simulation:
  replicas: 16
  t_max: 200
  sample_every: 5
  record: [infected, households]
  seed: 1
