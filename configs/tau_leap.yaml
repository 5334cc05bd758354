# Tau-leap at short range: its bias against the step, and the level extrapolated to no step.
model: {n: 3, w: 0.2, b: 1}
ring: {m: 501, L: 10}
simulation:
  method: tau_leap
  tau: [1, 0.5, 0.25, 0.125]
  replicas: 256
  t_max: 600
  burn_in: 100
  seed: 1
