"""The `warp` kernel: `model.h` with a thread for each replica, launched by NVIDIA Warp."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from hhjax.kernels.buffers import Changed, Given
from hhjax.kernels.compiled import Unavailable
from hhjax.machine import cache_folder

_VERSION = "1.20."
_INSTALL = "Install hhjax[cuda] or hhjax[cuda13], or warp-lang 1.20"
_HEADERS = [
    Path(__file__).with_name(name).resolve() for name in ("model.h", "scalar.h", "buffers.h")
]
_BLOCK = 32  # threads; Warp's default of 256 would put 1,024 replicas on four processors
_OLDEST_CARD = 75

# By the types of `counts` and `list`, and whether there are tokens.
POPULATIONS = {
    ("uint8", "uint16", False): "hh::Roster<hh::One, hh::u8, hh::u16>",
    ("uint8", "int32", False): "hh::Roster<hh::One, hh::u8, hh::i32>",
    ("uint16", "int32", False): "hh::Roster<hh::One, hh::u16, hh::i32>",
    ("int32", "int32", False): "hh::Ladder<hh::One>",
    ("uint16", "int32", True): "hh::Tokens<hh::One>",
}


@functools.cache
def started_warp() -> Any:
    try:
        import warp
    except (ImportError, OSError) as error:
        raise Unavailable(f"Warp does not import ({error}). {_INSTALL}") from None
    if not warp.__version__.startswith(_VERSION):
        raise Unavailable(f"Warp is {warp.__version__}. {_INSTALL}")
    # Below this level Warp prints to standard output, where a table or a CSV file may be going.
    warp.config.log_level = max(warp.config.log_level, warp.LOG_WARNING)
    if warp.config.kernel_cache_dir is None and (folder := cache_folder()):
        warp.config.kernel_cache_dir = str(folder / "warp")
    warp.init()
    return warp


def _module_options() -> dict[str, Any]:
    wp = started_warp()

    def preamble(stop: str) -> str:
        check = f"#define HH_CHECK(holds) if (!(holds)) {stop}()\n" * (wp.config.mode == "debug")
        return f'{check}#include "{_HEADERS[0].as_posix()}"\n'

    build = wp.ModuleBuildOptions(
        extra_cuda_preamble=preamble("__trap"),
        extra_cpu_preamble=preamble("__builtin_trap"),
        extra_build_dependencies=_HEADERS,
    )
    return {"enable_backward": False, "fuse_fp": False, "extra_build_options": build}


@functools.cache
def warp_kernel(count: str, entry: str, has_tokens: bool) -> Any:
    """Warp takes each buffer as a typed argument, and hands them on as `hh::Batch`."""
    wp = started_warp()
    counts_type, list_type = (wp.array2d(dtype=getattr(wp, name)) for name in (count, entry))
    ints, longs, reals = (wp.array2d(dtype=kind) for kind in (wp.int32, wp.int64, wp.float64))
    names = Changed._fields + Given._fields
    views = ", ".join(f"{{{x}.data, {x}.shape[0], {x}.shape[1], sizeof(*{x}.data)}}" for x in names)
    snippet = (
        f"hh::run_alone<{POPULATIONS[count, entry, has_tokens]}>(hh::Batch{{{{{views}}}}}, slot);"
    )
    types = (
        *(longs, counts_type, list_type, ints, ints, counts_type, counts_type, counts_type, reals),
        *(longs, longs, reals, counts_type, ints, ints, ints, ints, ints),
    )

    def run_alone(slot, replicas, counts, list, held, infected, households, history, censuses, kind_totals, plan, rates, stops, sizes, sites, owners, choices, offsets, links): ...  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202, E501  # fmt: skip

    run_alone.__annotations__ = {"slot": int} | dict(zip(names, types, strict=True))
    native = wp.func_native(snippet)(run_alone)

    def run_batch(replicas, counts, list, held, infected, households, history, censuses, kind_totals, plan, rates, stops, sizes, sites, owners, choices, offsets, links):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202, E501  # fmt: skip
        native(wp.tid(), replicas, counts, list, held, infected, households, history, censuses, kind_totals, plan, rates, stops, sizes, sites, owners, choices, offsets, links)  # noqa: E501  # fmt: skip

    run_batch.__annotations__ = dict(zip(names, types, strict=True))
    return wp.kernel(run_batch, module="unique", module_options=_module_options())


@functools.cache
def _launcher(count: str, entry: str, has_tokens: bool) -> Any:
    wp = started_warp()
    return wp.jax_kernel(
        warp_kernel(count, entry, has_tokens),
        num_outputs=len(Changed._fields),
        in_out_argnames=Changed._fields,
        module_preload_mode=wp.JaxModulePreloadMode.CURRENT_DEVICE,
        block_dim=_BLOCK,
    )


def _card(device: Any) -> Any:
    needs = "Warp needs NVIDIA's driver R580 or later, and a Turing card or later"
    try:
        card = started_warp().device_from_jax(device)
    except (RuntimeError, ValueError, IndexError) as error:
        raise Unavailable(f"Warp cannot use this device ({error}). {needs}") from None
    if card.arch < _OLDEST_CARD:
        raise Unavailable(f"this card's compute capability is {card.arch / 10}. {needs}")
    return card


def load(device: Any) -> str:
    version = started_warp().__version__
    return f"Warp {version}" + ("" if device.platform == "cpu" else f", sm_{_card(device).arch}")


def call(changed: Changed, given: Given) -> Changed:
    count, entry = (np.dtype(buffer.dtype).name for buffer in (changed.counts, changed.list))
    launch = _launcher(count, entry, changed.held.size > 0)
    return Changed(*launch(*changed, *given, launch_dims=len(changed.replicas)))


def free_bytes(device: Any) -> float:
    return math.inf if device.platform == "cpu" else _card(device).free_memory
