# The paper's figures 3 and 4: the level and a household's spread against b, for n = 1 to 8.
study: scf
model:
  n: {start: 1, stop: 8, num: 8}
  w: 0.2
  b: {start: 0, stop: 3, num: 301}
