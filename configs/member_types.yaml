# Two adults and a child on a ring. Only the children meet other households, at school.
model:
  members: {adult: 2, child: 1}
  w:  # target: {source: rate}
    adult: {adult: 0.2, child: 0.4}
    child: {adult: 0.3}
  b:
    child: {child: 1.5}
  gamma: {adult: 1, child: 0.7}
ring: {m: 501, L: 10}
simulation: {replicas: 256, t_max: 60, sample_every: 1, seed: 1}
