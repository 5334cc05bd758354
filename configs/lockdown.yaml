# Fewer contacts for a while, with and without treatment, while cases keep arriving from outside.
model: {n: 3, w: 0.2, b: 1, importation: 0.001}
ring: {m: 501, L: 20}
initial: {steady: true}
cases:
  nothing: {interventions: []}
  distancing:
    interventions:
      - &distancing {at: 10, until: 30, scale: {b: 0.5}}
  with treatment:
    interventions:
      - *distancing
      - {at: 15, every: 5, until: 30, treat: 0.8, by: household}
simulation: {replicas: 256, t_max: 60, sample_every: 0.25, record: [], seed: 1}
