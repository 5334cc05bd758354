"""What this installation can do on this machine, in lines for a bug report."""

import contextlib
import importlib.metadata
import os
import platform
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hhjax
from hhjax.devices import local_devices
from hhjax.engines import engine_for
from hhjax.engines.initial import Initial
from hhjax.engines.uneven import ExactTokens
from hhjax.ensemble import choice
from hhjax.ensemble.driver import run_tasks
from hhjax.ensemble.guard_problems import Family
from hhjax.ensemble.task import Protocol, Task
from hhjax.errors import RunError
from hhjax.kernels.compiled import BLOCK_HOUSEHOLDS, KernelMissing, kernel
from hhjax.machine import allowed_cores, available_memory, size_text
from hhjax.model.links import Graph, Stencil
from hhjax.model.point import Point
from hhjax.names import KERNELS
from hhjax.workspace import Workspace

_PACKAGES = "jax jaxlib jax-cuda12-plugin jax-cuda13-plugin warp-lang numpy scipy xarray netCDF4"
_VARIABLES = "HHJAX_", "JAX_", "XLA_", "CUDA_VISIBLE_DEVICES"
_TIMED = Point.plain(3, 501, 150, 0.2, 1.0, 1.0)
_TIMED_LEAP = _TIMED._replace(method="tau_leap", tau=0.25)
_TIMED_SECONDS = 0.5


def _versions() -> Iterator[str]:
    for name in _PACKAGES.split():
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            yield f"{name} {importlib.metadata.version(name)}"


def _processor() -> str:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _problems() -> dict[str, Family]:
    def family(point: Point, **changes: Any) -> Family:
        return Family.of(engine_for(point))._replace(**changes)

    everything = {"records_households": True, "records_covariance": True}
    large = Point.plain(3, BLOCK_HOUSEHOLDS + 1, 5, 0.2, 1.0, 1.0, "tau_leap", 0.25)
    typed = {"links": Graph, "has_types": True, "variant": (False,)}
    return {
        "ring": family(_TIMED),
        "ring, with every record": family(_TIMED, **everything, is_quasi_stationary=True),
        "random mixing": family(Point.plain(3, 501, "all", 0.2, 1.0, 1.0)),
        "network": family(_TIMED, engine=ExactTokens, **typed),
        "people who differ": family(_TIMED._replace(spread=1.0, importation=0.01)),
        "leaps on a torus, with treatments": family(_TIMED_LEAP, links=Stencil, is_driven=True),
        "leaps on a large ring": family(large),
    }


def _speed(name: str, point: Point, device: Any) -> float:
    """Events or households' steps a second on one core or GPU, in a long run after compiling."""
    replicas = 64 if device.platform == "cpu" else 2**15
    t_max = 0.25
    with choice.insisting_on(name):
        while True:
            protocol = Protocol(1, np.linspace(0, t_max, 11), t_max, initial=Initial(0.26))
            started = time.perf_counter()
            run_tasks([Task("timed", point, 0, replicas)], protocol, workspace := Workspace(1))
            if (seconds := time.perf_counter() - started) > _TIMED_SECONDS and t_max > 0.25:
                if point.tau:
                    return replicas * point.m * t_max / point.tau / seconds
                return (workspace.load("timed") or {})["events"].sum() / seconds
            t_max *= 4


class Diagnosis:
    has_failed = False  # a kernel that is merely missing is no failure

    def lines(self) -> Iterator[str]:
        python = f"Python {platform.python_version()}"
        yield f"hhjax {hhjax.__version__}, {python}, {platform.platform()}"
        yield ", ".join(_versions())
        yield f"{_processor()}: {allowed_cores()} cores and {size_text(available_memory())} to use"
        yield from (f"{k}={v}" for k, v in sorted(os.environ.items()) if k.startswith(_VARIABLES))
        try:
            devices = local_devices()
            yield f"devices: {', '.join(f'{device} ({device.device_kind})' for device in devices)}"
            yield "\nkernels, timed on one core or GPU with 501 households of 3 on a ring:"
            for name in [*KERNELS, "jax"]:
                yield from self._kernel(name, devices)
            yield f"\nA run uses {choice.kernel_name([_TIMED], devices[0], quietly=True)}."
        except RunError as error:
            self.has_failed = True
            yield f"FAILED: {error}"

    def _kernel(self, name: str, devices: list[Any]) -> Iterator[str]:
        try:
            how = "the reference" if name == "jax" else kernel(name).load(devices[0])
        except KernelMissing as cause:
            is_needed = KERNELS[name] == devices[0].platform
            yield f"  {name}: missing{'' if is_needed else ', and not needed here'}: {cause}."
            return
        yield f"  {name}: {how}"
        is_sound = True
        for problem, family in _problems().items() if name != "jax" else ():
            faults = (choice.check(name, family, device, recall=False) for device in devices)
            fault = next(filter(None, faults), None)
            is_sound &= fault is None
            yield f"    {problem}: {f'FAILED: {fault}.' if fault else 'agrees with the reference'}"
        self.has_failed |= not is_sound
        if is_sound:
            yield f"    {_speed(name, _TIMED, devices[0]) / 1e6:,.0f} million events a second"
            steps = _speed(name, _TIMED_LEAP, devices[0]) / 1e6
            yield f"    {steps:,.0f} million leaps of a household a second"
