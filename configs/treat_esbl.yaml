# Treat people or whole households? A simulated comparison, from the fit that fit_esbl writes.
# It rests on that model, which the survey's own goodness-of-fit test rejects.
# The unit of time is the mean duration of carriage, which the survey does not determine.
# Nor can it tell what share of the outside force is imported, so that is swept.
model: {from: fit_esbl.nc, imported: [0, 0.1], draws: 100}
ring: {m: 500, L: all}
initial: {steady: true}
cases:
  none: {interventions: []}
  people:
    interventions:
      - {at: 1, every: 1, until: 12, treat: &shares [0.2, 0.4, 0.6], by: person}
  households:
    interventions:
      - {at: 1, every: 1, until: 12, treat: *shares, by: household}
simulation: {replicas: 32, t_max: 15, sample_every: 0.25, baseline: none, record: [], seed: 1}
