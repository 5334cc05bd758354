"""Exact events under random mixing. An attempt costs in proportion to `n`, for any `m`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax import limits
from hhjax.engines.attempts import ExactEngine
from hhjax.engines.contract import Point


class Ladder(NamedTuple):
    """Running totals over households with a count of at most `k`, for `k` from 0 to `n - 1`.

    With households ranked by count, the count at a rank is the number of rungs at or below it.
    """

    households: Array
    people: Array  # the infected in those households


def _rungs_passed(rungs: Array, rank: Array) -> Array:
    if len(rungs) > 16:
        return (rungs <= rank[None]).sum(0, dtype=np.int32)
    # Written out, a short sum fuses with its neighbours.
    return jnp.asarray(sum((rung <= rank).astype(np.int32) for rung in rungs))


class ExactMixing(ExactEngine):
    has_positions = False
    most_people = limits.EXACT_MIXING_PEOPLE

    def seconds(self, point: Point) -> float:
        return (4 + point.n / 2) * 1e-9 * point.activity * point.typical_infected

    @property
    def lane_bytes(self) -> int:
        return 1024 + 128 * self.n

    @property
    def _k(self) -> Array:
        return jnp.arange(self.n, dtype=np.int32)[:, None]

    def populate(self, census: Array) -> Ladder:
        return Ladder(census[:-1].cumsum(0), (self._k * census[:-1]).cumsum(0))

    def census(self, population: Ladder) -> Array:
        return jnp.diff(population.households, axis=0, prepend=np.int32(0), append=np.int32(self.m))

    def open(self, population: Ladder) -> Ladder:
        return population

    def close(self, opened: Ladder) -> Ladder:
        return opened

    def find(
        self, opened: Ladder, infected: Array, person: Array, offset: Array
    ) -> tuple[Ladder, Array]:
        own = _rungs_passed(opened.people, person)
        others = opened.households - (own[None] <= self._k)
        return opened, jnp.where(offset == 0, own, _rungs_passed(others, offset - 1))

    def change(self, found: Ladder, infected: Array, count: Array, change: Array) -> Ladder:
        k, rung, change = self._k, jnp.minimum(count, count + change)[None], change[None]
        households = found.households - jnp.where(k == rung, change, 0)
        people = found.people + change * jnp.where(k == rung, -k, k > rung)
        return Ladder(households, people)
