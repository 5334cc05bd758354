# Treat people or whole households? A simulated comparison, from the fit that fit_esbl writes.
# It rests on that model, which the survey's own goodness-of-fit test rejects.
# The unit of time is the mean duration of carriage, which the survey does not determine.
model: {from: fit_esbl.nc}
ring: {m: 500, L: all}
initial: {steady: true}
cases:
  people:
    interventions:
      - {at: 1, every: 1, until: 12, treat: &shares [0, 0.1, 0.2, 0.3, 0.4, 0.5], by: person}
  households:
    interventions:
      - {at: 1, every: 1, until: 12, treat: *shares, by: household}
simulation: {t_max: 15, sample_every: 0.1, record: [], seed: 1}
