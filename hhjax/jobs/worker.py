"""What runs inside a Slurm job. submitit pickles these objects, and calls them there."""

import contextlib
import signal
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import jax
from submitit.helpers import DelayedSubmission

from hhjax.errors import RunError
from hhjax.jobs import local
from hhjax.jobs.cache import compilation_cache
from hhjax.jobs.parts import INPUTS, Parts, read_manifest
from hhjax.studies import plan
from hhjax.studies.base import Study
from hhjax.workspace import Stopped

_GRACE_SECONDS = 600

# The work in progress, where a signal handler can reach it and a pickle does not.
_running: list[tuple[Parts, Future[None]]] = []


def _require_gpu() -> None:
    with contextlib.suppress(RuntimeError):
        if jax.default_backend() != "cpu":
            return
    raise RunError(
        "this job asked for a GPU, and JAX sees none. Install hhjax[cuda], and load the driver's "
        "modules in cluster.setup; or set cluster.gpus to 0."
    )


def _study(config: str, output: Path) -> Study:
    """With the tables as they were when the job was sent."""
    manifest = read_manifest(output)
    is_ours = manifest is not None and manifest.config == config
    return plan(
        config, stored=Parts(output, manifest).load(INPUTS) if manifest and is_ours else None
    )[1]


@dataclass(frozen=True)
class ShareJob:
    config: str
    output: Path
    units: frozenset[str]
    wants_gpu: bool
    force: bool

    def __call__(self) -> None:
        if self.wants_gpu:
            _require_gpu()
        study = _study(self.config, self.output)
        parts = local.open_parts(study, self.output, computes=True, force=self.force)
        if parts is None:
            return
        local.check_memory(study)
        parts.claim()
        missing = parts.missing([unit for unit in study.units if unit.name in self.units])
        print(f"{len(missing)} of this job's {len(self.units)} units are left to do.", flush=True)
        # The work has its own thread, so that a signal handler here can wait for its checkpoint.
        with compilation_cache(), ThreadPoolExecutor(1) as pool:
            signal.signal(signal.SIGTERM, lambda *_: parts.stop.set())
            _running.append((parts, work := pool.submit(local.compute, study, missing, parts)))
            error = work.exception()
        if isinstance(error, Stopped):
            time.sleep(_GRACE_SECONDS)  # Slurm requeues a pre-empted job only if Slurm ends it
        work.result()

    def checkpoint(self) -> DelayedSubmission:
        """submitit calls this shortly before the time limit, and then requeues the job."""
        for parts, work in _running:
            parts.stop.set()
            deadline = time.monotonic() + 60
            while not work.done() and time.monotonic() < deadline:
                time.sleep(0.1)
        return DelayedSubmission(self)


@dataclass(frozen=True)
class MergeJob:
    config: str
    output: Path
    force: bool

    def __call__(self) -> None:
        jax.config.update("jax_platforms", "cpu")  # this job asks for no GPU
        study = _study(self.config, self.output)
        if parts := local.open_parts(study, self.output, force=self.force):
            local.merge(study, parts, self.force)
