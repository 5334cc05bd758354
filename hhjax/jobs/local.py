"""Running a study in this process, into memory or into parts and then an archive."""

import contextlib
import signal
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hhjax.archive.access import check_folder, check_name
from hhjax.archive.netcdf import FORMAT, Result, open_archive, write_archive
from hhjax.console import tell
from hhjax.devices import own_settings
from hhjax.errors import InputError, RunError, Unavailable
from hhjax.files import check_replaceable, check_writable
from hhjax.jobs.identity import Identity
from hhjax.jobs.parts import INPUTS, Parts, fallback_warning, read_manifest
from hhjax.jobs.progress import showing_progress
from hhjax.jobs.shards import Shard
from hhjax.machine import available_memory, size_text
from hhjax.studies import plan
from hhjax.studies.base import Study, Unit
from hhjax.text import first_few
from hhjax.workspace import Arrays, Stopped, Workspace


def check_memory(study: Study, holds_result: bool = False) -> None:
    footprint = study.footprint()
    free = available_memory()
    if footprint.memory > free:
        raise InputError(
            f"the run needs about {size_text(footprint.memory)} of memory, and {size_text(free)} "
            "is free. Take `households` out of simulation.record, raise simulation.sample_every, "
            "or lower ring.m or the number of points. In a Slurm job, raise cluster.memory."
        )
    if holds_result and footprint.memory + footprint.archive + footprint.parts > free:
        raise InputError(
            f"the result, of {size_text(footprint.parts)}, is too large for {size_text(free)} "
            "of free memory. Keep less in simulation.record, lower simulation.replicas, or "
            "stream it to a file with `hhjax run` or `output=`."
        )


def compute(study: Study, units: Sequence[Unit], workspace: Workspace) -> None:
    if units:
        with own_settings(), showing_progress(workspace, sum(u.seconds for u in units)):
            study.compute(units, workspace)


def _reduce(study: Study, workspace: Workspace, identity: Identity) -> Result:
    def load(name: str) -> Arrays:
        workspace.raise_if_stopped()
        if (arrays := workspace.load(name)) is None:
            raise RunError(f"the part {name} is lost or damaged. Run the config again to redo it.")
        return arrays

    with own_settings():
        result = study.reduce(load)
    provenance = {"hhjax_format": np.int32(FORMAT), "study": study.resolved["study"]}
    identity = identity._replace(config=study.archived_config_text)
    dataset = result.dataset.assign_attrs(provenance | identity._asdict())
    if fallback := fallback_warning(workspace):
        dataset.attrs["warnings"] = f"{dataset.attrs.get('warnings', '')}\n{fallback}".strip()
    return result._replace(dataset=dataset, inputs=study.inputs)


def run_in_memory(study: Study, workers: int | None = None) -> xr.Dataset:
    check_memory(study, holds_result=True)
    workspace = Workspace(workers)
    identity = Identity.of(study).computing(study)
    compute(study, study.units, workspace)
    return _reduce(study, workspace, identity).in_memory()


def is_complete(output: Path, identity: Identity) -> bool:
    """Whether the output holds this run's result. Raises if it holds anything else."""
    if not output.exists():
        return False
    remedy = "Choose another output with -o, or replace it with --force."
    try:
        with open_archive(output) as dataset:
            config = dataset.attrs["config"]
            digest = dataset.attrs.get("input_digest", "")
    except Unavailable:
        raise
    except InputError:
        raise InputError(
            f"{output} exists, and is not an archive that hhjax reads. {remedy}"
        ) from None
    if differences := identity.archive_differences(config, digest):
        raise InputError(f"{output} holds another result: {'; '.join(differences)}. {remedy}")
    return True


def open_parts(
    study: Study,
    output: Path,
    *,
    computes: bool = False,
    workers: int | None = None,
    force: bool = False,
) -> Parts | None:
    """The parts folder, checked but untouched, or None if the archive is complete."""
    parts = Parts(output, Identity.of(study), workers)
    check_replaceable(output)
    check_name(output)
    if not force and is_complete(output, parts.identity):
        return None
    check_writable(output)
    check_folder(output)
    if computes:
        parts.identity = parts.identity.computing(study)
    if not force:
        parts.verify()
    return parts


def stored_study(output: Path) -> Study:
    """The study whose parts stand beside the output."""
    if (manifest := read_manifest(output)) is None:
        raise InputError(f"{output}.parts holds no run. Give the name of a run's output, OUT.nc.")
    return plan(manifest.config, stored=Parts(output, manifest).load(INPUTS))[1]


def claim(study: Study, parts: Parts, force: bool = False) -> None:
    """Make the folder this run's, with all that another process needs to go on."""
    parts.claim(force)
    if study.inputs and parts.load(INPUTS) is None:
        parts.save(INPUTS, {name: np.asarray(values) for name, values in study.inputs.items()})


def merge(study: Study, parts: Parts, force: bool = False) -> None:
    """Stream the parts into the archive, and remove them once it is in place."""
    if missing := [unit.name for unit in parts.missing(study.units)]:
        names = first_few(missing, 20)
        raise InputError(
            f"{len(missing):,} of {len(study.units):,} parts of {parts.output} are missing or "
            f"damaged: {names}. Nothing was written. Run or submit the config again to make them."
        )
    result = _reduce(study, parts, parts.identity)
    write_archive(
        result,
        parts.output,
        parts.folder,
        lambda: force or is_complete(parts.output, parts.identity),
    )
    parts.remove()


@contextlib.contextmanager
def stopping_cleanly(parts: Parts) -> Iterator[None]:
    """Let Ctrl-C or SIGTERM end the work once its checkpoints are saved."""
    received: list[int] = []

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        parts.stop.set()  # as well, for Python drops an exception that is raised in a finalizer
        if len(received) == 1:
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, stop) for n in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield
    except (KeyboardInterrupt, Stopped):
        tell(f"Stopped. Finished work is in {parts.folder}. Repeat the command to go on.")
        raise SystemExit(143) if signal.SIGTERM in received else KeyboardInterrupt from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_to_archive(
    study: Study, parts: Parts, shard: Shard | None = None, force: bool = False
) -> None:
    """Do what is missing, and then merge unless this is one shard."""
    check_memory(study)
    claim(study, parts, force)
    with stopping_cleanly(parts):
        try:
            compute(study, parts.missing(shard.share(study.units) if shard else study.units), parts)
            if not shard:
                merge(study, parts, force)
        except (RunError, InputError):
            # Another job may have finished the same run, and taken the parts away.
            if read_manifest(parts.output) or not is_complete(parts.output, parts.identity):
                raise
