# The peak of the susceptibility on a made-up network with hubs, grown by preferential attachment.
study: critical
model: {n: 1, w: 0}
network: {edges: network_threshold.edges.csv}
simulation: {seed: 1}
