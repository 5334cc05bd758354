# The contact process at its threshold, from one case: three powers of time.
model: {n: 1, w: 0, b: 3.29785}
ring: {m: 1001, L: 1}
initial: {households: [0]}
simulation:
  replicas: 65536
  times: {start: 1, stop: 1000, num: 31, scale: log}
  record: [spreading]
  seed: 1
