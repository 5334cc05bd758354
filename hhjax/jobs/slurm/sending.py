"""Handing a run's jobs to `sbatch`."""

import contextlib
import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from submitit.core.utils import JobPaths
from submitit.helpers import DelayedSubmission

from hhjax.config.cluster_section import ClusterSection
from hhjax.errors import InputError, RunError
from hhjax.files import atomic
from hhjax.jobs.slurm import environment, queue
from hhjax.jobs.slurm.queue import Job
from hhjax.jobs.slurm.scripts import Script, array_script, check_log_path, logs_folder, merge_script
from hhjax.jobs.slurm.worker import MergeJob, ShareJob
from hhjax.studies.base import Study, Unit

_MOST_TIMEOUTS = 1000
_REMEDIES = {
    "MaxSubmit": "Lower cluster.jobs, or wait for your other jobs.",
    "time limit|MaxWall": "Lower cluster.time.",
    "account": "Check cluster.account.",
    "partition": "Check cluster.partition.",
    "memory": "Lower cluster.memory.",
    "gres": "Check cluster.gpus, and that cluster.partition has GPUs.",
    "unable to contact|timed out": "Submit again when Slurm answers.",
    "": "Check `cluster:`.",
}


class Refused(RunError):
    """Slurm took none of the jobs."""


def require_slurm(output: Path) -> None:
    check_log_path(output)
    if not shutil.which("sbatch"):
        raise InputError(
            "there is no sbatch here. Submit from a Slurm login node, or use "
            "`hhjax run --shard I/N` under another scheduler."
        )


def _remedy(complaint: str) -> str:
    if "job array specification" in complaint:
        found = re.search(
            r"MaxArraySize\s*= (\d+)", queue.ask(["scontrol", "show", "config"]) or ""
        )
        most = f", which is {max(int(found[1]), 1)} here" if found else ""
        return f"Lower cluster.jobs to the site's MaxArraySize{most}."
    return next(remedy for word, remedy in _REMEDIES.items() if re.search(word, complaint, re.I))


def _sbatch(script: Script, folder: Path) -> tuple[str, str]:
    """The job's number, and the cluster that took it if that was a choice."""
    try:
        folder.mkdir(exist_ok=True)
        with atomic(path := folder / f"sending-{os.getpid()}.sh") as draft:
            draft.write_text(script.text, "utf-8")
        done = subprocess.run(
            ["sbatch", path],
            env=environment.for_sbatch(script),
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise Refused(f"cannot send a job: {error}. Mend that, and submit again.") from None
    said = r"^(?:Submitted batch job )?(\d+)(?:(?: on cluster |;)(\S+))?\s*$"
    if done.returncode or not (found := re.search(said, done.stdout, re.MULTILINE)):
        path.unlink()
        with contextlib.suppress(OSError):
            folder.rmdir()
        complaint = done.stderr.strip() or done.stdout.strip()
        raise Refused(f"Slurm refused a job: {complaint}\n{_remedy(complaint)}")
    path.replace(folder / f"{found[1]}_submission.sh")
    return found[1], found[2] or ""


def _send(
    script: Script, output: Path, work: Sequence[ShareJob | MergeJob], earlier: list[Job]
) -> list[Job]:
    """A job that starts at once waits for its pickle, whose name holds the job's number."""
    folder = logs_folder(output)
    number, where = _sbatch(script, folder)
    ids = [f"{number}_{index}" for index in range(len(work))] if len(work) > 1 else [number]
    jobs = [
        Job(id, str(JobPaths(folder, id).stdout), sorted(one.units), where, os.getuid())
        for id, one in zip(ids, work, strict=True)
    ]
    queue.record(output, earlier + jobs)
    for id, one in zip(ids, work, strict=True):
        delayed = DelayedSubmission(one)
        delayed.set_timeout(one.minutes, _MOST_TIMEOUTS)
        with atomic(JobPaths(folder, id).submitted_pickle) as draft:
            delayed.dump(draft)
    return earlier + jobs


def submit(
    study: Study, cluster: ClusterSection, output: Path, shares: Sequence[list[Unit]], force: bool
) -> list[Job]:
    """Send a job for each share and one that merges, and note them for `hhjax status`."""
    config = study.config_text
    path = output.absolute()
    minutes = cluster.time
    merge = [MergeJob(config, path, force, minutes)]
    if not shares:
        return _send(merge_script(cluster, output), output, merge, [])
    script = array_script(cluster, output, len(shares))
    names = (frozenset(unit.name for unit in share) for share in shares)
    work = [ShareJob(config, path, units, script.wants_gpu, force, minutes) for units in names]
    jobs = _send(script, output, work, [])
    try:
        script = merge_script(cluster, output, jobs[0].id.split("_")[0], jobs[0].cluster)
        return _send(script, output, merge, jobs)
    except Refused as error:
        sequel = f"Run `hhjax merge{' --force' if force else ''}` after it."
        cause = str(error).rpartition("\n")[0] or error
        raise RunError(f"{cause}\nThat was the merge; the array is queued. {sequel}") from None
