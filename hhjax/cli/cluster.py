"""`hhjax submit`, `hhjax status` and `hhjax merge`."""

import os
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hhjax.cli.common import (
    Archive,
    ConfigPath,
    DryRun,
    Force,
    Output,
    Overrides,
    output_path,
    present,
)
from hhjax.console import say, tell
from hhjax.errors import InputError, RunError
from hhjax.files import target
from hhjax.text import first_few

if TYPE_CHECKING:
    from hhjax.config.cluster_section import ClusterSection
    from hhjax.jobs.parts import Parts
    from hhjax.jobs.slurm.queue import JobState
    from hhjax.studies.base import Study


def _tell_waiting(states: "dict[str, JobState]", told: set[str]) -> None:
    for job, state in states.items():
        if state.name == "pending" and state.reason not in ("", "None", "Dependency", *told):
            told.add(state.reason)
            tell(f"job {job}: {state}")


def _wait(output: Path, force: bool) -> None:
    from hhjax.jobs.parts import read_manifest
    from hhjax.jobs.slurm import queue

    jobs = queue.submitted_jobs(output)
    pause = 1.0
    silences = 0
    told = set[str]()
    while (states := queue.queue_states(jobs)) != {}:
        silences = silences + 1 if states is None else 0
        if silences > 30:
            raise RunError("squeue does not answer. The jobs may go on: see `hhjax status`.")
        _tell_waiting(states or {}, told)
        time.sleep(pause)
        pause = min(1.1 * pause, 60)
    if read_manifest(output) or not output.exists():
        status(output)
        raise RunError("the jobs ended without an archive. Read the logs above, then submit again.")
    present(output, force)


def _is_queued(output: Path) -> bool:
    from hhjax.jobs.slurm import queue

    jobs = queue.submitted_jobs(output)
    if (states := queue.queue_states(jobs)) is None:
        raise RunError(
            f"squeue does not answer, so the last jobs for {output} may still be queued, and "
            "nothing was sent. Submit again later. If you know that they are gone, delete "
            f"{queue.record_path(output)}."
        )
    if states:
        tell(
            f"Nothing was sent, as {len(states):,} jobs for {output} are still in the queue. "
            f"`hhjax status` shows them, and `{queue.cancel_command(jobs)}` cancels them."
        )
    return bool(states)


def _send(study: "Study", cluster: "ClusterSection", parts: "Parts", force: bool) -> None:
    from hhjax.jobs import local
    from hhjax.jobs.parts import MISMATCH, read_manifest
    from hhjax.jobs.shards import divide
    from hhjax.jobs.slurm import queue, sending

    # Only a job can tell that the parts are from another device or kernel than its own.
    errors = map(queue.last_error, queue.submitted_jobs(parts.output))
    if force and any(MISMATCH in error for error in errors) and read_manifest(parts.output):
        parts.remove()
    is_new = not parts.folder.exists()
    local.claim(study, parts, force)
    shares = divide(parts.missing(study.units), cluster.jobs)
    try:
        sent = sending.submit(study, cluster, parts.output, shares, force)
    except sending.Refused:
        if is_new:
            parts.remove()
        raise
    say(
        f"Sent {sum(map(len, shares)):,} of {len(study.units):,} units in {len(shares)} jobs, "
        f"and the merge as job {sent[-1].id}. The logs are in {Path(sent[-1].log).parent}."
    )


def submit(
    config: ConfigPath,
    output: Output = None,
    overrides: Overrides = None,
    wait: Annotated[bool, typer.Option("--wait", help="Stay until the jobs end.")] = False,
    dry_run: DryRun = False,
    force: Force = False,
) -> None:
    """Run what is missing of a config as a Slurm job array, then merge it."""
    from hhjax.devices import keep_off_gpus
    from hhjax.jobs import local
    from hhjax.jobs.parts import read_manifest
    from hhjax.jobs.slurm import environment, scripts, sending
    from hhjax.studies import plan

    keep_off_gpus()
    (checked, study) = plan(config, overrides or ())
    path = output_path(config, output)
    cluster = checked.cluster
    if (parts := local.open_parts(study, path, force=force)) is None:
        tell(f"{path} is already complete for this config. Use --force to run it again.")
        return
    for note in environment.notes(scripts.array_script(cluster, path, cluster.jobs)):
        tell(note)
    if dry_run:
        missing = study.units if force else parts.missing(study.units)
        jobs = min(cluster.jobs, len(missing))
        say(f"Would send {len(missing):,} of {len(study.units):,} units in {jobs} jobs.")
        if jobs:
            say(scripts.array_script(cluster, path, jobs).text)
        say(scripts.merge_script(cluster, path, after="ARRAY" if jobs else "").text)
        return
    sending.require_slurm(path)
    if not _is_queued(path):
        _send(study, cluster, parts, force)
    elif differences := parts.identity.differences(read_manifest(path) or parts.identity):
        raise InputError(
            f"those jobs are another run's: {'; '.join(differences)}. Cancel them first, or "
            "choose another output with -o."
        )
    if wait:
        _wait(path, force)


def _is_merged(archive: Path) -> bool:
    from hhjax.archive.netcdf import open_archive
    from hhjax.jobs.parts import read_manifest

    if read_manifest(archive) or not os.path.lexists(archive):
        return False
    with open_archive(archive):
        say(f"{archive} is complete.")
    return True


def status(archive: Archive) -> None:
    """Show which of a run's units are done or missing, and which jobs failed."""
    from hhjax.devices import keep_off_gpus
    from hhjax.jobs.identity import Identity
    from hhjax.jobs.local import stored_study
    from hhjax.jobs.parts import Parts, fallback_warning, read_manifest
    from hhjax.jobs.slurm import queue

    # The queue is read first, so that a job that ends meanwhile is not called failed.
    jobs = queue.submitted_jobs(archive := target(archive))
    states = queue.queue_states(jobs)
    if _is_merged(archive):
        return
    keep_off_gpus()
    study = stored_study(archive)
    parts = Parts(archive, read_manifest(archive) or Identity.of(study))
    missing = {unit.name: None for unit in parts.missing(study.units)}
    say(f"done     {len(study.units) - len(missing):,} of {len(study.units):,} units")
    say(f"missing  {len(missing):,}  {first_few(list(missing), 10)}")
    for job in jobs:
        state = "unknown" if states is None else states.get(job.id, "failed")
        if job.units and missing.keys().isdisjoint(job.units):
            state = "done"
        log = f", see {job.log}" if state in ("failed", "unknown") else ""
        say(f"{'job' if job.units else 'merge'} {job.id}: {state}{log}")
        if state == "failed" and (error := queue.last_error(job)):
            say(f"  {error}")
    if fallback := fallback_warning(parts):
        tell(f"warning: {fallback}")
    again = " --force" if archive.exists() else ""  # as the run was to replace it
    if states is None:
        tell("squeue does not answer, so the jobs may still be queued. Ask again later.")
    elif states:
        tell(f"`{queue.cancel_command(jobs)}` cancels the jobs.")
    elif missing:
        tell(f"Run or submit the config again{again and ' with --force'} to go on.")
    else:
        tell(f"Next: hhjax merge{again} {shlex.quote(str(archive))}")


def merge(archive: Archive, force: Force = False) -> None:
    """Join a run's finished parts into its archive."""
    from hhjax.devices import keep_off_gpus
    from hhjax.jobs import local
    from hhjax.jobs.cache import compilation_cache

    if _is_merged(archive := target(archive)):
        return
    keep_off_gpus()
    study = local.stored_study(archive)
    parts = local.open_parts(study, archive, force=force)
    if parts is None:
        raise InputError(f"{archive} is already complete. Use --force to merge its parts again.")
    parts.verify()
    with compilation_cache(), local.stopping_cleanly(parts):
        local.merge(study, parts, force)
    present(archive, force)
