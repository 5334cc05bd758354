# The paper's figures 1 and 2: the level and a household's spread against b, for several w.
study: scf
model:
  n: 3
  w: [0, 0.2, 0.5, 1, 2]
  b: {start: 0, stop: 3, num: 301}
