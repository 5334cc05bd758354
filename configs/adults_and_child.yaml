# Two adults and a child, who alone meets other households, at school.
study: scf
model:
  members: {adult: 2, child: 1}
  w:  # target: {source: rate}
    adult: {adult: 0.2, child: 0.4}
    child: {adult: 0.3}
  b:
    child: {child: 1.5}
  gamma: {adult: 1, child: 0.7}
initial: {fraction: 0.01}
simulation: {t_max: 20, sample_every: 0.1}
