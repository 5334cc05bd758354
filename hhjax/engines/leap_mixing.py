"""Tau-leap under random mixing: households move multinomially, at one cost for any `m`.

The census has the number of households in each of the `States`. The propagator is interpolated, by
cubics in `log(1 + n tau force)`, to about 1e-10. A billion households would show any coarser error,
and their binomials need 64 bits.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines.leap_steps import Step
from hhjax.engines.leaps import LeapEngine, by_platform, lengthened, link_rate, propagators
from hhjax.engines.sampling import fused_multinomial, multinomial
from hhjax.kernels.state import Rates, State, Table
from hhjax.kernels.xla import gather
from hhjax.model.point import Point

_ROWS = 512


@functools.lru_cache(maxsize=1)  # for a sweep over `treat`, and for a point's other workers
def _tables(point: Point, steps: tuple[Step, ...]) -> tuple[Table, Table]:
    """Row `i` of a step is for `expm1(i * spacing) / exposure` cases in other households."""
    assert point.tau is not None
    most = point.households.people - point.households.sizes[0]
    scaled = np.array([point.tau * step.ticks * step.factors.b for step in steps])
    exposure = np.maximum(point.n * scaled * link_rate(point), 1e-3 / most)
    spacing = np.log1p(exposure * most) / (_ROWS - 1)
    linked = np.expm1(spacing[:, None] * np.arange(_ROWS)) / exposure[:, None]
    chances = np.concatenate(
        [propagators(point, *pair) for pair in zip(steps, linked, strict=True)]
    )
    first_rows = _ROWS * np.arange(len(steps), dtype=np.int32)
    each = {"exposure": exposure, "spacing": spacing, "first_row": first_rows}
    rows = lengthened(chances.reshape(-1, point.n + 1), _ROWS * chances.shape[1])
    return each, {"propagators": rows}


def _multinomial(fuses: bool, words: Array, trials: Array, chances: Array) -> Array:
    return (fused_multinomial if fuses else multinomial)(words, trials, chances)


class LeapMixing(LeapEngine):
    has_positions = False
    most_people = limits.HOUSEHOLDS * limits.HOUSEHOLD_SIZE

    @classmethod
    def takes(cls, point: Point) -> bool:
        return point.layout.is_mixing and not point.households.members

    @property
    def cpu_lanes(self) -> int:
        return 128

    @property
    def spare_bytes(self) -> int:
        return 64 * (self.n + 1) * self.states.total

    @property
    def census_shape(self) -> tuple[int, type]:
        return self.states.total, np.int32

    def step_bytes(self, point: Point) -> int:
        return 8 * _ROWS * self.states.total * (self.n + 1)

    def step_tables(self, point: Point, steps: tuple[Step, ...]) -> tuple[Table, Table]:
        return _tables(point, steps)

    def seconds(self, point: Point) -> float:
        assert point.tau is not None
        return 200e-9 * self.n * self.states.total / point.tau

    def rarest_chance(self, point: Point) -> float:
        return 1.0  # its chances have 52 bits

    def enrol(self, census: Array, rates: Rates, table: Table) -> Array:
        return census

    def take_census(self, population: Array) -> Array:
        return population

    def totals(self, census: Array) -> tuple[Array, Array]:
        k = self.states.counts.astype(np.int64)[:, None]
        return (census * k).sum(0).astype(self.total_type), (census * (k * k)).sum(0)

    def infected_by_size(self, population: Array) -> Array:
        infected = population * self.states.counts.astype(np.int64)[:, None]
        return jnp.stack([infected[span].sum(0) for _, span in self.states.spans])

    def _chances(self, infected: Array, step: Rates, table: Array) -> Array:
        """Axes: the count after the step, the state before it, lanes."""
        states = self.states
        outside = jnp.maximum(infected[None] - states.counts[:, None], 0)
        place = jnp.log1p(outside * step["exposure"][None]) / step["spacing"][None]
        first = jnp.clip(place.astype(np.int32) - 1, 0, _ROWS - 4)
        chances, before = jnp.zeros(()), np.arange(states.total, dtype=np.int32)[:, None]
        for node in range(4):
            weight = math.prod((place - first - j) / (node - j) for j in range(4) if j != node)
            rows = gather(table, (step["first_row"][None] + first + node) * states.total + before)
            chances += jnp.expand_dims(weight, -1) * rows
        return jnp.moveaxis(jnp.maximum(chances, 0), -1, 0)

    def move(self, state: State, step: Rates, table: Table, due: Array) -> tuple[Array, int]:
        census, words = state.population, state.stream.grid(self.n, self.states.total)
        chances = self._chances(state.infected, step, table["propagators"])
        moved = by_platform(_multinomial, words, census, chances)
        return jnp.where(due[None], self.states.arrivals(moved), census), self.n * len(census)
