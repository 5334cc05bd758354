"""Running work units: in this process, in shards or on Slurm, with parts to resume from."""
