"""`hhjax submit`, `hhjax status` and `hhjax merge`."""

import time
from pathlib import Path
from typing import Annotated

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


def _wait(output: Path, force: bool) -> None:
    from hhjax.jobs import slurm
    from hhjax.jobs.parts import read_manifest

    jobs, pause, silences = slurm.submitted_jobs(output), 1.0, 0
    while (states := slurm.queue_states(jobs)) != {}:
        silences = silences + 1 if states is None else 0
        if silences > 30:
            raise RunError("squeue does not answer. The jobs may go on: see `hhjax status`.")
        time.sleep(pause)
        pause = min(1.1 * pause, 60)
    if read_manifest(output) or not output.exists():
        status(output)
        raise RunError("the jobs ended without an archive. Read the logs above, then submit again.")
    present(output, force)


def submit(
    config: ConfigPath,
    output: Output = None,
    overrides: Overrides = None,
    wait: Annotated[bool, typer.Option("--wait", help="Stay until the jobs end.")] = False,
    dry_run: DryRun = False,
    force: Force = False,
) -> None:
    """Run what is missing of a config as a Slurm job array, then merge it."""
    from hhjax.jobs import local, slurm
    from hhjax.jobs.shards import divide
    from hhjax.studies import plan

    (checked, study), path = plan(config, overrides or ()), output_path(config, output)
    if (parts := local.open_parts(study, path, force=force)) is None:
        tell(f"{path} is already complete for this config. Use --force to run it again.")
        return
    if dry_run:
        missing = study.units if force else parts.missing(study.units)
        jobs = min(checked.cluster.jobs, len(missing))
        say(f"Would send {len(missing):,} of {len(study.units):,} units in {jobs} jobs.")
        say("\n".join(slurm.scripts(checked.cluster, path, jobs)))
        return
    slurm.require_slurm(path)
    if queued := slurm.queue_states(slurm.submitted_jobs(path)):
        parts.verify()
        tell(f"Nothing was sent, as jobs for {path} are still in the queue: {', '.join(queued)}.")
    else:
        local.claim(study, parts, force)
        shares = divide(parts.missing(study.units), checked.cluster.jobs)
        sent = slurm.submit(study, checked.cluster, path, shares, force)
        say(
            f"Sent {sum(map(len, shares)):,} of {len(study.units):,} units in {len(shares)} jobs, "
            f"and the merge as job {sent[-1].id}. The logs are in {Path(sent[-1].log).parent}."
        )
    if wait:
        _wait(path, force)


def _is_merged(archive: Path) -> bool:
    from hhjax.archive.netcdf import open_archive
    from hhjax.jobs.parts import read_manifest

    if read_manifest(archive) or not archive.exists():
        return False
    with open_archive(archive):
        say(f"{archive} is complete.")
    return True


def status(archive: Archive) -> None:
    """Show which of a run's units are done or missing, and which jobs failed."""
    from hhjax.jobs import slurm
    from hhjax.jobs.identity import Identity
    from hhjax.jobs.local import stored_study
    from hhjax.jobs.parts import Parts, read_manifest

    # The queue is read first, so that a job that ends meanwhile is not called failed.
    jobs = slurm.submitted_jobs(archive)
    states = slurm.queue_states(jobs)
    if _is_merged(archive):
        return
    study = stored_study(archive)
    parts = Parts(archive, read_manifest(archive) or Identity.of(study))
    missing = {unit.name: None for unit in parts.missing(study.units)}
    say(f"done     {len(study.units) - len(missing):,} of {len(study.units):,} units")
    say(
        f"missing  {len(missing):,}  {', '.join(list(missing)[:10])}{', ...' * (len(missing) > 10)}"
    )
    for job in jobs:
        is_done = bool(job.units) and missing.keys().isdisjoint(job.units)
        state = "done" if is_done else "unknown" if states is None else states.get(job.id, "failed")
        log = f", see {job.log}" if state in ("failed", "unknown") else ""
        say(f"{'job' if job.units else 'merge'} {job.id}: {state}{log}")
    if not states:
        tell("Run or submit the config again to go on." if missing else "Next: hhjax merge")


def merge(archive: Archive, force: Force = False) -> None:
    """Join a run's finished parts into its archive."""
    from hhjax.jobs import local
    from hhjax.jobs.cache import compilation_cache

    if _is_merged(archive):
        return
    study = local.stored_study(archive)
    parts = local.open_parts(study, archive, force=force)
    if parts is None:
        raise InputError(f"{archive} is already complete. Use --force to merge its parts again.")
    parts.verify()
    with compilation_cache(), local.stopping_cleanly(parts):
        local.merge(study, parts, force)
    present(archive, force)
