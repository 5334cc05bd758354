# The paper's last figure: the level against the range, with survival and correlations.
study: range
model: {n: 3}
cases:
  w=0.2 b=1: {w: 0.2, b: 1}
  w=1 b=0.3: {w: 1, b: 0.3}
  w=1 b=1: {w: 1, b: 1}
ring:
  m: 501
  L: [1, 2, 3, 4, 5, 6, 7, 8, 10, 20, 50, 150, 250]
simulation:
  replicas: 96
  t_max: 1200
  burn_in: 200
  record: []
  seed: 1
