# The contact process: its threshold, 3.29785, and the exponents of directed percolation.
study: critical
model: {n: 1, w: 0}
ring: {L: 1}
critical: {precision: 0.0008, exponents: true}
simulation: {seed: 1}
