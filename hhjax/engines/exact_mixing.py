"""Exact events under random mixing. An attempt costs in proportion to `n`, for any `m`."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax import limits
from hhjax.engines.attempts import ExactEngine
from hhjax.engines.contract import Point

_MOST_SEPARATE = 8


class Ladder(NamedTuple):
    """Running totals over households with a count of at most `k`, for `k` from 0 to `n - 1`.

    With households ranked by count, the count at a rank is the number of rungs at or below it.
    """

    households: Array
    people: Array  # the infected in those households


def _rungs_passed(rungs: Iterable[Array], rank: Array) -> Array:
    passed = ((rung <= rank[None]).sum(0, dtype=np.int32) for rung in rungs)
    return functools.reduce(jnp.add, passed)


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

    def _split(self, rungs: Array) -> list[Array]:
        """XLA vectorizes a few separate rows far better than one short array."""
        return jnp.split(rungs, self.n if self.n <= _MOST_SEPARATE else 1)

    def open(self, population: Ladder) -> list[Ladder]:
        return list(map(Ladder, *map(self._split, population)))

    def close(self, opened: list[Ladder]) -> Ladder:
        return Ladder(*map(jnp.concatenate, zip(*opened, strict=True)))

    def find(
        self, opened: list[Ladder], infected: Array, person: Array, offset: Array
    ) -> tuple[list[Ladder], Array]:
        own = _rungs_passed((part.people for part in opened), person)
        parts = zip(opened, self._split(self._k), strict=True)
        others = (part.households - (own[None] <= k) for part, k in parts)
        count = jnp.where(offset == 0, own, _rungs_passed(others, offset - 1))
        return opened, lax.optimization_barrier(count)

    def change(
        self, found: list[Ladder], infected: Array, count: Array, change: Array
    ) -> list[Ladder]:
        rung, change = jnp.minimum(count, count + change)[None], change[None]
        return [
            Ladder(
                part.households - jnp.where(k == rung, change, 0),
                part.people + change * jnp.where(k == rung, -k, k > rung),
            )
            for part, k in zip(found, self._split(self._k), strict=True)
        ]
