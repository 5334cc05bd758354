# A picture of one ring in space and time, just above the threshold.
model: {n: 3, w: 0.2, b: 1}
ring: {m: 501, L: 5}
simulation:
  replicas: 32
  t_max: 600
  record: [infected, households]
  seed: 1
