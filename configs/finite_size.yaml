# The level, its fluctuations and the lifetime against the number of households.
study: finite_size
model: {n: 3, w: 0.2, b: 1}
ring:
  m: [11, 21, 31, 41, 51, 71, 101, 201, 301, 501, 1001, 2001, 5001]
  L: all
simulation:
  quasi_stationary: true
  replicas: 256
  t_max: 2200
  burn_in: 200
  record: []
  seed: 1
