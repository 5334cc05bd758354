"""Advance given censuses for a time, each with a fresh stream, on the kernel in use.

Every wait is exponential, so a census is all that a path's future depends on. Censuses here have a
row for each walker.
"""

import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines import Engine, engine_for
from hhjax.engines.initial import arrangement
from hhjax.ensemble.admission import Schedule
from hhjax.ensemble.batch import lane_rates
from hhjax.ensemble.compiled_loop import changed_buffers, given_buffers
from hhjax.ensemble.lanes import Shape, empty_lanes
from hhjax.ensemble.programs import compiler_options
from hhjax.ensemble.task import Recording
from hhjax.kernels import buffers, compiled
from hhjax.kernels.state import LaneRates, Table
from hhjax.kernels.streams import Stream
from hhjax.model.point import Point

_CALL_BYTES = 2**22  # so that the lanes of one call stay in a core's cache
_WIDEST = 2048
_ATTEMPTS = 2**62
_compiling = threading.Lock()


class Moved(NamedTuple):
    censuses: Any
    is_alive: Any
    lived: Any  # the time until extinction, or the whole span


def _in_kernel(
    shape: Shape, censuses: Array, stream: Stream, span: Array, rates: LaneRates, table: Table
) -> tuple[Array, Array, Array]:
    width = len(censuses)
    lanes = jax.tree.map(jnp.zeros_like, empty_lanes(shape, width, rates, table))
    lanes = lanes._replace(state=lanes.state._replace(stream=stream))
    changed = changed_buffers(shape, lanes, jnp.ones(width, bool), jnp.full(width, _ATTEMPTS))
    schedule = Schedule(span[None], first=0, middle=0, samples=0, burn_in=0.0, initial=None)
    wide = {name: jnp.full(width, rate) for name, rate in rates.items()}
    changed = compiled.kernel(shape.kernel).call(
        changed._replace(counts=censuses),
        given_buffers(shape, wide, table, schedule),
        shape.engine.fixed_plan,
    )
    found = buffers.columns(buffers.REPLICA, changed.replicas)
    return changed.counts, found["infected"], found["clock"]


def _in_jax(
    shape: Shape, censuses: Array, stream: Stream, span: Array, rates: LaneRates, table: Table
) -> tuple[Array, Array, Array]:
    engine = shape.engine
    width = len(censuses)
    wide = {name: jnp.full(width, rate) for name, rate in rates.items()}
    until = span * wide["pace"]
    state = lax.while_loop(
        lambda state: engine.is_due(state, until).any(),
        lambda state: engine.advance(state, wide, table, until),
        engine.start(censuses.T, jnp.zeros(width), stream, wide, table),
    )
    return engine.take_census(state.population).T, state.infected, state.clock


@functools.lru_cache(maxsize=128)
def _program(shape: Shape, platform: str) -> Any:
    def advance(
        censuses: Array, stream: Stream, span: Array, rates: LaneRates, table: Table
    ) -> Moved:
        run = _in_kernel if shape.is_compiled else _in_jax
        after, infected, clock = run(shape, censuses, stream, span, rates, table)
        lived = jnp.where(infected > 0, span, clock / rates["pace"])
        return Moved(after.astype(censuses.dtype), infected > 0, lived)

    return jax.jit(advance, compiler_options=compiler_options(shape, platform))


def shape_of(engine: Engine, kernel: str) -> Shape:
    return Shape(engine, "everyone", Recording(infected=False), stops=1, history=0, kernel=kernel)


class WalkerKernel:
    """One point, with any sizes at random places fixed by `stream`. Threads may share it."""

    def __init__(self, point: Point, kernel: str, stream: Stream) -> None:
        self.engine = engine = engine_for(point)
        self.shape = shape_of(engine, kernel)
        table = engine.table(point)
        own = _arranged(engine, table, stream) if engine.is_arranged else {}
        self.table = table | jax.device_get(own)
        self.rates = lane_rates(self.shape, point)
        fitting = max(_CALL_BYTES // self.shape.lane_bytes, 16)
        self.width = min(1 << fitting.bit_length(), _WIDEST)
        self._programs: dict[Any, tuple[Any, ...]] = {}

    @property
    def sizes(self) -> np.ndarray:
        """The people in each unit, or under random mixing in any household."""
        engine = self.engine
        if engine.is_uniform:
            return np.full(engine.m if engine.has_positions else 1, engine.n)
        return self.table["sizes"][0].astype(int)

    def advance(self, censuses: np.ndarray, stream: Stream, span: float, device: Any) -> Moved:
        """The number of censuses must be a multiple of `width`."""
        parts = []
        for first in range(0, len(censuses), self.width):
            rows = slice(first, first + self.width)
            own = censuses[rows], Stream(*(words[rows] for words in stream)), np.float64(span)
            program, *fixed = self._ready(own, device)
            parts.append(list(map(np.asarray, program(*own, *fixed))))
        return Moved(*(np.concatenate(rows) for rows in zip(*parts, strict=True)))

    def _ready(self, own: tuple[Any, ...], device: Any) -> tuple[Any, ...]:
        with _compiling:
            if device not in self._programs:
                if self.shape.is_compiled:
                    compiled.kernel(self.shape.kernel).load(device)
                fixed = jax.device_put((self.rates, self.table), device)
                program = _program(self.shape, device.platform)
                program(*own, *fixed)  # so that no two threads compile it
                self._programs[device] = program, *fixed
            return self._programs[device]


_arranged = jax.jit(lambda *given: arrangement(*given)[0], static_argnums=0)
