"""Tau-leap under random mixing: households move multinomially, at one cost for any `m`.

The census has the number of households in each state. At order 2 a step has two halves. The second
is under twice the force at the middle less that at the start, or 0 if that is negative (after
Anderson and Mattingly 2011). A billion households would show an error of 1e-9 in a chance, and
their binomials need 64 bits.
"""

import functools
import math
from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines import epochs
from hhjax.engines.kinds import most_factors
from hhjax.engines.leap_chances import link_rates, propagators
from hhjax.engines.leap_steps import Step
from hhjax.engines.leaps import LeapEngine, by_step
from hhjax.engines.sampling import fused_multinomial, multinomial
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.xla import by_platform, gather_of_point
from hhjax.model.point import Point

_ROWS = 512
_FEWEST_BYTES = 2**19  # so that most programmes share a compiled program


def _multinomial(fuses: bool, words: Array, trials: Array, chances: Array) -> Array:
    return (fused_multinomial if fuses else multinomial)(words, trials, chances)


class MixingLeap(LeapEngine):
    has_positions = False
    most_people = limits.HOUSEHOLDS * limits.HOUSEHOLD_SIZE

    @abstractmethod
    def chances(self, outside: Array, rates: LaneRates, table: Table, step: Array) -> Array:
        """Over a step, or half of one at order 2. Axes: the outcome, the state before, lanes.

        `outside` has the cases in other households, by type, state and lane. It may be negative.
        """

    @property
    def cpu_lanes(self) -> int:
        return 128

    @property
    def spare_bytes(self) -> int:
        return 64 * self.types * len(self.states.outcomes) * self.states.total

    @property
    def census_shape(self) -> tuple[int, type]:
        return self.states.total, np.int32

    def seconds(self, point: Point) -> float:
        assert point.tau is not None
        binomials = (len(self.states.outcomes) - 1) * self.states.total
        return 200e-9 * binomials * self.order / point.tau

    def rarest_chance(self, point: Point) -> float:
        return 1.0  # its chances have 52 bits

    def enrol(self, census: Array, rates: LaneRates, table: Table) -> Array:
        return census

    def take_census(self, population: Array) -> Array:
        return population

    def totals(self, census: Array) -> tuple[Array, Array]:
        k = self.states.cases.astype(np.int64)[:, None]
        return (census * k).sum(0).astype(self.total_type), (census * (k * k)).sum(0)

    @property
    def _counts(self) -> np.ndarray:
        """Axes: type, state, and one for lanes."""
        return self.states.counts.T.astype(np.int64)[..., None]

    def infected_by_type(self, population: Array) -> Array:
        return (self._counts * population[None]).sum(1)

    def infected_by_kind(self, population: Array) -> Array:
        infected = population * self._counts.sum(0)
        return jnp.stack([infected[span].sum(0) for span in self.states.spans])

    def household_sizes_of_cases(self, population: Array) -> Array:
        return (population * (self._counts.sum(0) * self.states.people.sum(1)[:, None])).sum(0)

    def _outside(self, census: Array) -> Array:
        return self.infected_by_type(census)[:, None] - self._counts

    def _own_cases_before(self, moved: Array, census: Array) -> Array:
        """The mean count of each type that the households now in each state had before."""
        cases = jnp.stack([self.states.arrivals(moved * own[None]) for own in self._counts])
        return cases / jnp.maximum(census, 1)[None].astype(np.float64)

    def move(
        self, state: State, rates: LaneRates, table: Table, step: Array, due: Array
    ) -> tuple[Array, int]:
        start = state.population
        states = self.states
        words = state.stream.grid(self.order, len(states.outcomes) - 1, states.total)

        def moves(half: int, census: Array, outside: Array) -> Array:
            chances = self.chances(outside.astype(np.float64), rates, table, step)
            return by_platform(_multinomial, words[half], census, chances)

        moved = moves(0, start, self._outside(start))
        census = states.arrivals(moved)
        if self.order == 2:
            before = self.infected_by_type(start)[:, None] - self._own_cases_before(moved, census)
            census = states.arrivals(moves(1, census, 2 * self._outside(census) - before))
        return jnp.where(due[None], census, start), math.prod(words.shape[:-1])


@functools.lru_cache(maxsize=1)  # for a sweep over `treat`
def _tables(point: Point, steps: tuple[Step, ...]) -> Table:
    """Row `i` of a step is for `expm1(i * spacing) / exposure` cases in other households."""
    assert point.tau is not None
    most = point.order * (point.households.people - point.households.sizes[0])
    rate = link_rates(point).item()
    scaled = np.array([point.tau * step.ticks * step.factors.b for step in steps]) / point.order
    exposure = np.maximum(point.n * scaled * rate * most_factors(point)[1], 1e-3 / most)
    spacing = np.log1p(exposure * most) / (_ROWS - 1)
    cases = np.expm1(spacing[:, None] * np.arange(_ROWS)) / exposure[:, None]
    chances = [
        propagators(point, step, rate * own[:, None], 1 / point.order)
        for step, own in zip(steps, cases, strict=True)
    ]
    rows = np.concatenate(chances).reshape(-1, chances[0].shape[-1])
    return {
        "exposure": by_step(exposure),
        "spacing": by_step(spacing),
        "propagators": epochs.padded(rows, _FEWEST_BYTES // rows[0].nbytes),
    }


class LikePeopleMixingLeap(MixingLeap):
    """For people who all infect alike, and so make one force.

    The propagator is interpolated, by cubics in `log(1 + n tau force)`, to about 1e-10.
    """

    @classmethod
    def takes(cls, point: Point) -> bool:
        return point.layout.is_mixing and not point.households.members

    def step_bytes(self, point: Point) -> int:
        return 8 * _ROWS * self.states.total * len(self.states.outcomes)

    def step_tables(self, point: Point, steps: tuple[Step, ...]) -> Table:
        return _tables(point, steps)

    def table_bytes(self, point: Point) -> int:
        return max(super().table_bytes(point), _FEWEST_BYTES)

    def chances(self, outside: Array, rates: LaneRates, table: Table, step: Array) -> Array:
        own = table["points"]
        point = rates["point"]
        total = self.states.total
        exposure = gather_of_point(own["exposure"], point, step)[None]
        spacing = gather_of_point(own["spacing"], point, step)[None]
        cases = functools.reduce(jnp.add, outside)  # in one order, at any width of batch
        place = jnp.log1p(jnp.maximum(cases, 0) * exposure) / spacing
        first = jnp.clip(place.astype(np.int32) - 1, 0, _ROWS - 4)
        before = np.arange(total, dtype=np.int32)[:, None]
        chances = jnp.zeros(())
        for node in range(4):
            weight = math.prod((place - first - j) / (node - j) for j in range(4) if j != node)
            index = (_ROWS * step[None] + first + node) * total + before
            rows = gather_of_point(own["propagators"], point[None], index)
            chances += jnp.expand_dims(weight, -1) * rows
        return jnp.moveaxis(jnp.maximum(chances, 0), -1, 0)
