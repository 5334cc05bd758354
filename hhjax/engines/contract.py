"""The one contract of every engine.

An engine moves a batch of replicas, one in each *lane*. Lanes are the last axis of every array
not marked `LanesFirst`. No lane may affect another: that keeps a path the same in any batch.

A *census* is the engine-neutral form of a population: on a ring, the number infected in each of
the `m` households; under random mixing, the number of households with each count from 0 to `n`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines.streams import Stream
from hhjax.errors import SettingError
from hhjax.model.point import Point

# Newer XLA compiles a whole loop into one function on CPU. Older XLA makes a call for each array
# in each step, which only a wide batch pays off.
FUSES_LOOPS = jax.__version_info__ >= (0, 11)

Rates = dict[str, Any]  # one number a lane under each name


class State(NamedTuple):
    population: Any  # the engine's own arrays
    infected: Array
    squares: Array  # the sum over households of their count squared
    events: Array
    # The time of the next move, or of extinction, in ticks. It is absolute, so that a path does
    # not depend on where it pauses, and a float64, as a float32 would stall.
    clock: Array
    stream: Stream

    def is_due(self, until: Array) -> Array:
        return (self.clock <= until) & (self.infected > 0)


@dataclass(frozen=True)
class Engine(ABC):
    """Only `n` and `m` are compiled in; rates and `L` are arguments."""

    n: int
    m: int

    has_positions: ClassVar[bool]
    has_table: ClassVar[bool] = False  # if so, a batch holds replicas of only one point
    most_people: ClassVar[int] = limits.RING_PEOPLE

    def check(self, point: Point) -> None:
        """Raise if this engine cannot run the point."""
        if self.n * self.m > self.most_people:
            raise SettingError(
                "ring.m",
                f"n * m = {self.n * self.m:,} people is more than the {self.most_people:,} that "
                "this engine takes. Lower m, or use `L: all` with `method: tau_leap`.",
            )

    @abstractmethod
    def rates(self, point: Point) -> Rates:
        """The point as NumPy scalars. One is `pace`, the clock's ticks in a unit of time."""

    def table(self, point: Point) -> np.ndarray | None:
        return None

    @abstractmethod
    def seconds(self, point: Point) -> float:
        """The rough cost on one core of one replica for one unit of time."""

    @abstractmethod
    def rarest_chance(self, point: Point) -> float:
        """The smallest non-zero probability that the engine has to resolve in 32 bits."""

    @abstractmethod
    def populate(self, census: Array) -> Any: ...

    @abstractmethod
    def census(self, population: Any) -> Array: ...

    @abstractmethod
    def wait(self, word: Array, infected: Array) -> Array:
        """The ticks from a start to the first move."""

    @abstractmethod
    def advance(self, state: State, rates: Rates, table: Any, until: Array) -> State:
        """Make a bounded number of moves. A lane moves only while `state.is_due(until)`."""

    @property
    def cpu_lanes(self) -> int:
        """The batch width that runs fastest on one core."""
        return 128 if FUSES_LOOPS else 1024

    @property
    def lane_bytes(self) -> int:
        """A generous figure for the memory that one lane takes, with temporaries."""
        return 1024 + (24 * self.n * self.m if self.has_positions else 64 * (self.n + 1) ** 2)

    @property
    def census_shape(self) -> tuple[int, type]:
        if self.has_positions:
            return self.m, np.uint8 if self.n < 256 else np.uint16
        return self.n + 1, np.int32

    @property
    def total_type(self) -> type:
        return np.int32 if self.n * self.m < 2**31 else np.int64

    def totals(self, census: Array) -> tuple[Array, Array]:
        """The number infected, and the sum over households of their count squared."""
        if self.has_positions:
            counts = census.astype(np.int32 if self.n**2 * self.m < 2**31 else np.int64)
            infected, squares = counts, counts * counts
        else:
            k = jnp.arange(self.n + 1, dtype=np.int64)[:, None]
            infected, squares = k * census, k * k * census
        return (
            infected.sum(0, dtype=infected.dtype).astype(self.total_type),
            squares.sum(0, dtype=squares.dtype).astype(np.int64),
        )

    def start(self, census: Array, clock: Array, stream: Stream) -> State:
        infected, squares = self.totals(census)
        wait = jnp.where(infected > 0, self.wait(stream.words(0), infected), 0)
        events = jnp.zeros_like(squares)
        return State(self.populate(census), infected, squares, events, clock + wait, stream.skip(1))
