# A made-up network of three villages: strong links within each, and a few weak ones between.
model: {w: 0.2, b: 1.2}
network:
  edges: villages.edges.csv
  households: villages.households.csv
simulation: {replicas: 256, t_max: 60, record: [infected, households], seed: 1}
