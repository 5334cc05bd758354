# The contact process in the plane: its threshold, near 1.649, and two dimensions' exponents.
study: critical
model: {n: 1, w: 0}
torus: {L: 1}
critical: {precision: 0.003, exponents: true}
simulation: {seed: 1}
