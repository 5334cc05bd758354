# Households of one to five people under random mixing, and the level in each size.
model:
  sizes: {1: 0.3, 2: 0.35, 3: 0.15, 4: 0.15, 5: 0.05}
  w: 0.2
  b: 1
ring: {m: 2001, L: all}
simulation: {replicas: 256, t_max: 100, seed: 1}
