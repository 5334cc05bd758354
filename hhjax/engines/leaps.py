"""What the tau-leap engines share.

A leap freezes the force from outside, and moves each household by its exact propagator under that
force. No count can leave `0..n`. The error is of the point's `order` in `tau`. It vanishes for the
infinite population's level and threshold, where the force is constant anyway.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines import epochs, leap_scope
from hhjax.engines.contract import Engine
from hhjax.engines.leap_steps import Step, cut, next_stop, round_step, step_ending
from hhjax.engines.point_tables import as_one_point
from hhjax.engines.states import CensusStates
from hhjax.errors import SettingError
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.streams import Stream
from hhjax.kernels.xla import gather_of_point
from hhjax.model.point import Point

_RECOVERY = 2.0**40  # in a state's `events`
_FEWEST_STEPS = 64  # so that most programmes share a compiled program


def by_step(values: Any) -> np.ndarray:
    """A table with a row for each step."""
    return epochs.padded(values, _FEWEST_STEPS)


def _recovery_weights(point: Point, steps: tuple[Step, ...]) -> np.ndarray:
    """A step's recoveries for each case of each type at its start, and then for each at its end.

    The mean is exact if infections come at a constant rate through the step, however long it is.
    The weights are whole numbers of 24 bits, so that every kernel gets the same products.
    """
    assert point.tau is not None
    lengths = np.array([point.tau * step.ticks * step.factors.gamma for step in steps])
    decay = lengths[:, None] * np.atleast_1d(point.gamma)[None]
    after = np.divide(decay, -np.expm1(-decay), out=np.ones_like(decay), where=decay > 0) - 1
    weights = _RECOVERY * np.concatenate([decay - after, after], 1)
    return np.rint(weights.astype(np.float32)).astype(np.float64)


@dataclass(frozen=True)
class LeapEngine(Engine):
    """A tick is `tau`. A leap sees no single event, so `events` holds an estimate of recoveries."""

    order: int

    moves_by_steps = True
    scope = "any population"

    @classmethod
    def of(cls, point: Point, **more: Any) -> Self:
        return super().of(point, order=point.order, **more)

    @property
    def states(self) -> CensusStates:
        return CensusStates.of(self.households)

    @abstractmethod
    def step_bytes(self, point: Point) -> int:
        """The size of one step's table."""

    @abstractmethod
    def step_tables(self, point: Point, steps: tuple[Step, ...]) -> Table:
        """What `move` needs of this point."""

    @abstractmethod
    def move(
        self, state: State, rates: LaneRates, table: Table, step: Array, due: Array
    ) -> tuple[Any, int]:
        """The population in which the due lanes have moved, and the random words that it took."""

    @abstractmethod
    def infected_by_type(self, population: Any) -> Array:
        """A row for each type."""

    @abstractmethod
    def infected_by_size(self, population: Any) -> Array:
        """A row for each size that is present."""

    def check(self, point: Point) -> None:
        leap_scope.refuse(point, [leap_scope.NEVER], "it counts people and does not follow each")
        leap_scope.refuse(point, [leap_scope.SPREAD], "each exposure would need its own table")
        unbuilt = [leap_scope.PEOPLE, leap_scope.SEASON, leap_scope.DETECT]
        unbuilt += leap_scope.EFFICACY, leap_scope.WHO, leap_scope.SCREEN
        leap_scope.refuse(point, unbuilt, "its tables have no place for it")
        super().check(point)
        assert point.tau is not None
        if point.n > limits.LEAP_HOUSEHOLD_SIZE:
            raise SettingError(
                self._size_key,
                f"tau_leap takes households of up to {limits.LEAP_HOUSEHOLD_SIZE}, as its tables "
                "grow with n squared. Use `method: exact`.",
            )
        steps = cut(epochs.effective(point), point.tau).steps
        most = max(1, *(max(step.factors) for step in steps))
        if point.tau * (point.activity + point.importation) * most > limits.LEAP_ATTEMPTS:
            rates = "gamma + (n - 1) w + b" + " + importation" * self.is_open
            scaled = f", times the factor of {most:g}," * (most > 1)
            raise SettingError(
                "simulation.tau",
                f"tau * ({rates}){scaled} is above {limits.LEAP_ATTEMPTS:g}, where the "
                "propagator loses accuracy. Lower tau.",
            )
        self._check_tables(point, len(steps))

    @property
    def _size_key(self) -> str:
        if self.households.members:
            return "model.members"
        return "model.n" if self.is_uniform else "model.sizes"

    def _check_tables(self, point: Point, steps: int) -> None:
        fitting = min(limits.LEAP_TABLE_BYTES // self.step_bytes(point), limits.LEAP_STEPS)
        if not fitting:
            cause = "types" if self.types > 1 else "large sizes"
            raise SettingError(
                self._size_key,
                f"so many {cause} would need a table of over "
                f"{limits.LEAP_TABLE_BYTES / 1e6:,.0f} MB. Merge some, or use `method: exact`.",
            )
        if steps > fitting:
            raise SettingError(
                "simulation.tau",
                f"the interventions make {steps:,} steps that differ in length or rates. Each "
                f"needs a table, and this population has room for {fitting:,}. Put their times on "
                f"multiples of a round tau, such as {round_step(point.tau):g}, use fewer different "
                "factors, or use `method: exact`.",
            )

    def rates(self, point: Point) -> LaneRates:
        assert point.tau is not None
        return {"pace": np.float64(1 / point.tau), "ends": np.float64(np.inf)}

    def table(self, point: Point) -> Table:
        assert point.tau is not None
        steps, timetable = cut(epochs.effective(point), point.tau)
        own = self.step_tables(point._replace(programme=()), steps)
        own = own | {"recovery_weights": by_step(_recovery_weights(point, steps))}
        return {"points": as_one_point(own | {"epochs": timetable} if self.is_driven else own)}

    def table_bytes(self, point: Point) -> int:
        assert point.tau is not None
        steps = cut(epochs.effective(point), point.tau).steps
        return super().table_bytes(point) + 2 * len(steps) * self.step_bytes(point)

    def first_wait(self, state: State, rates: LaneRates) -> Array:
        return next_stop(state.clock, rates["ends"]) - state.clock

    def start(
        self, census: Array, clock: Array, stream: Stream, rates: LaneRates, table: Table
    ) -> State:
        state = super().start(census, clock, stream, rates, table)
        # A step is known by the time of its end, which the sum of a start and a wait may miss.
        clock = jnp.where(self.is_alive(state.infected), next_stop(clock, rates["ends"]), clock)
        return state._replace(events=state.events.astype(np.float64), clock=clock)

    def _recovered(self, weights: Array, before: State, after: State) -> Array:
        def by_type(state: State) -> Array:
            return (
                self.infected_by_type(state.population) if self.types > 1 else state.infected[None]
            )

        recovered = jnp.zeros(before.clock.shape)
        for member, cases in enumerate(zip(by_type(before), by_type(after), strict=True)):
            # Rounded apart, as XLA would fuse a product with the sum in some widths of batch only.
            recovered += jnp.rint(weights[:, member] * cases[0])
            recovered += jnp.rint(weights[:, self.types + member] * cases[1])
        return recovered

    def advance(self, state: State, rates: LaneRates, table: Table, until: Array) -> State:
        due = self.is_due(state, until)
        step = step_ending(state.clock, rates) if self.is_driven else jnp.zeros(1, np.int32)
        population, words = self.move(state, rates, table, step, due)
        infected, squares = self.totals(self.take_census(population))
        weights = gather_of_point(table["points"]["recovery_weights"], rates["point"], step)
        after = state._replace(population=population, infected=infected)
        recovered = self._recovered(weights, state, after)
        goes_on = due & self.is_alive(infected)
        return after._replace(
            squares=squares,
            events=state.events + jnp.where(due, recovered, 0),
            clock=jnp.where(goes_on, next_stop(state.clock, rates["ends"]), state.clock),
            stream=state.stream.skip(jnp.where(due, words, 0)),
        )

    def infections(self, events: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Its mean tends to the model's with `tau`. One replica's is noisy, and may be below 0."""
        return growth + events / _RECOVERY

    def all_kind_totals(self, population: Any) -> Array:
        """`kind_totals`, for every lane at once."""
        if self.types > 1:
            return self.infected_by_type(population).T.astype(np.float64)
        sizes = np.array(self.households.sizes)
        kinds = np.arange(self.kinds)
        found = self.infected_by_size(population)[np.searchsorted(sizes, kinds)].T
        return jnp.where(np.isin(kinds, sizes)[None], found, 0).astype(np.float64)
