"""What the tau-leap engines share.

A leap freezes the force from outside, and moves each household by its exact propagator under that
force. No count can leave `0..n`. The error is of the point's `order` in `tau`. It vanishes for the
infinite population's level and threshold, where the force is constant anyway.
"""

import functools
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines import epochs, leap_steps, leap_tallies
from hhjax.engines.contract import Engine
from hhjax.engines.kinds import Kinds, counted_households, most_factors, with_classes
from hhjax.engines.leap_chances import steady_chances
from hhjax.engines.leap_steps import Cut, Step, next_stop, round_step, step_ending
from hhjax.engines.point_tables import as_one_point
from hhjax.engines.states import CensusStates
from hhjax.errors import SettingError
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.streams import Stream
from hhjax.kernels.xla import gather_of_point
from hhjax.model.point import Point

_FEWEST_STEPS = 64  # so that most programmes share a compiled program


def by_step(values: Any) -> np.ndarray:
    """A table with a row for each step."""
    return epochs.padded(values, _FEWEST_STEPS)


def _refuse_what_counts_cannot_carry(point: Point) -> None:
    if point.spread > 0:
        raise SettingError(
            "model.spread",
            "gives each household its own exposure, and `method: tau_leap` needs a table for each. "
            "Use `method: exact`, or give a few exposures in model.people.",
        )
    if any(change.never > 0 for change in point.programme):
        raise SettingError(
            "interventions",
            "`never` must follow each person from round to round, and `method: tau_leap` only "
            "counts people. Use `method: exact`.",
        )


@dataclass(frozen=True)
class LeapEngine(Engine):
    """A tick is `tau`. A leap sees no single event, so `events` holds an estimate of recoveries."""

    order: int
    doses_by_size: bool = field(kw_only=True)  # detection doses whole households of unlike sizes

    moves_by_steps = True
    scope = "any population"

    @classmethod
    def of(cls, point: Point, **more: Any) -> Self:
        households = counted_households(point)
        doses_by_size = len(households.sizes) > 1 and any(
            change.detection.together for change in point.programme
        )
        counted = point._replace(households=households)
        return super().of(counted, order=point.order, doses_by_size=doses_by_size, **more)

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
    def infected_by_kind(self, population: Any) -> Array:
        """A row for each kind of household, where there are several."""

    @abstractmethod
    def household_sizes_of_cases(self, population: Any) -> Array:
        """Their sum, if `doses_by_size`."""

    @staticmethod
    def cut(point: Point) -> Cut:
        assert point.tau is not None
        programme = with_classes(epochs.effective(point), counted_households(point))
        return leap_steps.cut(programme, point.tau, point.season)

    def check(self, point: Point) -> None:
        _refuse_what_counts_cannot_carry(point)
        super().check(point)
        assert point.tau is not None
        if point.n > limits.LEAP_HOUSEHOLD_SIZE:
            raise SettingError(
                self._size_key,
                f"tau_leap takes households of up to {limits.LEAP_HOUSEHOLD_SIZE}, as its tables "
                "grow with n squared. Use `method: exact`.",
            )
        if (step := leap_steps.dividing_step(point.season, point.tau)) != point.tau:
            problem = f"must divide each part of the season. Lower it to {step:.10g}."
            raise SettingError("simulation.tau", problem)
        steps = self.cut(point).steps
        self._check_attempts(point, steps)
        self._check_tables(point, len(steps))

    def _check_attempts(self, point: Point, steps: tuple[Step, ...]) -> None:
        assert point.tau is not None
        most = max(1, *(max(step.factors) for step in steps)) * max(1, *most_factors(point))
        detect = max(step.detection.alone + step.detection.together for step in steps)
        rate = (point.activity + point.importation) * most + detect
        if point.tau * rate > limits.LEAP_ATTEMPTS:
            rates = "gamma + (n - 1) w + b" + " + importation" * self.is_open
            rates += " + detect" * (detect > 0)
            scaled = f", times the factor of {most:g}," * (most > 1)
            raise SettingError(
                "simulation.tau",
                f"tau * ({rates}){scaled} is above {limits.LEAP_ATTEMPTS:g}, where the "
                "propagator loses accuracy. Lower tau.",
            )

    @property
    def _size_key(self) -> str:
        if isinstance(self.households, Kinds):
            return "model.people"
        if self.households.members:
            return "model.members"
        return "model.n" if self.is_uniform else "model.sizes"

    def _check_tables(self, point: Point, steps: int) -> None:
        fitting = min(limits.LEAP_TABLE_BYTES // self.step_bytes(point), limits.LEAP_STEPS)
        if not fitting:
            causes = {"model.people": "kinds of household", "model.members": "types"}
            raise SettingError(
                self._size_key,
                f"so many {causes.get(self._size_key, 'large sizes')} would need a table of over "
                f"{limits.LEAP_TABLE_BYTES / 1e6:,.0f} MB. Merge some, or use `method: exact`.",
            )
        if point.season is not None and len(point.season.parts) > fitting:
            raise SettingError(
                "model.season",
                f"each of its {len(point.season.parts):,} parts needs a table, and this population "
                f"has room for {fitting:,}. Use fewer parts, or `method: exact`.",
            )
        if steps > fitting:
            grid = f"a round tau, such as {round_step(point.tau):g}"
            raise SettingError(
                "simulation.tau",
                f"the interventions make {steps:,} steps that differ in length or rates. Each "
                f"needs a table, and this population has room for {fitting:,}. Put their times on "
                f"multiples of {'tau' if point.season else grid}, use fewer different factors, or "
                "use `method: exact`.",
            )

    def rates(self, point: Point) -> LaneRates:
        assert point.tau is not None
        own = {"pace": np.float64(1 / point.tau), "ends": np.float64(np.inf)}
        return own | leap_steps.season_rates(point.season, point.tau)

    def table(self, point: Point) -> Table:
        steps, timetable = self.cut(point)
        own = self.step_tables(point._replace(programme=()), steps)
        own = own | {"tally_weights": by_step(leap_tallies.weights(point, steps))}
        return {"points": as_one_point(own | {"epochs": timetable} if self.is_driven else own)}

    def steady_table(self, point: Point, chances: tuple[float, ...]) -> Table:
        """For a table of people, the task's one number is the force from outside."""
        own = chances if point.people is None else steady_chances(point, *chances)
        return super().steady_table(point, own)

    def table_bytes(self, point: Point) -> int:
        return super().table_bytes(point) + 2 * len(self.cut(point).steps) * self.step_bytes(point)

    def first_wait(self, state: State, rates: LaneRates) -> Array:
        return next_stop(state.clock, rates["ends"]) - state.clock

    def start(
        self, census: Array, clock: Array, stream: Stream, rates: LaneRates, table: Table
    ) -> State:
        state = super().start(census, clock, stream, rates, table)
        # A step is known by the time of its end, which the sum of a start and a wait may miss.
        clock = jnp.where(self.is_alive(state.infected), next_stop(clock, rates["ends"]), clock)
        return state._replace(events=state.events.astype(np.float64), clock=clock)

    def _terms(self, state: State) -> list[Array]:
        """Those of `leap_tallies` that can have a weight."""
        population = state.population
        terms = list(self.infected_by_type(population)) if self.types > 1 else [state.infected]
        terms += [state.squares] * self.is_driven
        return [*terms, self.household_sizes_of_cases(population)] if self.doses_by_size else terms

    def advance(self, state: State, rates: LaneRates, table: Table, until: Array) -> State:
        due = self.is_due(state, until)
        step = step_ending(state.clock, rates) if self.is_driven else jnp.zeros(1, np.int32)
        population, words = self.move(state, rates, table, step, due)
        infected, squares = self.totals(self.take_census(population))
        after = state._replace(population=population, infected=infected, squares=squares)
        weights = gather_of_point(table["points"]["tally_weights"], rates["point"], step)
        terms = self._terms(state), self._terms(after)
        found = leap_tallies.tally(weights, *terms, infected - state.infected, state.clock)
        if self.is_driven:
            after = after._replace(
                burden=state.burden + jnp.where(due, found.burden, 0),
                doses=state.doses + jnp.where(due, found.doses, 0),
            )
        goes_on = due & self.is_alive(infected)
        return after._replace(
            events=state.events + jnp.where(due, found.recoveries, 0),
            clock=jnp.where(goes_on, next_stop(state.clock, rates["ends"]), state.clock),
            stream=state.stream.skip(jnp.where(due, words, 0)),
        )

    def infections(self, events: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Its mean tends to the model's with `tau`. One replica's is noisy, and may be below 0."""
        return growth + events / leap_tallies.UNIT

    @functools.cached_property
    def totals_by_size(self) -> bool:
        """Whether `kind_totals` go by the household's size. If not, they go by type or class."""
        households = self.households
        is_untyped = isinstance(households, Kinds) and not households.types
        return self.types == 1 or (is_untyped and bool(households.groups))

    @property
    def kinds(self) -> int:
        return self.n + 1 if self.totals_by_size else self.types

    def all_kind_totals(self, population: Any) -> Array:
        """`kind_totals`, for every lane at once."""
        if not self.totals_by_size:
            return self.infected_by_type(population).T.astype(np.float64)
        found = self.infected_by_kind(population).astype(np.float64)
        has_size = np.arange(self.kinds)[:, None] == np.array(self.households.sizes)[None]
        return (has_size[..., None] * found[None]).sum(1).T

    def group_totals(self, kind_totals: np.ndarray) -> np.ndarray:
        households = self.households
        if not isinstance(households, Kinds):
            return super().group_totals(kind_totals)
        if not households.types:
            return kind_totals[:, np.unique(households.sizes)]
        by_class = kind_totals if self.types > 1 else kind_totals.sum(1, keepdims=True)
        return by_class @ np.eye(households.type_count)[list(households.types)]
