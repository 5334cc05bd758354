"""The arrays of a batch, and the structure that one compiled program serves."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines import Engine
from hhjax.engines.initial import arrangement
from hhjax.ensemble.task import Protocol, Recording
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.streams import Stream
from hhjax.kernels.xla import LanesFirst, is_lanes_first

Carry = TypeVar("Carry")

_SCALAR_BYTES = 1024  # a lane's single numbers, with their copies


class Shape(NamedTuple):
    """All that is compiled in, besides the batch's width and the shapes of the table."""

    engine: Engine
    initial: str
    recording: Recording
    stops: int  # room for the samples and for t_max
    history: int  # the states that a quasi-stationary replica stores, or 0
    kernel: str
    pool: int = 1  # replicas that share their stored states

    @classmethod
    def of(cls, engine: Engine, protocol: Protocol, kernel: str = "jax") -> "Shape":
        stops = len(protocol.times) + 1
        if not protocol.recording.households:
            stops = max(128, 1 << (stops - 1).bit_length())  # so that most grids share a program
        history = min(max(2**18 // engine.census_shape[0], 64), 1024) * protocol.quasi_stationary
        kernel = "jax" if engine.form is None else kernel
        pool = protocol.pool(engine)
        return cls(engine, protocol.initial.kind, protocol.recording, stops, history, kernel, pool)

    @property
    def is_compiled(self) -> bool:
        return self.kernel != "jax"

    @property
    def fft_size(self) -> int:
        """Padded so that no product wraps round, and to a power of 2, which is much faster."""
        return 1 << (2 * self.engine.shape[0] - 1).bit_length()

    @property
    def censuses(self) -> int:
        """Those that wait for their transform; or in JAX, one that has just been treated."""
        if not self.is_compiled:
            return int(self.engine.is_driven)
        return min(max(2**14 // self.engine.units, 1), 16) * self.recording.covariance

    @property
    def lane_bytes(self) -> int:
        engine = self.engine
        rows, census_type = self.engine.census_shape
        kept = [*_log_types(self), ((rows,), census_type)]
        kept += [((length,), dtype) for length, dtype in engine.storage.values()]
        size = _SCALAR_BYTES + sum(
            math.prod(shape) * np.dtype(kind).itemsize for shape, kind in kept
        )
        size += engine.own_bytes
        # A compiled kernel works in place, and JAX starts only a few of its lanes at a time.
        return size + engine.spare_bytes // 8 if self.is_compiled else 2 * size + engine.spare_bytes


class Log(NamedTuple):
    """What is observed of each lane. Lanes come first here, so that a lane's rows are contiguous.

    The sums run over the samples in the window. They are taken from `origin`, the first of them,
    because the squares of a billion people would swamp their variance.
    """

    sample: Any  # the next one to take
    epoch: Any
    parts_passed: Any  # of a season
    balance: Any  # those cured by treatments, less those infected at the start
    origin: Any
    total: Any
    total_early: Any
    total_squared: Any
    household_squares: Any
    restarts: Any  # after burn_in
    deaths: Any  # restarts from time 0
    stored: Any
    store_limit: Any  # the number stored at which its generation ends
    source_first: Any  # the first store of the generation before
    source_count: Any
    store_every: Any  # in ticks
    next_store: Any
    waiting: Any  # the censuses in their buffer
    distance_sums: Any  # at each sample, over the cases, of their squared distance
    kind_totals: Any
    power: Any  # the summed power spectrum along each axis
    infected: Any
    households: Any
    history: Any
    censuses: Any


class Stored(NamedTuple):
    """A population as a compiled kernel keeps it."""

    counts: LanesFirst  # the census
    list: LanesFirst
    held: LanesFirst
    tokens: Any


class Lanes(NamedTuple):
    state: State
    log: Log
    own: Table  # each lane's own rows of the table


def _log_types(shape: Shape) -> Log:
    engine = shape.engine
    recording = shape.recording
    rows, census_type = engine.census_shape
    real = ((), np.float64)
    whole = ((), np.int64)
    small = ((), np.int32)
    return Log(
        sample=small,
        epoch=small,
        parts_passed=whole,
        balance=whole,
        origin=real,
        total=real,
        total_early=real,
        total_squared=real,
        household_squares=real,
        restarts=whole,
        deaths=whole,
        stored=whole,
        store_limit=whole,
        source_first=whole,
        source_count=whole,
        store_every=real,
        next_store=real,
        waiting=small,
        distance_sums=((shape.stops * recording.spreading,), np.float64),
        kind_totals=((0 if engine.is_uniform else engine.kinds,), np.float64),
        power=((shape.fft_size // 2 + 1 if recording.covariance else 0,), np.float64),
        infected=((shape.stops * recording.infected,), engine.total_type),
        households=((shape.stops * recording.households, rows), census_type),
        history=((shape.history, rows), census_type),
        censuses=((shape.censuses, rows), census_type),
    )


def _stored(engine: Engine, width: int) -> State:
    parts = engine.census_shape, engine.storage["list"], engine.storage["held"]
    counts, listing, held = (LanesFirst(jnp.zeros((width, size), dtype)) for size, dtype in parts)
    small, whole, word = (jnp.zeros(width, dtype) for dtype in (np.int32, np.int64, np.uint64))
    return State(
        Stored(counts, listing, held, small),
        small,
        whole,
        jnp.zeros(width) if engine.moves_by_steps else whole,
        jnp.zeros(width),
        Stream(word, word),
        *jnp.zeros((3, width)),
    )


def empty_lanes(shape: Shape, width: int, rates: LaneRates, table: Table) -> Lanes:
    """NumPy arrays for a batch in which every lane is idle. The rates are those of one lane."""
    engine = shape.engine

    def started(rates: LaneRates, table: Table) -> tuple[State, Table]:
        stream = Stream(*jnp.zeros((2, width), np.uint64))
        own = arrangement(engine, table, stream, jnp.zeros(width, np.int32))[0]
        if shape.is_compiled:
            return _stored(engine, width), own
        census = jnp.zeros((engine.census_shape[0], width), engine.census_shape[1])
        wide = {name: jnp.full(width, rate) for name, rate in rates.items()}
        return engine.start(census, jnp.zeros(width), stream, wide, table | own), own

    leaves, tree = jax.tree.flatten((rates, table))
    key = tree, *((np.shape(leaf), leaf.dtype) for leaf in leaves)
    if (types := _known_types(engine, shape.is_compiled, width)).get(key) is None:
        types[key] = jax.eval_shape(started, rates, table)
    state, own = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), types[key])
    log = Log(*(np.zeros((width, *size), dtype) for size, dtype in _log_types(shape)))
    log.sample[:] = shape.stops
    return Lanes(state, log, own)


@functools.lru_cache(maxsize=128)
def _known_types(engine: Engine, is_compiled: bool, width: int) -> dict[Any, Any]:
    return {}


def lanes_first(lanes: Lanes) -> list[np.ndarray]:
    """Views on the host of all the arrays, each with a row for a lane."""
    state = [
        np.asarray(leaf.array) if is_lanes_first(leaf) else np.moveaxis(np.asarray(leaf), -1, 0)
        for leaf in jax.tree.leaves(lanes.state, is_leaf=is_lanes_first)
    ]
    return state + [np.asarray(leaf) for leaf in jax.tree.leaves((lanes.log, lanes.own))]


def of_chosen(arrays: Carry, chosen: Array) -> Carry:
    """These rows of arrays that have one for each lane."""
    return jax.tree.map(lambda array: array[chosen], arrays)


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
