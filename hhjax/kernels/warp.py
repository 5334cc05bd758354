"""The `warp` kernel: the C++ headers, launched by NVIDIA Warp.

A replica that makes exact events has one thread.
"""

import functools
import math
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hhjax.kernels import warp_cache, warp_source
from hhjax.kernels.buffers import Changed, Form, Given
from hhjax.kernels.compiled import KernelMissing

_VERSION = "1.20."
_INSTALL = "Install hhjax[cuda] or hhjax[cuda13], or warp-lang 1.20"
_NEEDS = (
    "Warp's usual build is for CUDA 13, which needs NVIDIA's driver R580 or later and a Turing "
    "card or later. With an older driver or card, install the `+cu12` wheel of Warp 1.20 from "
    "https://github.com/NVIDIA/warp/releases"
)
_EXACT_BLOCK = 32  # threads; Warp's default of 256 would put 1,024 replicas on four processors
_CPP_TYPES = {"uint8": "hh::u8", "uint16": "hh::u16", "int32": "hh::i32"}

# Warp numbers the launches that it traces with a counter that has no lock. Two threads that took
# one number would share their launch's size. Its settings and its compiler are global too.
_lock = threading.RLock()


class Code(NamedTuple):
    """What one Warp kernel is compiled from."""

    header: str
    statement: str
    types: tuple[str, ...]  # of the buffers
    block: int  # the threads in a block


@functools.cache
def started_warp() -> Any:
    try:
        import warp
    except (ImportError, OSError) as error:
        raise KernelMissing(f"Warp does not import ({error}). {_INSTALL}") from None
    if not warp.__version__.startswith(_VERSION):
        raise KernelMissing(f"Warp is {warp.__version__}. {_INSTALL}")
    with _lock:
        # Below this level Warp prints to standard output, where a table or a CSV file may be going.
        warp.config.log_level = max(warp.config.log_level, warp.LOG_WARNING)
        warp.config.kernel_cache_dir = warp_cache.choose_folder(warp)
        warp.init()
    return warp


@functools.cache
def warp_kernel(code: Code) -> Any:
    types = dict(zip(Changed._fields + Given._fields, code.types, strict=True))
    return warp_source.kernel(started_warp(), code.header, code.statement, types)


@functools.cache
def _launcher(code: Code) -> Any:
    wp = started_warp()
    return wp.jax_kernel(
        warp_kernel(code),
        num_outputs=len(Changed._fields),
        in_out_argnames=Changed._fields,
        module_preload_mode=wp.JaxModulePreloadMode.NONE,
        block_dim=code.block,
    )


def _tracing_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def _warp_device(device: Any) -> Any:
    if device.platform == "cpu":
        return started_warp().get_device("cpu")
    try:
        card = started_warp().device_from_jax(device)
    except (RuntimeError, ValueError, IndexError) as error:
        raise KernelMissing(f"Warp cannot use this device ({error}). {_NEEDS}") from None
    if card.arch < min(started_warp().get_cuda_supported_archs(), default=0):
        raise KernelMissing(f"this card's compute capability is {card.arch / 10}. {_NEEDS}")
    return card


def _block(threads: int) -> int:
    """On a CPU, Warp has blocks of several threads only if it is asked to, as tests do."""
    has_blocks = _tracing_device().platform != "cpu" or started_warp().config.enable_cpu_blocks
    return threads if has_blocks else 1


def launch(code: Code, changed: Changed, given: Given, threads: int, stage: int = 0) -> Changed:
    """Trace one launch, with this many threads for each replica.

    XLA gives an empty buffer a null pointer on a GPU, and Warp then raises. So a matrix with no
    columns is passed with one, and marked as unused.
    """
    buffers = [*changed, *given]
    unused = sum(1 << index for index, buffer in enumerate(buffers) if not buffer.size)
    operands = [x if x.size else jnp.zeros((len(x), 1), x.dtype) for x in buffers]
    size = len(changed.replicas) * threads
    with _lock:
        device = _warp_device(_tracing_device())
        warp_cache.load_module(started_warp(), warp_kernel(code).module, device, code.block)
        results = _launcher(code)(*operands, unused, threads, stage, launch_dims=size)
    return Changed(*(new if old.size else old for new, old in zip(results, changed, strict=True)))


def _types(changed: Changed, given: Given) -> tuple[str, ...]:
    return tuple(np.dtype(buffer.dtype).name for buffer in (*changed, *given))


def _exact_population(form: int, changed: Changed) -> str:
    if form == Form.TOKENS:
        return "hh::Tokens<hh::One>"
    if form == Form.CUMULATIVE_COUNTS:
        return "hh::CumulativeCounts<hh::One>"
    count, home = (_CPP_TYPES[np.dtype(x.dtype).name] for x in (changed.counts, changed.list))
    return f"hh::CaseList<hh::One, {count}, {home}>"


def call(changed: Changed, given: Given, plan: Mapping[str, int]) -> Changed:
    statement = f"hh::run_alone<{_exact_population(plan['form'], changed)}>(batch, thread);"
    code = Code("exact.h", statement, _types(changed, given), _block(_EXACT_BLOCK))
    return launch(code, changed, given, threads=1)


def load(device: Any) -> str:
    version = f"Warp {started_warp().__version__}"
    return version if device.platform == "cpu" else f"{version}, sm_{_warp_device(device).arch}"


def free_bytes(device: Any) -> float:
    return math.inf if device.platform == "cpu" else _warp_device(device).free_memory
