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
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from hhjax.devices import own_settings
from hhjax.engines import engine_for
from hhjax.ensemble import guard, programs
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.task import Protocol, Recording
from hhjax.kernels import warp, warp_cache
from hhjax.model import Ring
from hhjax.model.households import Households
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.people import People
from hhjax.model.point import Point
from hhjax.model.programme import programme
from hhjax.model.season import Season

LANES = 1024
LARGE = 32 * LANES  # items: more than the single numbers of all lanes
MOST_FOR_A_SWEEP = 30  # launches, in JAX
MOST_FOR_1000_ATTEMPTS = 5
MOST_FOR_100_STEPS = 5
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

    @property
    def warp_operands(self) -> list[str]:
        """The shapes of the operands and results of every call to Warp."""
        calls = [line for line in self.module.splitlines() if "launch_id" in line]
        return [shape for line in calls for shape in re.findall(r"\b[usf]\d+\[([\d,]*)\]", line)]

    @property
    def has_sound_operands(self) -> bool:
        """XLA gives an empty buffer a null pointer, on which Warp's callback raises."""
        shapes = self.warp_operands
        return bool(shapes) and not any("0" in shape.split(",") for shape in shapes)


def compiled(point: Point, kernel: str, lanes: int = LANES, **keys: Any) -> Compiled:
    """The whole of one call, with a sample each unit of time."""
    protocol = Protocol(1, np.arange(301.0), 300.0, 150.0, **keys)
    shape = Shape.of(engine_for(point), protocol, kernel)
    card = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    there = jax.NamedSharding(jax.sharding.Mesh(card.devices[:1], "gpu"), jax.P())
    given = guard.arguments(shape, [point] * lanes, protocol, 1)
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), given)
    with tempfile.TemporaryDirectory() as folder:
        options = {"xla_dump_to": folder, "xla_gpu_enable_command_buffer": ""}
        module = programs.program(shape).lower(*types).compile(options).as_text()
        thunks = min(Path(folder).glob("*thunk_sequence*.txt")).read_text().splitlines()
    return Compiled(thunks, module)


def populations() -> Iterator[tuple[str, Point, dict[str, Any]]]:
    """Each kind of population and of record, with its protocol's keys."""
    ring = Point.plain(3, 501, 150, 0.2, 1.0, 1.0)
    plan = programme([{"at": 3, "every": 3, "treat": 0.1}], 300)
    homes = np.arange(501, dtype=np.int32)
    even, weighted = (
        NetworkLayout.of(501, homes, (homes + 7) % 501, 1.0 + homes % k) for k in (1, 5)
    )
    uneven = Households((2, 100), (483, 1))
    members = Households((3,), (501,), (2, 1))
    typed = {"w": ((0.2, 0.4), (0.3, 0.1)), "b": ((0.5, 0.2), (0.6, 0.9)), "gamma": (1.1, 0.7)}
    yield "ring", ring, {}
    yield "random mixing", Point.plain(3, 501, "all", 0.2, 1.0, 1.0), {}
    yield "ring, quasi-stationary", ring, {"quasi_stationary": True}
    yield "ring, with covariance", ring, {"recording": Recording(False, covariance=True)}
    yield "ring, with households", ring, {"recording": Recording(households=True)}
    yield "ring, with treatments", ring._replace(programme=plan), {}
    yield "uneven torus", Point(uneven, TorusLayout(484, 2), 0.2, 1.0, 1.0), {}
    yield "even network", ring._replace(layout=even), {}
    yield "member types on a network", Point(members, weighted, **typed), {}
    yield "member types, random mixing", Point(members, Ring.layout(501, "all"), **typed), {}


def followed_populations() -> Iterator[tuple[str, Point, dict[str, Any]]]:
    """Those of exact events that follow each person."""
    people = People.alike(np.arange(501, dtype=np.int32) % 5 + 1)
    ring = Point(people.households, Ring.layout(501, 150), 0.2, 1.0, 1.0, people=people, spread=1.0)
    plan = programme([{"at": 3, "detect": 0.1, "by": "household"}], 300)
    season = Season.of({"period": 12, "b": [1.5, 0.5]})
    homes = np.arange(501, dtype=np.int32)
    network = NetworkLayout.of(501, homes, (homes + 7) % 501, 1.0 + homes % 5, sizes=people.sizes)
    yield "people with a spread", ring._replace(importation=0.01, programme=plan, season=season), {}
    yield "people on a network", ring._replace(layout=network, spread=0.0), {}


def by_leaps(point: Point, order: int = 2) -> Point:
    return point._replace(method="tau_leap", tau=0.25, order=order)


def on_warp(name: str, point: Point, keys: dict[str, Any]) -> tuple[str, bool]:
    found, engine = compiled(point, "warp", **keys), engine_for(point)
    if point.tau:
        # Samples count against a call's attempts: at most as much as a step each.
        steps = engine.fewest_gpu_attempts // engine.block_length / (1 + point.tau)
        share, most, unit = 100 * found.in_a_call / steps, MOST_FOR_100_STEPS, "100 steps"
    else:
        share = 1000 * found.in_a_call / engine.fewest_gpu_attempts
        most, unit = MOST_FOR_1000_ATTEMPTS, "1,000 attempts"
    text = f"warp, {point.method}, {name}: {found.in_a_call} launches a call"
    if "covariance" not in name or not point.tau:  # whose transforms come every 16 samples
        text += f", {share:.1f} for {unit}"
    is_sound = share <= most and not found.large_copies and found.has_sound_operands
    return f"{text}; large copies {found.large_copies}", is_sound


def warp_checks() -> Iterator[tuple[str, bool]]:
    for name, exact, keys in populations():
        for point in exact, by_leaps(exact):
            if engine_for(point).form is not None:
                yield on_warp(name, point, keys)
    yield from (on_warp(*population) for population in followed_populations())
    spread = compiled(by_leaps(Point.plain(3, 1_000_001, 150, 0.2, 1.0, 1.0)), "warp", lanes=8)
    text = f"warp, tau_leap, a million households: {spread.in_a_turn} launches a step"
    yield (
        f"{text}; large copies {spread.large_copies}",
        spread.has_sound_operands and not spread.large_copies,
    )


def jax_checks() -> Iterator[tuple[str, bool]]:
    ring = Point.plain(3, 501, 150, 0.2, 1.0, 1.0)
    torus = Point(Households((3,), (2500,)), TorusLayout(2500, 3), 0.2, 1.0, 1.0)
    mixing = Point.plain(3, 501, "all", 0.2, 1.0, 1.0)
    counted = {"ring": (ring, 1), "torus": (torus, 1), "random mixing": (mixing, 2)}
    for name, (point, order) in counted.items():
        found = compiled(by_leaps(point, order), "jax")
        text = f"jax, tau_leap of order {order}, {name}: {found.in_a_turn} launches a step"
        is_sound = found.in_a_turn <= MOST_FOR_A_SWEEP * order and not found.large_copies
        yield f"{text}; large copies {found.large_copies}", is_sound
    plain = {name: point for name, point, keys in populations() if not keys}
    others = [(name, plain[name]) for name in plain if "member" not in name]
    others += [(name, by_leaps(plain[name])) for name in plain if "member" in name]
    others.append(next(followed_populations())[:2])
    others.append(("ring", ring._replace(method="sequential", tau=0.25)))
    for name, point in others:
        yield f"jax, {point.method}, {name}: compiles", bool(compiled(point, "jax").thunks)


def compiles_for_cards(code: warp.Code) -> tuple[str, bool]:
    with tempfile.TemporaryDirectory() as folder:
        module = warp.warp_kernel(code).module
        warp.started_warp().compile_aot_module(
            module, arch=[80, 90], module_dir=folder, use_ptx=False
        )
        built = len(list(Path(folder).glob("*.cubin")))
    return f"{code.statement} compiles for 8.0 and 9.0", built == 2


def checks() -> Iterator[tuple[str, bool]]:
    warp.started_warp().config.enable_cpu_blocks = True  # so that launches have a card's sizes
    with (
        mock.patch.object(warp_cache, "load_module"),  # nothing runs here
        mock.patch.object(warp, "launch", wraps=warp.launch) as launch,
    ):
        yield from warp_checks()
        for n, m in (3, 70_001), (300, 5):  # whose lists have wider items
            yield on_warp(f"n = {n}, m = {m:,}", Point.plain(n, m, 2, 0.2, 1.0, 1.0), {})
    codes = {call.args[0].statement: call.args[0] for call in launch.call_args_list}
    yield from map(compiles_for_cards, codes.values())
    yield from jax_checks()


if __name__ == "__main__":
    failed = 0
    with own_settings():
        for line, is_sound in checks():
            print(line if is_sound else f"FAILED {line}", flush=True)
            failed += not is_sound
    sys.exit(failed)
