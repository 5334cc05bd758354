# Fit a season and an effect of age to a simulated cohort: 160 households on three visits.
# Simulated with w = gamma = 0.04 and an outside force of 0.003 a day, an exponent of 1, a season
# of amplitude 1 that peaks on day 60, and children twice as susceptible as adults.
study: fit
fit:
  data: fit_cohort.csv
  free: [exponent]
  season: 365.25
  effects: {susceptibility: [age]}
  cuts: {age: [15]}
