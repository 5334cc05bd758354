"""Running a study as Slurm jobs: `scripts` are sent by `sending`, and followed in the `queue`.

submitit writes the scripts and runs the `worker` inside each job. hhjax calls `sbatch` and `squeue`
itself, in an `environment` of its choosing, and needs no `sacct`.
"""
