# A long sweep near the threshold as a Slurm array of GPU jobs: hhjax submit gpu_cluster.yaml
study: range
model:
  n: 3
  w: 0.2
  b: {start: 0.9, stop: 1.1, num: 5}
ring:
  m: 4001
  L: [3, 4, 5, 6, 8, 12, 20, 50]
simulation:
  replicas: 16384
  t_max: 20000
  burn_in: 5000
  sample_every: 50
  record: []
  seed: 1
cluster:  # the names here are examples: use your site's
  jobs: 16
  partition: gpu
  account: my-project
  time: 4h
  gpus: 1
  cpus: 2
  memory: 32G
  setup:
    - module load cuda
  options: {mail-type: FAIL}
