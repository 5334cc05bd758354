"""The one place that chooses a kernel."""

import contextlib
import contextvars
import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from hhjax.devices import own_settings
from hhjax.engines import engine_for
from hhjax.ensemble.guard import find_fault
from hhjax.ensemble.guard_problems import Family
from hhjax.ensemble.task import Protocol
from hhjax.errors import InputError, ResultWarning, RunError, suggest
from hhjax.kernels.compiled import KernelMissing, kernel
from hhjax.model.point import Point
from hhjax.names import KERNELS

_lock = threading.Lock()
_insisted = contextvars.ContextVar("kernel", default="")
_trusted: set[tuple[str, Any, str, Family]] = set()
# A fault bars a kernel from a device for good, so that one run never uses two kernels.
_faults: dict[tuple[str, Any], str] = {}


@contextlib.contextmanager
def insisting_on(name: str) -> Iterator[None]:
    """As HHJAX_KERNEL does, for the runs that this thread starts."""
    token = _insisted.set(name)
    try:
        yield
    finally:
        _insisted.reset(token)


def asked_for() -> str | None:
    if name := _insisted.get():
        return name
    asked = os.environ.get("HHJAX_KERNEL", "").strip().lower()
    names = [*KERNELS, "jax"]
    if asked and asked not in names:
        raise InputError(f"HHJAX_KERNEL: {asked!r:.60} is not a kernel. {suggest(asked, names)}")
    return asked or None


def check(name: str, family: Family, device: Any, *, recall: bool = True) -> str | None:
    """Why the kernel cannot be used for the family on this device, if it cannot."""
    try:
        with own_settings(device):
            key = name, device, kernel(name).load(device), family
            if key not in _trusted or not recall:
                if fault := find_fault(name, family, device, recall=recall):
                    return f"on a test problem it differs from the reference, in the {fault}"
                _trusted.add(key)
    except KernelMissing as cause:
        return str(cause)
    except Exception as error:  # a failure to compile or launch comes as any of several types
        return f"it fails on a test problem ({type(error).__name__}: {error!s:.300})"
    return None


def _fault(name: str, families: Iterable[Family], device: Any) -> str | None:
    with _lock:
        for family in families:
            if (name, device) not in _faults and (fault := check(name, family, device)):
                _faults[name, device] = fault
        return _faults.get((name, device))


def known_fault(device: Any) -> str | None:
    """Why the device's usual kernel is not in use, if that has been tried."""
    for name, platform in KERNELS.items():
        if platform == device.platform and (fault := _faults.get((name, device))):
            return f"the {name} kernel cannot be used: {fault}"
    return None


def kernel_name(
    points: Iterable[Point], device: Any, protocol: Protocol | None = None, *, quietly: bool = False
) -> str:
    """The best kernel that loads and passes the guard, for what the protocol records.

    A study names its kernel once, aloud. A fault that shows only later is an error, since the
    archive would name the wrong kernel.
    """
    engines = {engine_for(point) for point in points}
    asked = asked_for()
    families = {Family.of(engine, protocol) for engine in engines if engine.form is not None}
    if asked == "jax" or not families:
        return "jax"
    usual = (name for name, platform in KERNELS.items() if platform == device.platform)
    for name in [asked] if asked else usual:
        was_trusted = (name, device) not in _faults and any(
            k[:2] == (name, device) for k in _trusted
        )
        if (fault := _fault(name, families, device)) is None:
            return name
        problem = f"the {name} kernel cannot be used: {fault}."
        if asked:
            raise RunError(f"HHJAX_KERNEL={name}, but {problem} Or unset HHJAX_KERNEL.")
        if quietly and was_trusted:
            raise RunError(f"{problem} See `hhjax doctor`, and set HHJAX_KERNEL=jax.")
        if not quietly:
            remedy = "See `hhjax doctor`, or set HHJAX_KERNEL=jax to silence this."
            warnings.warn(f"Using the slower jax kernel, as {problem} {remedy}", ResultWarning, 2)
    return "jax"
