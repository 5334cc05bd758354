# The true threshold against the range, and the least range at which b = 1 persists.
study: critical
model: {n: 3, w: 0.2, b: 1}
ring: {L: [1, 2, 4, 5]}
critical: {precision: 0.003}
simulation: {seed: 1}
