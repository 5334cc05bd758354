"""`hhjax run` and `hhjax scf`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hhjax.cli.common import (
    ConfigPath,
    DryRun,
    Force,
    Output,
    Overrides,
    output_path,
    present,
    report,
)
from hhjax.console import say, tell

if TYPE_CHECKING:
    from hhjax.studies.base import Study


def _estimates(study: "Study", shard: str | None, workers: int | None) -> str:
    from hhjax.jobs.progress import duration
    from hhjax.jobs.shards import Shard
    from hhjax.machine import allowed_cores, size_text

    units = Shard.parse(shard).share(study.units) if shard else study.units
    seconds = sum(unit.seconds for unit in units)
    cores = workers or allowed_cores()
    needs = study.footprint()
    return "\n".join(
        [
            f"points   {study.points:,}",
            f"units    {len(units):,}" + (f" of {len(study.units):,}" if shard else ""),
            f"time     roughly {duration(seconds)} of one core, or {duration(seconds / cores)} "
            f"of {cores}",
            f"memory   {size_text(needs.memory + 6e8)} at least, and up to 0.5 GB more "
            "for each worker",
            f"archive  {size_text(needs.archive)} before compression, and "
            f"{size_text(needs.parts)} for the parts",
        ]
    )


def execute(
    study: "Study",
    output: Path,
    *,
    workers: int | None = None,
    shard: str | None = None,
    force: bool = False,
) -> None:
    """Run a study into an archive, and present it."""
    from hhjax.jobs import local
    from hhjax.jobs.cache import compilation_cache
    from hhjax.jobs.shards import Shard

    share = Shard.parse(shard) if shard else None
    with compilation_cache():  # the guard compiles as the parts are opened
        parts = local.open_parts(study, output, computes=True, workers=workers, force=force)
        if parts is None:
            tell(f"{output} is already complete for this config. Use --force to run it again.")
        else:
            local.run_to_archive(study, parts, share, force)
    if share is None:
        present(output, force)
    elif parts:
        tell(f"Shard {shard} is done. When all are, run `hhjax merge` on {output}.")


def run(
    config: ConfigPath,
    output: Output = None,
    overrides: Overrides = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=4096, help="Cores or GPUs to use; by default all.")
    ] = None,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Do share I of N.")] = None,
    dry_run: DryRun = False,
    force: Force = False,
) -> None:
    """Run a config, or go on with one that was stopped."""
    from hhjax.studies import plan

    study = plan(config, overrides or ())[1]
    path = output_path(config, output)
    if dry_run:
        say(f"{study.config_text}\n{_estimates(study, shard, workers)}")
    else:
        execute(study, path, workers=workers, shard=shard, force=force)


def scf(
    n: Annotated[str, typer.Option("-n", metavar="INTEGER", help="People in each household.")],
    w: Annotated[str, typer.Option("-w", metavar="RATE", help="Rate within a household.")],
    b: Annotated[str, typer.Option("-b", metavar="RATE", help="Rate between households.")],
    gamma: Annotated[str, typer.Option(metavar="RATE", help="Rate of recovery.")] = "1",
) -> None:
    """Print the self-consistent field's answer for one point."""
    from hhjax.jobs.cache import compilation_cache
    from hhjax.jobs.local import run_in_memory
    from hhjax.studies import plan

    study = plan({"study": "scf", "model": {"n": n, "w": w, "b": b, "gamma": gamma}})[1]
    with compilation_cache():
        report(run_in_memory(study))
