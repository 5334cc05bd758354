"""The one contract of every engine: a method, for the populations that it takes.

A *census* is the engine-neutral form of a population, with lanes last. Where households have
positions, it is the number infected in each unit. Otherwise it is the number of households with
each count from 0 to `n`.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines import epochs
from hhjax.errors import SettingError
from hhjax.kernels import buffers, rounds, steps
from hhjax.kernels.rounds import Treated
from hhjax.kernels.state import LaneRates, State, Structure, Table
from hhjax.kernels.streams import Stream
from hhjax.kernels.xla import FUSES_LOOPS, take_lanes
from hhjax.model.point import Point


@dataclass(frozen=True)
class Engine(Structure, ABC):
    has_positions: ClassVar[bool]
    scope: ClassVar[str]  # in words, what its method takes
    most_people: ClassVar[int] = limits.RING_PEOPLE
    moves_by_steps: ClassVar[bool] = False  # if so, nothing changes within a tick
    form: ClassVar[buffers.Form | None] = None  # as compiled kernels know it, if they run it

    @classmethod
    @abstractmethod
    def takes(cls, point: Point) -> bool: ...

    @classmethod
    def of(cls, point: Point, **more: Any) -> Self:
        layout = point.layout
        return cls(
            point.households,
            type(layout.links),
            layout.shape,
            getattr(layout.links, "side", 0),
            is_arranged=cls.has_positions
            and layout.sizes is None
            and len(point.households.sizes) > 1,
            is_open=point.importation > 0,
            is_driven=point.is_driven,
            **more,
        )

    def check(self, point: Point) -> None:
        """Raise if this engine cannot run the point."""
        if self.people > self.most_people:
            raise SettingError(
                f"{point.layout.key}.m",
                f"n * m = {self.people:,} people is more than the {self.most_people:,} that "
                "this engine takes. Lower m, or use `L: all` with `method: tau_leap`.",
            )

    @abstractmethod
    def rates(self, point: Point) -> LaneRates:
        """The point as NumPy scalars. One is `pace`, the clock's ticks in a unit of time."""

    def table(self, point: Point) -> Table:
        """If `is_driven`, its `points` have `epochs`: the rates in each, with their timetable."""
        return {"points": {}}

    def steady_table(self, point: Point, chances: tuple[float, ...]) -> Table:
        """What a steady start needs, from a task's chances. It is `steady` in the `points`."""
        return {"chances": np.array(chances, np.float64)}

    def table_bytes(self, point: Point) -> int:
        """About the size of the table's `points`. It is 0 only if they are empty."""
        return epochs.table_bytes(point) * self.is_driven

    def batch_key(self, point: Point) -> Hashable:
        """Points with one key can share a batch, on the engine of theirs with the most storage."""
        return self

    @abstractmethod
    def seconds(self, point: Point) -> float:
        """The rough cost on one core of one replica for one unit of time."""

    @abstractmethod
    def rarest_chance(self, point: Point) -> float:
        """The smallest non-zero probability that the engine has to resolve in 32 bits."""

    def arrange(self, table: Table, sizes: Array, point: Array) -> Table:
        """The part of the table that is a replica's own, from its row of sizes."""
        return {"sizes": sizes}

    def arrange_kinds(self, table: Table, kinds: Array, point: Array) -> Table:
        """The same, from each household's place in `households.sizes`."""
        sizes = jnp.asarray(self.households.sizes, self.census_shape[1])[kinds]
        return self.arrange(table, sizes, point)

    def own_rates(self, rates: LaneRates, table: Table) -> LaneRates:
        """With those that depend on a replica's own part of the table."""
        return rates

    @abstractmethod
    def enrol(self, census: Array, rates: LaneRates, table: Table) -> Any:
        """The population that has this census."""

    @abstractmethod
    def take_census(self, population: Any) -> Array: ...

    def census_reader(self, population: Any) -> Callable[[Array], Array]:
        """From some lanes to their censuses."""
        return functools.partial(take_lanes, self.take_census(population))

    @abstractmethod
    def first_wait(self, state: State, rates: LaneRates) -> Array:
        """The ticks from a start to the first move. It may use the stream's next word."""

    @abstractmethod
    def advance(self, state: State, rates: LaneRates, table: Table, until: Array) -> State:
        """Make a bounded number of moves. A lane moves only while `is_due(state, until)`."""

    @property
    def fixed_plan(self) -> dict[str, int]:
        assert self.form is not None
        return buffers.fixed_plan(self, self.form)

    @property
    def variant(self) -> tuple[Any, ...]:
        """What else chooses among a compiled kernel's code, for the guard."""
        return ()

    @property
    def storage(self) -> dict[str, tuple[int, type]]:
        """The length and type of a replica's `list`, `held` and `scratch` in a compiled kernel."""
        return dict.fromkeys(("list", "held", "scratch"), (0, np.int32))

    @property
    def block_length(self) -> int:
        """The attempts for which one `advance` stands in a compiled kernel."""
        return steps.block_length(self)

    @property
    def fewest_gpu_attempts(self) -> int:
        """For each lane in a call, over which the call's other launches are spread."""
        return 2**14

    @property
    def cpu_lanes(self) -> int:
        """The batch width that runs fastest on one core, in JAX."""
        return 128 if FUSES_LOOPS else 1024

    @property
    def spare_bytes(self) -> int:
        """A generous figure for the temporaries that one lane takes in JAX."""
        return 12 * self.people if self.has_positions else 64 * (self.n + 1) ** 2

    @property
    def own_bytes(self) -> int:
        """Of a replica's own part of the table, with temporaries."""
        return 64 * self.units * self.is_arranged

    @property
    def has_groups(self) -> bool:
        return bool(self.households.groups)

    @property
    def census_shape(self) -> tuple[int, type]:
        if self.has_positions:
            return self.units, np.uint8 if self.n < 256 else np.uint16
        return self.n + 1, np.int32

    @property
    def total_type(self) -> type:
        return np.int32 if self.people < 2**31 else np.int64

    def by_household(self, censuses: Any) -> Any:
        """Censuses that lie along the last axis, with each household's types added up."""
        if self.types == 1:
            return censuses
        return censuses.reshape(*censuses.shape[:-1], self.m, -1).sum(-1, dtype=censuses.dtype)

    def unit_sizes(self, table: Table) -> Array:
        """The people in each unit: a column for each lane, or one for all."""
        if self.is_uniform:
            return jnp.full((self.m, 1), self.n, np.int32)
        return table["sizes"].T.astype(np.int32)

    def treat(self, census: Array, rates: LaneRates, table: Table, stream: Stream) -> Treated:
        """The round that ends these rates' epoch, where households have positions."""
        return rounds.treat_units(self, rates, stream, census, self.unit_sizes(table))

    def totals(self, census: Array) -> tuple[Array, Array]:
        """The number infected, and the sum over units of their count squared."""
        if self.has_positions:
            counts = census.astype(np.int32 if self.n**2 * self.m < 2**31 else np.int64)
            infected = counts
            squares = counts * counts
        else:
            k = jnp.arange(self.n + 1, dtype=np.int64)[:, None]
            infected = k * census
            squares = k * k * census
        return (
            infected.sum(0, dtype=infected.dtype).astype(self.total_type),
            squares.sum(0, dtype=squares.dtype).astype(np.int64),
        )

    def infections(self, events: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """From a replica's events, and its infections less its recoveries."""
        return (events + growth) // 2

    def kind_totals(self, census: Array, point: Array, table: Table) -> Array:
        """A row for each lane, with the number infected of each kind."""
        counts = census.T.astype(np.float64)
        if self.types > 1:
            return counts.reshape(-1, self.m, self.types).sum(1)
        lanes = jnp.arange(len(counts))[:, None]
        sizes = table["sizes"].astype(np.int32)
        return jnp.zeros((len(counts), self.kinds)).at[lanes, sizes].add(counts)

    def group_totals(self, kind_totals: np.ndarray) -> np.ndarray:
        """A column for each of `households.groups`."""
        return kind_totals if self.households.members else kind_totals[:, self.households.sizes]

    def start(
        self, census: Array, clock: Array, stream: Stream, rates: LaneRates, table: Table
    ) -> State:
        infected, squares = self.totals(census)
        events = jnp.zeros_like(squares)
        population = self.enrol(census, rates, table)
        state = State(
            population, infected, squares, events, clock, stream, *jnp.zeros((3, clock.size))
        )
        wait = self.first_wait(state, self.own_rates(rates, table))
        wait = jnp.where(self.is_alive(infected), wait, 0)
        return state._replace(clock=clock + wait, stream=stream.skip(1))
