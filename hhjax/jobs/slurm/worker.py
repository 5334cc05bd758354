"""What runs inside a Slurm job. submitit pickles these objects, and calls them there."""

import contextlib
import dataclasses
import signal
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import ClassVar

import numpy as np
from submitit.helpers import DelayedSubmission

from hhjax.console import say, tell
from hhjax.devices import keep_off_gpus, local_devices
from hhjax.ensemble.choice import known_fault
from hhjax.errors import InputError, RunError
from hhjax.jobs import local
from hhjax.jobs.cache import compilation_cache
from hhjax.jobs.parts import FALLBACK, INPUTS, Parts, read_manifest
from hhjax.machine import allowed_cores
from hhjax.studies import plan
from hhjax.studies.base import Study
from hhjax.workspace import Stopped

_GRACE_SECONDS = 600
_STARTED = time.monotonic()

# The work in progress, where a signal handler can reach it and a pickle does not.
_running: list[tuple[Parts, Future[None]]] = []


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    """End the log with one line, which `hhjax status` repeats."""
    try:
        yield
    except (InputError, RunError):
        sys.excepthook = lambda _, error, __: tell(f"error: {error}")
        raise


def _require_gpu() -> None:
    if local_devices()[0].platform == "cpu":
        raise RunError(
            "this job asked for a GPU, and JAX sees none. Install hhjax[cuda], and load the "
            "driver's modules in cluster.setup; or set cluster.gpus to 0."
        )


def _note_fallback(parts: Parts) -> None:
    """Nobody reads the log of a job that runs, so `hhjax status` and the archive say it too."""
    if parts.identity.kernel == "jax" and (fault := known_fault(local_devices()[0])):
        warning = f"A job that asked for a GPU ran on the slower jax kernel, as {fault}."
        parts.save(FALLBACK, {"warning": np.array(" ".join(warning.split()))})
        parts.has_saved = False  # it is no progress


def _study(config: str, output: Path) -> Study:
    """With the tables as they were when the job was sent."""
    manifest = read_manifest(output)
    if manifest is None or manifest.config != config:
        return plan(config)[1]
    return plan(config, stored=Parts(output, manifest).load(INPUTS))[1]


def _share_of_limit(minutes: int) -> float:
    """How much of its time this try took. One that ended early may have been pre-empted."""
    return min(max((time.monotonic() - _STARTED) / (60 * minutes), 0.1), 1)


@dataclasses.dataclass(frozen=True)
class ShareJob:
    config: str
    output: Path
    units: frozenset[str]
    wants_gpu: bool
    force: bool
    minutes: int = 60
    wasted: float = 0  # in time limits, by the latest tries that saved nothing

    @_plain_errors()
    def __call__(self) -> None:
        if self.wants_gpu:
            _require_gpu()
        else:
            keep_off_gpus()  # not all sites hide the GPUs of other jobs
        study = _study(self.config, self.output)
        parts = local.open_parts(study, self.output, computes=True, force=self.force)
        if parts is None:
            return
        local.check_memory(study)
        parts.claim()
        if self.wants_gpu:
            _note_fallback(parts)
        missing = parts.missing([unit for unit in study.units if unit.name in self.units])
        say(f"{len(missing)} of this job's {len(self.units)} units are left to do.")
        say(f"Device: {parts.identity.device}. Cores: {allowed_cores()}.")
        say(f"Kernel: {parts.identity.kernel}.")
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
        has_saved = any(parts.has_saved for parts, _ in _running)
        wasted = 0 if has_saved else self.wasted + _share_of_limit(self.minutes)
        if wasted >= 0.5:
            raise RunError(
                "this job ran out of time with nothing to save, and would do so again. Raise "
                "cluster.time, and submit again."
            )
        return DelayedSubmission(dataclasses.replace(self, wasted=wasted))


@dataclasses.dataclass(frozen=True)
class MergeJob:
    config: str
    output: Path
    force: bool
    minutes: int = 60
    wasted: float = 0

    units: ClassVar[frozenset[str]] = frozenset()

    @_plain_errors()
    def __call__(self) -> None:
        keep_off_gpus()
        study = _study(self.config, self.output)
        if parts := local.open_parts(study, self.output, force=self.force):
            local.merge(study, parts, self.force)

    def checkpoint(self) -> DelayedSubmission:
        """A merge starts afresh, so it gets one more full try, in case the disk was busy."""
        if (wasted := self.wasted + _share_of_limit(self.minutes)) > 1:
            raise RunError(
                "the merge ran out of time again. Raise cluster.time and submit again, or run "
                "`hhjax merge`. The parts are kept."
            )
        return DelayedSubmission(dataclasses.replace(self, wasted=wasted))
