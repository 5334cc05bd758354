"""Which jobs were last sent for an output, and what has become of them."""

import contextlib
import json
import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hhjax.errors import RunError
from hhjax.files import atomic
from hhjax.jobs.slurm import environment
from hhjax.jobs.slurm.scripts import logs_folder

_LOG_TAIL = 20_000
# Slurm's reasons that no wait will cure, each with its remedy.
_REMEDIES = {
    "PartitionTimeLimit|MaxWall": "lower cluster.time",
    "MaxMem": "lower cluster.memory",
    "MaxCpuPer(Job|Node)": "lower cluster.cpus",
    "MaxGRESPer(Job|Node)|MinGRES": "change cluster.gpus or cluster.partition",
    "PartitionConfig|PartitionNodeLimit|BadConstraints": "ask for what the partition has",
    "InvalidAccount|AccountNotAllowed": "change cluster.account",
    "InvalidQOS|QOSNotAllowed": "change the qos in cluster.options",
    "DependencyNeverSatisfied": "change the dependency in cluster.options",
}


class Job(NamedTuple):
    id: str
    log: str
    units: list[str]  # none for the job that merges
    cluster: str = ""  # if sbatch named one
    user: int | None = None  # who sent it, as colleagues may share an output


class JobState(NamedTuple):
    name: str
    reason: str = ""

    def __str__(self) -> str:
        if self.name != "pending" or self.reason in ("", "None"):
            return self.name
        remedy = next((r for reason, r in _REMEDIES.items() if re.search(reason, self.reason)), "")
        advice = f". It cannot start: cancel the jobs, {remedy}, and submit again" if remedy else ""
        return f"pending ({self.reason}){advice}"


def record_path(output: Path) -> Path:
    return logs_folder(output) / "jobs.json"


def record(output: Path, jobs: Sequence[Job]) -> None:
    with atomic(record_path(output)) as draft:
        draft.write_text(json.dumps(jobs), "utf-8")


def submitted_jobs(output: Path) -> list[Job]:
    """Those of the latest submission."""
    if not os.path.lexists(path := record_path(output)):
        return []
    try:
        return [Job(*job) for job in json.loads(path.read_bytes())]
    except (OSError, ValueError, TypeError):
        raise RunError(
            f"{path} cannot be read, so the run's jobs are unknown. Once `squeue` shows none of "
            "them, delete it."
        ) from None


def ask(command: Sequence[str], cluster: str = "") -> str | None:
    """The output of a command that only reads, or None if Slurm does not answer."""
    clusters = [f"--clusters={cluster}"] if cluster else []
    try:
        done = subprocess.run(
            [command[0], *clusters, *command[1:]],
            env=environment.for_queries(),
            capture_output=True,
            text=True,
            errors="replace",
            timeout=120,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout


def queue_states(jobs: Sequence[Job]) -> dict[str, JobState] | None:
    """The state of each job that is still in the queue, or None if Slurm does not answer."""
    if not jobs:
        return {}
    user = os.getuid() if jobs[0].user is None else jobs[0].user
    command = ["squeue", "--noheader", "--all", "--array", "--format=%i %T %r", f"--user={user}"]
    if (listing := ask(command, jobs[0].cluster)) is None:
        return None
    rows = (line.split(maxsplit=2) for line in listing.splitlines())
    states = {row[0]: JobState(row[1].lower(), *row[2:]) for row in rows if len(row) > 1}
    return {job.id: states[job.id] for job in jobs if job.id in states}


def cancel_command(jobs: Sequence[Job]) -> str:
    clusters = [f"--clusters={job.cluster}" for job in jobs[:1] if job.cluster]
    return " ".join(["scancel", *clusters, *dict.fromkeys(job.id.split("_")[0] for job in jobs)])


def last_error(job: Job) -> str:
    """What hhjax itself said as the job failed, if anything."""
    with contextlib.suppress(OSError), Path(job.log).open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - _LOG_TAIL, 0))
        errors = re.findall("^error: (.*)", log.read().decode(errors="replace"), re.MULTILINE)
        return errors[-1] if errors else ""
    return ""
