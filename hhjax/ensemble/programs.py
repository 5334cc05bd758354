"""The loop, compiled once for each shape, width and device however many threads ask for it."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from hhjax.engines.contract import FUSES_LOOPS
from hhjax.ensemble.lanes import Lanes, Shape
from hhjax.ensemble.loop import run_blocks

Program = Callable[..., tuple[Lanes, Array]]


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Program | None = None


@functools.lru_cache(maxsize=128)
def _slot(shape: Shape, width: int, device: Any) -> _Slot:
    return _Slot()


def _options(shape: Shape, platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    # XLA leaves half of an AVX-512 register unused unless told. Other CPUs ignore this.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if not FUSES_LOOPS:
        # The first pass drops `optimization_barrier` before fusion, which then repeats shared work
        # and puts arithmetic inside gathers, where it is not vectorized. The second sends a narrow
        # batch's loop to an emitter that fails on a barrier.
        options["xla_disable_hlo_passes"] = "cse_barrier_expander,small-while-loop-hoisting"
    elif shape.engine.has_table:
        # A leap's large arrays run almost twice as fast outside the one function.
        options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
    return options


def compiled(shape: Shape, device: Any, arguments: tuple[Any, ...]) -> Program:
    """`run_blocks` for arguments like these, which start with the lanes. It consumes the lanes."""
    slot = _slot(shape, arguments[0].log.sample.size, device)
    with slot.lock:
        if slot.program is None:
            loop = jax.jit(run_blocks, static_argnums=0, donate_argnums=1)
            slot.program = loop.lower(shape, *arguments).compile(_options(shape, device.platform))
        return slot.program
