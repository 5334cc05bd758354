"""The devices that hhjax computes on, and the settings of JAX that it computes under."""

import contextlib
import functools
import logging
import os
import threading
from collections.abc import Iterator
from typing import Any

import jax

from hhjax.errors import RunError
from hhjax.machine import allowed_cores, visible_cores

# Each is a context manager of `jax`, with the value that hhjax is written for.
SETTINGS: dict[str, Any] = {
    "enable_x64": True,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "default_matmul_precision": None,
    "disable_jit": False,
    "no_tracing": False,
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_tracer_leaks": False,
    "transfer_guard": "allow",
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "legacy_prng_key": "allow",
}

_MEMORY_VARIABLES = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_CLIENT_MEM_FRACTION",
)
_REMEDY = "Check that `nvidia-smi` shows a GPU, and that hhjax[cuda] is installed"
_starting = threading.Lock()


def _first_line(error: object) -> str:
    lines = str(error).split(" (set JAX_PLATFORMS")[0].split(" (you may need")[0].strip()
    return lines.partition("\n")[0][:300].rstrip(". ")


@contextlib.contextmanager
def _plugin_failures() -> Iterator[list[str]]:
    """JAX logs a plugin's failure with a traceback, and then a guess that none is installed."""
    causes: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if "plugin configuration error" in (text := record.getMessage()):
            causes.append(_first_line((record.exc_info and record.exc_info[1]) or text))
        return not causes or record.levelno < logging.WARNING

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(keep)
    try:
        yield causes
    finally:
        logger.removeFilter(keep)


@functools.cache
def _keep_to_allowed_cores() -> None:
    """XLA sizes its pools of threads by the cores that it sees, whatever the quota."""
    if (cores := allowed_cores()) < visible_cores():
        os.environ.setdefault("PJRT_NPROC", str(cores))


def _start() -> list[Any]:
    _keep_to_allowed_cores()
    if not any(name in os.environ for name in _MEMORY_VARIABLES):
        # Or JAX takes 75% of a card that Warp, and perhaps other people, also need.
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    with _starting, _plugin_failures() as causes:
        try:
            devices = jax.local_devices()
        except (RuntimeError, AssertionError) as error:  # the latter if the machine has no GPU
            raise RunError(_failure(causes[0] if causes else _first_line(error))) from None
    if causes and devices[0].platform == "cpu":
        logging.getLogger("hhjax").warning(
            "warning: JAX's GPU plugin failed to start, so hhjax uses the CPU: %s. %s, or set "
            "JAX_PLATFORMS=cpu.",
            causes[0],
            _REMEDY,
        )
    return devices


def _failure(cause: str) -> str:
    asked = jax.config.values["jax_platforms"]
    cause = f": {cause}" if cause else ""
    if not asked:
        problem = "JAX's GPU plugin failed to start"
    elif any(name in asked for name in ("cuda", "gpu", "rocm")):
        problem = f"JAX_PLATFORMS={asked} asks for a GPU, and JAX can start none"
    else:
        return f"JAX cannot start JAX_PLATFORMS={asked}{cause}. Set it to cpu or cuda, or unset it."
    return f"{problem}{cause}. {_REMEDY}, or set JAX_PLATFORMS=cpu to use the CPU."


def keep_off_gpus() -> None:
    """For a process of hhjax's own that only plans or merges, perhaps on a node with no GPU."""
    jax.config.update("jax_platforms", "cpu")


def local_devices() -> list[Any]:
    """All of JAX's devices, or those that this thread's `jax.default_device` names."""
    devices = _start()
    chosen = jax.config.values["jax_default_device"]
    if not isinstance(chosen, str):
        return devices if chosen is None else [chosen]
    try:
        return jax.local_devices(backend=chosen)
    except RuntimeError:
        raise RunError(
            f"jax.default_device asks for a {chosen.upper()}, and JAX sees none. {_REMEDY}, or "
            "choose another device."
        ) from None


@contextlib.contextmanager
def own_settings(device: Any = None) -> Iterator[None]:
    """Start JAX, and put `SETTINGS` in place of the caller's, in this thread alone.

    The caller's default device stays, unless `device` is given. A new thread inherits nothing, so
    it enters this again with its device.
    """
    _start()
    with contextlib.ExitStack() as stack:
        for name, value in SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        if device is not None:
            stack.enter_context(jax.default_device(device))
        yield
