"""The variables that Slurm's commands get. Many change what they do, and outrank a script."""

import os
from collections.abc import Iterator

from hhjax.jobs.slurm.scripts import Script

# These say how to reach Slurm. The rest of its variables describe a job that we may be inside.
_CONNECTION = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
_OF_A_JOB = ("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_", "PMI_", "PMIX_", "PJRT_NPROC")
_OF_ITS_GPUS = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL")

# The variables that override or contradict an option, beside the one named after it.
_CONFLICTING = {
    "time": ("TIMELIMIT",),
    "requeue": ("NO_REQUEUE",),
    "switches": ("REQ_SWITCH",),
    "output": ("ERROR",),
    "cpus-per-task": ("CPUS_PER_GPU",),
    **dict.fromkeys(
        ("mem", "mem-per-cpu", "mem-per-gpu"), ("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU")
    ),
}
_NEVER = ("ARRAY_INX", "WAIT")
_GPUS = ("GRES", "GPUS", "GPUS_PER_NODE", "GPUS_PER_TASK", "GPUS_PER_SOCKET", "TRES_PER_TASK")
_WITH_GPUS = ("GPU_BIND", "GPU_FREQ", "GRES_FLAGS", "MEM_PER_GPU")


def _overridden(script: Script) -> Iterator[str]:
    """The config alone says whether a job has GPUs, as its parts must all be from one device."""
    names = [*_NEVER, *_GPUS, *(() if script.wants_gpu else _WITH_GPUS)]
    for option in script.options:
        names += [option.upper().replace("-", "_"), *_CONFLICTING.get(option, ())]
    yield from (f"SBATCH_{name}" for name in names)
    if "clusters" in script.options:
        yield "SLURM_CLUSTERS"
    if (platforms := os.environ.get("JAX_PLATFORMS")) and (platforms == "cpu") == script.wants_gpu:
        yield "JAX_PLATFORMS"


def for_sbatch(script: Script) -> dict[str, str]:
    dropped = set(_overridden(script))
    return {
        name: value
        for name, value in os.environ.items()
        if name not in dropped
        and (
            name in (*_CONNECTION, "SLURM_CLUSTERS")
            or not name.startswith(_OF_A_JOB + _OF_ITS_GPUS)
        )
    }


def notes(script: Script) -> list[str]:
    """What the user's own variables do to this script, or would have done."""
    dropped = set(_overridden(script)) & os.environ.keys()
    kept = {name for name in os.environ if name.startswith("SBATCH_")} - dropped
    return [
        f"{opening}: {', '.join(f'{name}={os.environ[name]}' for name in sorted(names))}."
        for opening, names in (
            ("The config takes the place of these variables", dropped),
            ("The jobs also follow these variables", kept),
        )
        if names
    ]


def for_queries() -> dict[str, str]:
    """With nothing that filters the queue, or points at another cluster than the jobs'."""
    return {
        name: value
        for name, value in os.environ.items()
        if name in _CONNECTION or not name.startswith(("SQUEUE_", "SCONTROL_", "SLURM_"))
    }
