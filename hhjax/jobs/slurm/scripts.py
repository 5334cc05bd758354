"""The batch scripts of a run's array and of its merge."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import submitit

from hhjax.config.cluster_section import ClusterSection
from hhjax.errors import InputError

_PREAMBLE = [
    # Under --export=NONE, srun would drop all that the setup has loaded.
    "export SLURM_EXPORT_ENV=ALL",
    'export OPENBLAS_NUM_THREADS="${OPENBLAS_NUM_THREADS:-1}"',
    'export TF_CPP_MIN_LOG_LEVEL="${TF_CPP_MIN_LOG_LEVEL:-3}"',
    "unset SLURM_CLUSTERS",  # a job requeues itself on the cluster that it runs on
]


class Script(NamedTuple):
    text: str
    options: frozenset[str]  # the long names of the sbatch options that it sets
    wants_gpu: bool


class _Executor(submitit.SlurmExecutor):
    @classmethod
    def affinity(cls) -> int:
        return 1  # so that a script can be drafted where there is no Slurm


def logs_folder(output: Path) -> Path:
    """Beside the parts, not in them, so that the merge's own log outlives them."""
    return output.absolute().with_name(f"{output.name}.logs")


def check_log_path(output: Path) -> None:
    folder = str(logs_folder(output))
    if re.search(r"[%\\]", folder) or not folder.isprintable():
        raise InputError(
            f"{output}: Slurm reads %, backslashes and control characters in a log's path as "
            "commands. Choose an output whose whole path has none."
        )


def _asks_for_gpus(options: Mapping[str, Any]) -> bool:
    return any(
        name.startswith("gpus") or (name in ("gres", "tres-per-task") and "gpu" in str(value))
        for name, value in options.items()
    )


def _script(
    cluster: ClusterSection, output: Path, name: str, cpus: int, count: int, options: dict[str, Any]
) -> Script:
    check_log_path(output)
    executor = _Executor(logs_folder(output))
    executor.update_parameters(
        job_name=f"{name}-{output.stem}",
        partition=cluster.partition,
        account=cluster.account,
        time=cluster.time,
        signal_delay_s=min(120, 15 * cluster.time),
        cpus_per_task=cpus,
        mem=cluster.memory,
        setup=[*cluster.setup, *_PREAMBLE],
        # From Slurm 22.05, srun does not inherit the first from sbatch. Without the second, a site
        # that gives out whole nodes or cores may start a copy of the job on each CPU.
        srun_args=[f"--cpus-per-task={cpus}", "--ntasks=1"],
        array_parallelism=cluster.jobs,
        wckey=None,
        stderr_to_stdout=True,
        # With --quiet, sbatch would not say which job it made.
        additional_parameters={"requeue": True} | {k: options[k] for k in options if k != "quiet"},
    )
    executor.parameters["map_count"] = count if count > 1 else None
    text = executor._make_submission_file_text(executor._submitit_command_str, "")
    names = frozenset(re.findall(r"^#SBATCH --([\w-]+)", text, re.MULTILINE))
    return Script(text, names, _asks_for_gpus(options))


def array_script(cluster: ClusterSection, output: Path, jobs: int) -> Script:
    options = dict(cluster.options)
    if cluster.gpus and not _asks_for_gpus(options):
        # Not --gpus-per-node, which only a site with select/cons_tres accepts.
        others = f",{options['gres']}" if "gres" in options else ""
        options["gres"] = f"gpu:{cluster.gpus}{others}"
    return _script(cluster, output, "hhjax", cluster.cpus, jobs, options)


def merge_script(cluster: ClusterSection, output: Path, after: str = "", where: str = "") -> Script:
    """To follow the array `after`, if there is one, on the cluster `where` that took it."""
    options = {
        name: value
        for name, value in cluster.options.items()
        if "gpu" not in name and name != "gres-flags" and not _asks_for_gpus({name: value})
    }
    if after:
        # Not afterok: the merge should say what is missing, not wait in the queue for ever.
        options["dependency"] = f"afterany:{after}"
    if where:
        options["clusters"] = where
    return _script(cluster, output, "merge", 1, 1, options)
