"""Sending a run to Slurm through submitit, and following it with `squeue` alone."""

import getpass
import json
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import submitit
from submitit.core.utils import FailedJobError, FailedSubmissionError

from hhjax.config.cluster_section import ClusterSection
from hhjax.errors import InputError, RunError
from hhjax.files import atomic
from hhjax.jobs.worker import MergeJob, ShareJob
from hhjax.studies.base import Study, Unit

_MOST_TIMEOUTS = 1000


class Job(NamedTuple):
    id: str
    log: str
    units: list[str]  # none for the job that merges


class _Executor(submitit.SlurmExecutor):
    @classmethod
    def affinity(cls) -> int:
        return 1  # so that a script can be drafted where there is no Slurm


def _logs_folder(output: Path) -> Path:
    """Beside the parts, not in them, so that the merge's own log outlives them."""
    folder = output.absolute().with_name(f"{output.name}.logs")
    if re.search(r"[%\\]", str(folder)) or not str(folder).isprintable():
        raise InputError(
            f"{output}: Slurm reads %, backslashes and control characters in a log's path as "
            "commands. Choose an output whose whole path has none."
        )
    return folder


def _is_about_gpus(option: str, value: Any) -> bool:
    return "gpu" in option or (option in ("gres", "tres-per-task") and "gpu" in str(value))


def _parameters(cluster: ClusterSection, output: Path, after: str | None = None) -> dict[str, Any]:
    """For the array, or for the merge that comes `after` it."""
    options = {"requeue": True} | cluster.options
    if after:
        options = {k: v for k, v in options.items() if not _is_about_gpus(k, v)}
        # Not afterok: the merge should say what is missing, not wait in the queue for ever.
        options["dependency"] = f"afterany:{after}"
    return {
        "job_name": f"{'merge' if after else 'hhjax'}-{output.stem}",
        "partition": cluster.partition,
        "account": cluster.account,
        "time": cluster.time,
        "signal_delay_s": min(120, 15 * cluster.time),
        "cpus_per_task": 1 if after else cluster.cpus,
        "gpus_per_node": None if after else cluster.gpus or None,
        "mem": cluster.memory,
        "setup": cluster.setup,
        # From Slurm 22.05, srun does not inherit this from sbatch.
        "srun_args": [] if after else [f"--cpus-per-task={cluster.cpus}"],
        "array_parallelism": cluster.jobs,
        "wckey": None,
        "stderr_to_stdout": True,
        "additional_parameters": options,
    }


def _executor(output: Path, parameters: dict[str, Any]) -> _Executor:
    executor = _Executor(_logs_folder(output), max_num_timeout=_MOST_TIMEOUTS)
    executor.update_parameters(**parameters)
    return executor


def scripts(cluster: ClusterSection, output: Path, jobs: int) -> list[str]:
    """The batch scripts of the array and of the merge, as submitit will write them."""
    array = _executor(output, _parameters(cluster, output))
    array.parameters["map_count"] = jobs if jobs > 1 else None
    merge = _executor(output, _parameters(cluster, output, after="ARRAY"))
    executors = [array, merge] if jobs else [merge]
    return [e._make_submission_file_text(e._submitit_command_str, "") for e in executors]


def require_slurm(output: Path) -> None:
    _logs_folder(output)
    if not shutil.which("sbatch"):
        raise InputError(
            "there is no sbatch here. Submit from a Slurm login node, or use "
            "`hhjax run --shard I/N` under another scheduler."
        )


def submit(
    study: Study, cluster: ClusterSection, output: Path, shares: Sequence[list[Unit]], force: bool
) -> list[Job]:
    """Send a job for each share and one that merges, and note them for `hhjax status`."""
    wants_gpu = bool(cluster.gpus) or any(_is_about_gpus(*o) for o in cluster.options.items())
    config, path, jobs = study.config_text, output.absolute(), []
    names = [[unit.name for unit in share] for share in shares]
    work = [ShareJob(config, path, frozenset(units), wants_gpu, force) for units in names]
    try:
        sent = _executor(output, _parameters(cluster, output)).submit_array(work) if work else []
        jobs = [Job(j.job_id, str(j.paths.stdout), u) for j, u in zip(sent, names, strict=True)]
        merging = _parameters(cluster, output, after=jobs[0].id.split("_")[0] if jobs else "none")
        if not jobs:
            del merging["additional_parameters"]["dependency"]
        last = _executor(output, merging).submit(MergeJob(config, path, force))
        jobs.append(Job(last.job_id, str(last.paths.stdout), []))
    except (FailedJobError, FailedSubmissionError, OSError) as error:
        sequel = "The array is queued; run `hhjax merge` after it." if jobs else "Check `cluster:`."
        raise RunError(f"Slurm refused a job: {str(error).strip()}\n{sequel}") from None
    finally:
        if jobs:
            with atomic(_logs_folder(output) / "jobs.json") as draft:
                draft.write_text(json.dumps(jobs), "utf-8")
    return jobs


def submitted_jobs(output: Path) -> list[Job]:
    """Those of the latest submission."""
    try:
        return [Job(*job) for job in json.loads((_logs_folder(output) / "jobs.json").read_bytes())]
    except (OSError, ValueError, TypeError):
        return []


def queue_states(jobs: Sequence[Job]) -> dict[str, str] | None:
    """The state of each job that is still in the queue, or None if Slurm does not answer."""
    if not jobs:
        return {}
    command = ["squeue", "--noheader", "--all", "--array", "--format=%i %T"]
    try:
        listing = subprocess.check_output(
            [*command, f"--user={getpass.getuser()}"],
            text=True,
            timeout=120,
            stderr=subprocess.PIPE,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    states = dict(line.split(maxsplit=1) for line in listing.splitlines() if " " in line)
    return {job.id: states[job.id].lower() for job in jobs if job.id in states}
