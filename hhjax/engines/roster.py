"""A ring on which a random infected person can be found, cured or added in constant time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines.indexing import gather, scatter, sums_before


class Roster(NamedTuple):
    counts: Array  # (m, lanes)
    homes: Array  # (n * m + 1, lanes): each infected person's household, then spare rows


class Write(NamedTuple):
    """One change to a flat roster.

    XLA copies a whole array on each step of a loop that reads it and then writes it. So a step's
    write is carried to the start of the next, before any read.
    """

    count_at: Array
    count: Array  # type: ignore[assignment]
    home_at: Array
    home: Array


class Found(NamedTuple):
    flat: Roster
    person: Array
    count_at: Array


def enrol(census: Array, n: int) -> Roster:
    m, lanes = census.shape
    member = jnp.arange(n, dtype=np.int32)[None, :, None]
    rows = jnp.where(member < census[:, None], sums_before(census)[:m, None] + member, n * m + 1)
    at = rows * lanes + jnp.arange(lanes, dtype=np.int32)[None, None]
    home = jnp.arange(m, dtype=np.uint16 if m < 2**16 else np.int32)[:, None, None]
    homes = jnp.zeros((n * m + 1) * lanes, home.dtype).at[at].set(home, mode="drop")
    return Roster(census, homes.reshape(-1, lanes))


def open_roster(roster: Roster) -> tuple[Roster, Write]:
    """The flat roster, and a first write that changes nothing that matters."""
    lane = jnp.arange(roster.counts.shape[1], dtype=np.int32)
    spare = roster.homes.size - lane.size + lane
    nothing = Write(lane, roster.counts[0], spare, jnp.zeros(lane.size, roster.homes.dtype))
    return Roster(roster.counts.ravel(), roster.homes.ravel()), nothing


def apply_write(flat: Roster, write: Write) -> Roster:
    counts = scatter(flat.counts, write.count_at, write.count)
    return Roster(counts, scatter(flat.homes, write.home_at, write.home))


def close_roster(flat: Roster, write: Write) -> Roster:
    return Roster(*(array.reshape(-1, write.count.size) for array in apply_write(flat, write)))


def _at(rows: Array) -> Array:
    return rows * rows.size + jnp.arange(rows.size, dtype=np.int32)


def home_of(flat: Roster, person: Array) -> Array:
    return gather(flat.homes, _at(person)).astype(np.int32)


def find(flat: Roster, person: Array, household: Array, m: int) -> tuple[Found, Array]:
    """The count of a household, whose index may have run once round the ring."""
    at = lax.optimization_barrier(_at(jnp.where(household >= m, household - m, household)))
    count = lax.optimization_barrier(gather(flat.counts, at))
    return Found(flat, person, at), count.astype(np.int32)


def plan_write(found: Found, infected: Array, count: Array, change: Array) -> Write:
    """A recovery moves the last person into the gap. An infection goes on the end."""
    counts, homes = found.flat
    last = gather(homes, _at(jnp.maximum(infected - 1, 0)))
    household = lax.div(found.count_at.astype(np.uint32), np.uint32(count.size))
    return Write(
        found.count_at,
        (count + change).astype(counts.dtype),
        _at(jnp.where(change < 0, found.person, infected)),
        jnp.where(change < 0, last, household.astype(homes.dtype)),
    )
