# Mass treatment, screening or treating contacts? A simulated comparison, from the fit of fit_esbl.
# It rests on that model, which the survey's own goodness-of-fit test rejects. The drug, the test
# and the share imported are assumptions. The unit of time is the mean duration of carriage.
model: {from: fit_esbl.nc, imported: 0.02, draws: 100}
ring: {m: 500, L: all}
initial: {steady: true}
cases:
  none: {interventions: []}
  mass, 40%:
    interventions: [&round {at: 1, every: 1, treat: 0.4, efficacy: 0.9, never: 0.1}]
  mass, 80%:
    interventions: [{<<: *round, treat: 0.8}]
  screen:
    interventions: [{<<: *round, treat: 0.8, screen: &test {sensitivity: 0.8, specificity: 0.98}}]
  screen, then household:
    interventions: [{<<: *round, treat: 0.8, screen: {<<: *test, then: household}}]
  cases found:
    interventions: [&found {at: 1, detect: 0.3, efficacy: 0.9}]
  cases and contacts:
    interventions: [{<<: *found, by: household}]
simulation: {replicas: 32, t_max: 10.5, sample_every: 0.25, baseline: none, record: [], seed: 1}
