# The paper's simulation, for 1,024 replicas.
model: {n: 3, w: 0.2, b: 1.0}
ring: {m: 501, L: 150}
initial: {fraction: 0.3}
simulation:
  replicas: 1024
  t_max: 300
  burn_in: 50
  seed: 1
