"""Compiles every engine for an A100, with no GPU, and counts the launches. It runs nothing.

usage: JAX_PLATFORMS=cpu python scripts/compile_for_gpu.py      (needs hhjax[cuda13])

XLA's whole GPU pipeline runs, so this finds faults that lowering alone does not.
"""

import math
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from hhjax.devices import own_settings
from hhjax.engines import engine_for
from hhjax.ensemble import batch, guard, programs
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.task import Protocol, Recording
from hhjax.kernels import warp
from hhjax.model.households import Households
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.point import Point
from hhjax.model.programme import programme

LANES = 1024
LARGE = 32 * LANES  # items: more than the single numbers of all lanes
MOST_FOR_A_LEAP, MOST_FOR_1000_ATTEMPTS = 30, 5
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41  cuda_compute_capability { major: 8 }
  memory_bandwidth: 2039040000000  l2_cache_size: 41943040  device_memory_size: 85100068864
}
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
"""


class Compiled(NamedTuple):
    thunks: list[str]  # a line each; those of a loop are indented
    module: str  # the optimised HLO

    def launches(self, lines: list[str]) -> int:
        return sum(bool(re.search(r"\d+: k(?!While|Sequential|Conditional)", x)) for x in lines)

    @property
    def in_a_call(self) -> int:
        """With one turn of each loop."""
        return self.launches(self.thunks)

    @property
    def in_a_turn(self) -> int:
        """Of the main loop, its condition and its copies included. Inner loops count as one."""
        start = max(i for i, line in enumerate(self.thunks) if re.match(r"\d+: kWhile", line))
        return sum(bool(re.match(r" {4}\d+:", line)) for line in self.thunks[start:])

    @property
    def large_copies(self) -> list[str]:
        shapes = re.findall(r"= \w+\[([\d,]+)\]\S* copy\(", self.module)
        return [shape for shape in shapes if math.prod(map(int, shape.split(","))) > LARGE]


def compiled(point: Point, kernel: str, **keys: Any) -> Compiled:
    """The whole of one call, with a sample each unit of time."""
    protocol = Protocol(1, np.arange(301.0), 300.0, 150.0, **keys)
    shape = Shape.of(engine_for(point), protocol, kernel)
    card = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    there = jax.NamedSharding(jax.sharding.Mesh(card.devices[:1], "gpu"), jax.P())
    given = guard.arguments(shape, [point] * LANES, protocol, 1)
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), given)
    with tempfile.TemporaryDirectory() as folder:
        options = {"xla_dump_to": folder, "xla_gpu_enable_command_buffer": ""}
        module = programs.program(shape).lower(*types).compile(options).as_text()
        thunks = min(Path(folder).glob("*thunk_sequence*.txt")).read_text().splitlines()
    return Compiled(thunks, module)


def exact_cases() -> Iterator[tuple[str, Point, dict[str, Any]]]:
    ring = Point.plain(3, 501, 150, 0.2, 1.0, 1.0)
    plan = programme([{"at": 3, "every": 3, "treat": 0.1}], 300)
    yield "ring", ring, {}
    yield "random mixing", Point.plain(3, 501, "all", 0.2, 1.0, 1.0), {}
    yield "ring, quasi-stationary", ring, {"quasi_stationary": True}
    yield "ring, with covariance", ring, {"recording": Recording(covariance=True)}
    yield "ring, with treatments", ring._replace(programme=plan), {}
    uneven = Households((2, 100), (483, 1))
    yield "uneven torus", Point(uneven, TorusLayout(484, 2), 0.2, 1.0, 1.0), {}


def leap_cases() -> Iterator[tuple[str, Point]]:
    ring = Point.plain(3, 501, 150, 0.2, 1.0, 1.0, "tau_leap", 0.25)
    torus = ring._replace(households=Households((3,), (2500,)), layout=TorusLayout(2500, 3))
    yield "tau_leap, ring", ring
    yield "tau_leap, torus", torus
    yield "tau_leap, random mixing", Point.plain(3, 501, "all", 0.2, 1.0, 1.0, "tau_leap", 0.25)


def checks() -> Iterator[tuple[str, bool]]:
    for name, point, keys in exact_cases():
        found = compiled(point, "warp", **keys)
        launches = 1000 * found.in_a_call / batch.FEWEST_GPU_ATTEMPTS
        text = f"warp, {name}: {found.in_a_call} launches a call, {launches:.1f} for 1,000 attempts"
        is_sound = launches <= MOST_FOR_1000_ATTEMPTS and not found.large_copies
        yield f"{text}; large copies {found.large_copies}", is_sound
    for name, point in leap_cases():
        found = compiled(point, "jax")
        text = f"{name}: {found.in_a_turn} launches a step; large copies {found.large_copies}"
        yield text, found.in_a_turn <= MOST_FOR_A_LEAP and not found.large_copies
    fallbacks = {name: point for name, point, keys in exact_cases() if not keys}
    fallbacks["sequential"] = Point.plain(3, 501, 150, 0.2, 1.0, 1.0, "sequential", 0.25)
    for name, point in fallbacks.items():
        yield f"jax, {name}: compiles", bool(compiled(point, "jax").thunks)
    for types, population in warp.POPULATIONS.items():
        with tempfile.TemporaryDirectory() as folder:
            module = warp.warp_kernel(*types).module
            warp.started_warp().compile_aot_module(
                module, arch=[80, 90], module_dir=folder, use_ptx=False
            )
            yield (
                f"{population}: compiles for 8.0 and 9.0",
                len(list(Path(folder).glob("*.cubin"))) == 2,
            )


if __name__ == "__main__":
    failed = 0
    with own_settings():
        for line, is_sound in checks():
            print(line if is_sound else f"FAILED {line}", flush=True)
            failed += not is_sound
    sys.exit(failed)
