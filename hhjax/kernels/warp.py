"""The `warp` kernel: the C++ headers, launched by NVIDIA Warp.

A replica that makes exact events has one thread. One that leaps has a block of threads, which makes
many steps in one launch. If it is too large for that, it has many blocks, and each of a step's
passes is a launch.
"""

import functools
import math
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hhjax.kernels import warp_cache, warp_source
from hhjax.kernels.buffers import LINKS, REPLICA, Changed, Form, Given, columns
from hhjax.kernels.compiled import KernelMissing, is_large
from hhjax.model.links import Graph

_VERSION = "1.20."
_INSTALL = "Install hhjax[cuda] or hhjax[cuda13], or warp-lang 1.20"
_NEEDS = (
    "Warp's usual build is for CUDA 13, which needs NVIDIA's driver R580 or later and a Turing "
    "card or later. With an older driver or card, install the `+cu12` wheel of Warp 1.20 from "
    "https://github.com/NVIDIA/warp/releases"
)
_EXACT_BLOCK = 32  # threads; Warp's default of 256 would put 1,024 replicas on four processors
_SMALL_BLOCK = 32  # for leaps of up to this many times as many households
_LARGE_BLOCK = 256
_SPREAD_HOUSEHOLDS = 8  # for each thread
_SCAN_BITS = 5  # as in team.h
_BEFORE_ANY_STEP = -2  # in place of a pass, as in leap_replica.h
_AFTER_A_STEP = -1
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


class Operands(NamedTuple):
    """XLA gives an empty buffer a null pointer on a GPU, and Warp then raises.

    So a matrix with no columns is passed with one, and has a bit in `unused`.
    """

    changed: Changed
    given: Given
    unused: int

    @classmethod
    def of(cls, changed: Changed, given: Given) -> "Operands":
        matrices = [*changed, *given]
        unused = [bit for bit, matrix in enumerate(matrices) if not matrix.size]
        for bit in unused:  # each with its own value, as XLA warns of operands that are one
            matrices[bit] = jnp.full((len(matrices[bit]), 1), bit, matrices[bit].dtype)
        count = len(changed)
        bits = sum(1 << bit for bit in unused)
        return cls(Changed(*matrices[:count]), Given(*matrices[count:]), bits)

    @property
    def types(self) -> tuple[str, ...]:
        return tuple(np.dtype(matrix.dtype).name for matrix in (*self.changed, *self.given))


def launch(code: Code, operands: Operands, threads: int, stage: int = 0) -> Changed:
    """Trace one launch, with this many threads for each replica."""
    changed, given, unused = operands
    size = len(changed.replicas) * threads
    with _lock:
        device = _warp_device(_tracing_device())
        warp_cache.load_module(started_warp(), warp_kernel(code).module, device, code.block)
        return Changed(*_launcher(code)(*changed, *given, unused, threads, stage, launch_dims=size))


def _exact_population(form: int, changed: Changed) -> str:
    if form == Form.TOKENS:
        return "hh::Tokens<hh::One>"
    if form == Form.FOLLOWED:
        return "hh::Persons<hh::One>"
    if form == Form.CUMULATIVE_COUNTS:
        return "hh::CumulativeCounts<hh::One>"
    count, home = (_CPP_TYPES[np.dtype(x.dtype).name] for x in (changed.counts, changed.list))
    return f"hh::CaseList<hh::One, {count}, {home}>"


def _passes(plan: Mapping[str, int]) -> int:
    """Of one step, as `Leap::run` makes them."""
    levels = -(-plan["m"].bit_length() // _SCAN_BITS)
    for_a_source = 2 if LINKS[plan["links"]] is Graph else levels + 2
    return 2 + plan["order"] * (plan["sources"] * for_a_source + 1)


def _exact_events(operands: Operands, plan: Mapping[str, int]) -> Changed:
    statement = (
        f"hh::run_alone<{_exact_population(plan['form'], operands.changed)}>(batch, thread);"
    )
    block = 1 if _tracing_device().platform == "cpu" else _EXACT_BLOCK
    return launch(Code("exact.h", statement, operands.types, block), operands, threads=1)


def _leaps_in_a_block(operands: Operands, plan: Mapping[str, int]) -> Changed:
    block = _block(_SMALL_BLOCK if plan["m"] <= _SMALL_BLOCK**2 else _LARGE_BLOCK)
    statement = "hh::run_block(batch, thread, threads);"
    return launch(Code("leap_replica.h", statement, operands.types, block), operands, block)


def _spread_leaps(operands: Operands, plan: Mapping[str, int]) -> Changed:
    block = _block(_LARGE_BLOCK)
    statement = "hh::run_stage(batch, thread, threads, stage);"
    code = Code("leap_replica.h", statement, operands.types, block)
    threads = block * -(-plan["m"] // (_LARGE_BLOCK * _SPREAD_HOUSEHOLDS))

    def any_leaps(changed: Changed) -> Any:
        return columns(REPLICA, changed.replicas)["is_leaping"].any()

    def one_step(changed: Changed) -> Changed:
        for stage in range(_passes(plan)):
            changed = launch(code, operands._replace(changed=changed), threads, stage)
        return launch(code, operands._replace(changed=changed), block, _AFTER_A_STEP)

    return lax.while_loop(any_leaps, one_step, launch(code, operands, block, _BEFORE_ANY_STEP))


def call(changed: Changed, given: Given, plan: Mapping[str, int]) -> Changed:
    run = _exact_events
    if plan["form"] == Form.LEAP:
        run = _spread_leaps if is_large(plan) else _leaps_in_a_block
    # Replicas run at once, so each needs its own scratch.
    scratch = jnp.repeat(changed.scratch, len(changed.replicas), 0)
    found = run(Operands.of(changed._replace(scratch=scratch), given), plan)
    kept = (new if old.size else old for new, old in zip(found, changed, strict=True))
    return Changed(*kept)._replace(scratch=changed.scratch)


def load(device: Any) -> str:
    version = f"Warp {started_warp().__version__}"
    return version if device.platform == "cpu" else f"{version}, sm_{_warp_device(device).arch}"


def free_bytes(device: Any) -> float:
    return math.inf if device.platform == "cpu" else _warp_device(device).free_memory
