"""The arrays of a batch, and the structure that one compiled program serves."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines import Engine
from hhjax.engines.contract import State
from hhjax.engines.indexing import is_lanes_first
from hhjax.engines.streams import Stream
from hhjax.ensemble.task import Protocol, Recording

Carry = TypeVar("Carry")


class Shape(NamedTuple):
    """All that is compiled in, besides the batch's width."""

    engine: Engine
    initial: str
    recording: Recording
    stops: int  # room for the samples and for t_max
    history: int  # the states that a quasi-stationary replica stores, or 0

    @classmethod
    def of(cls, engine: Engine, protocol: Protocol) -> "Shape":
        stops = len(protocol.times) + 1
        if not protocol.recording.households:
            stops = max(128, 1 << (stops - 1).bit_length())  # so that most grids share a program
        history = min(max(2**18 // engine.census_shape[0], 64), 1024) * protocol.quasi_stationary
        return cls(engine, protocol.initial.kind, protocol.recording, stops, history)

    @property
    def fft_size(self) -> int:
        """Padded so that no product wraps round, and to a power of 2, which is much faster."""
        return 1 << (2 * self.engine.m - 1).bit_length()

    @property
    def lane_bytes(self) -> int:
        kept = sum(np.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in _log_types(self))
        return self.engine.lane_bytes + 2 * int(kept)


class Log(NamedTuple):
    """What is observed of each lane. Lanes come first here, so that a lane's rows are contiguous.

    The sums run over the samples in the window. They are taken from `origin`, the first of them,
    because the squares of a billion people would swamp their variance.
    """

    sample: Any  # the next one to take
    origin: Any
    total: Any
    total_early: Any
    total_squared: Any
    household_squares: Any
    restarts: Any  # after burn_in
    stored: Any
    next_store: Any  # in ticks
    power: Any  # the ring's summed power spectrum
    infected: Any
    households: Any
    history: Any


class Lanes(NamedTuple):
    state: State
    log: Log


def _log_types(shape: Shape) -> Log:
    engine, recording = shape.engine, shape.recording
    rows, census_type = engine.census_shape
    real, whole = ((), np.float64), ((), np.int64)
    return Log(
        sample=((), np.int32),
        origin=real,
        total=real,
        total_early=real,
        total_squared=real,
        household_squares=real,
        restarts=whole,
        stored=whole,
        next_store=real,
        power=(((shape.fft_size // 2 + 1) * recording.covariance,), np.float64),
        infected=((shape.stops * recording.infected,), engine.total_type),
        households=((shape.stops * recording.households, rows), census_type),
        history=((shape.history, rows), census_type),
    )


@functools.lru_cache(maxsize=128)
def _state_types(engine: Engine, width: int) -> State:
    rows, census_type = engine.census_shape
    word = jax.ShapeDtypeStruct((width,), np.uint64)
    census = jax.ShapeDtypeStruct((rows, width), census_type)
    clock = jax.ShapeDtypeStruct((width,), np.float64)
    return jax.eval_shape(engine.start, census, clock, Stream(word, word))


def empty_lanes(shape: Shape, width: int) -> Lanes:
    """NumPy arrays for a batch in which every lane is idle."""
    types = _state_types(shape.engine, width)
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), types)
    log = Log(*(np.zeros((width, *size), dtype) for size, dtype in _log_types(shape)))
    log.sample[:] = shape.stops
    return Lanes(state, log)


def lanes_first(lanes: Lanes) -> list[np.ndarray]:
    """Views on the host of all the arrays, each with a row for a lane."""
    state = [
        np.asarray(leaf.array) if is_lanes_first(leaf) else np.moveaxis(np.asarray(leaf), -1, 0)
        for leaf in jax.tree.leaves(lanes.state, is_leaf=is_lanes_first)
    ]
    return state + [np.asarray(leaf) for leaf in lanes.log]


def for_chosen(chosen: Array, work: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Call `work` on the indices of the chosen lanes, a few at a time, padded past the last lane.

    Work on a whole population then costs in proportion to the lanes that need it.
    """
    width = chosen.size
    group = -(-width // 32)
    rank = jnp.cumsum(chosen, dtype=np.int32)
    order = jnp.full(width + group, width, np.int32)
    place = jnp.where(chosen, rank - 1, order.size)
    order = order.at[place].set(jnp.arange(width, dtype=np.int32), mode="drop")

    def one_group(index: Array, carry: Carry) -> Carry:
        return work(lax.dynamic_slice_in_dim(order, index * group, group), carry)

    return lax.fori_loop(np.int32(0), (rank[-1] + group - 1) // group, one_group, carry)
