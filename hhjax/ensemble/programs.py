"""The loop, compiled once for each shape, width and device however many threads ask for it."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hhjax.ensemble import compiled_loop, loop
from hhjax.ensemble.lanes import Lanes, Shape
from hhjax.kernels import compiled as kernels
from hhjax.kernels.xla import FUSES_LOOPS

Program = Callable[..., tuple[Lanes, Array]]


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Program | None = None


@functools.lru_cache(maxsize=128)
def _slot(*key: Any) -> _Slot:
    return _Slot()


def compiler_options(shape: Shape, platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    # XLA leaves half of an AVX-512 register unused unless told. Other CPUs ignore this.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if not FUSES_LOOPS:
        # The first pass drops `optimization_barrier` before fusion, which then repeats shared work
        # and puts arithmetic inside gathers, where it is not vectorized. The second sends a narrow
        # batch's loop to an emitter that fails on a barrier.
        options["xla_disable_hlo_passes"] = "cse_barrier_expander,small-while-loop-hoisting"
    elif shape.engine.moves_by_steps:
        # A leap's large arrays run almost twice as fast outside the one function.
        options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
    return options


def program(shape: Shape) -> Any:
    """The shape's `run_blocks` under `jit`. It consumes the lanes."""
    run_blocks = (compiled_loop if shape.is_compiled else loop).run_blocks

    @functools.wraps(run_blocks, assigned=("__name__",), updated=())
    def of_shape(*arguments: Any) -> tuple[Lanes, Array]:
        return run_blocks(shape, *arguments)

    del of_shape.__wrapped__
    return jax.jit(of_shape, donate_argnums=0)


def compiled(shape: Shape, device: Any, arguments: tuple[Any, ...]) -> Program:
    """`program` for arguments like these: the lanes, orders, rates, table and schedule."""
    how = kernels.kernel(shape.kernel).load(device) if shape.is_compiled else ""
    sizes = map(np.shape, jax.tree.leaves((arguments[0].log.sample, *arguments[3:])))
    slot = _slot(shape, device, how, *sizes)
    with slot.lock:
        if slot.program is None:
            slot.program = (
                program(shape).lower(*arguments).compile(compiler_options(shape, device.platform))
            )
        return slot.program
