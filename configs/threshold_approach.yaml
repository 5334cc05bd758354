# How the threshold approaches the SCF's as the range grows. It takes about 10 minutes on two cores.
study: critical
model: {n: 3, w: 0.2}
ring: {L: [1, 2, 4, 8, 16, 32]}
critical: {precision: 0.001}
simulation: {seed: 1}
