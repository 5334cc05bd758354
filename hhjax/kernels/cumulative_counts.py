"""Random mixing among households of one size. A move costs in proportion to `n`, for any `m`."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.kernels import steps
from hhjax.kernels.state import LaneRates, State, Structure, Table
from hhjax.kernels.xla import once

_MOST_SEPARATE = 8


class CumulativeCounts(NamedTuple):
    """Running totals over households with a count of at most `k`, for `k` from 0 to `n - 1`.

    With households ranked by count, the count at a rank is the number of totals at or below it.
    """

    households: Array
    people: Array  # the infected in those households


def _counts(n: int) -> Array:
    return jnp.arange(n, dtype=np.int32)[:, None]


def _split(totals: Array) -> list[Array]:
    """XLA vectorizes a few separate rows far better than one short array."""
    return jnp.split(totals, len(totals) if len(totals) <= _MOST_SEPARATE else 1)


def _totals_passed(totals: Iterable[Array], rank: Array) -> Array:
    passed = ((total <= rank[None]).sum(0, dtype=np.int32) for total in totals)
    return functools.reduce(jnp.add, passed)


def enrol(census: Array) -> CumulativeCounts:
    return CumulativeCounts(
        census[:-1].cumsum(0), (_counts(len(census) - 1) * census[:-1]).cumsum(0)
    )


def take_census(totals: CumulativeCounts, m: int) -> Array:
    return jnp.diff(totals.households, axis=0, prepend=np.int32(0), append=np.int32(m))


def move(
    structure: Structure, parts: list[CumulativeCounts], infected: Array, actor: steps.Actor
) -> tuple[list[CumulativeCounts], Array, Array]:
    counts = _split(_counts(structure.n))
    own = _totals_passed((part.people for part in parts), actor.person)
    rank = actor.action.offset - 1
    if structure.is_open:  # an import has no household to leave out
        own = jnp.where(actor.is_import, structure.n, own)
        rank += actor.is_import
    others = (part.households - (own[None] <= k) for part, k in zip(parts, counts, strict=True))
    count = once(jnp.where(rank < 0, own, _totals_passed(others, rank)))
    change = steps.decide(actor.action.member, count)
    lower = jnp.minimum(count, count + change)[None]
    step = change[None]
    parts = [
        CumulativeCounts(
            part.households - jnp.where(k == lower, step, 0),
            part.people + step * jnp.where(k == lower, -k, k > lower),
        )
        for part, k in zip(parts, counts, strict=True)
    ]
    return parts, count, change


def advance(
    structure: Structure, state: State, rates: LaneRates, table: Table, until: Array
) -> State:
    state = state._replace(population=list(map(CumulativeCounts, *map(_split, state.population))))
    state = steps.advance(structure, functools.partial(move, structure), state, rates, table, until)
    return state._replace(
        population=CumulativeCounts(*map(jnp.concatenate, zip(*state.population, strict=True)))
    )
