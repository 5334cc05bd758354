"""A ring on which a random infected person can be found, cured or added in constant time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines.indexing import LanesFirst, gather, scatter, sums_before


class Roster(NamedTuple):
    counts: Array  # (m, lanes)
    # (lanes, n * m + 1): each infected person's household, then spare places. In this order the
    # busy end of a lane's list stays in the cache.
    homes: LanesFirst


class Flat(NamedTuple):
    """A roster inside a loop, where one index is cheaper than two."""

    counts: Array
    homes: Array

    def place(self, person: Array) -> Array:
        return person + jnp.arange(person.size, dtype=np.int32) * (self.homes.size // person.size)


class Write(NamedTuple):
    """One change to a flat roster.

    XLA copies a whole array on each step of a loop that reads it and then writes it. So a step's
    write is carried to the start of the next, before any read.
    """

    count_at: Array
    new_count: Array
    home_at: Array
    new_home: Array


class Found(NamedTuple):
    flat: Flat
    person: Array
    count_at: Array


def enrol(census: Array, n: int) -> Roster:
    m, lanes = census.shape
    member, room = jnp.arange(n, dtype=np.int32)[None, :, None], n * m + 1
    firsts = sums_before(census)[:m] + room * jnp.arange(lanes, dtype=np.int32)[None]
    at = jnp.where(member < census[:, None], firsts[:, None] + member, room * lanes)
    home = jnp.arange(m, dtype=np.uint16 if m < 2**16 else np.int32)[:, None, None]
    homes = jnp.zeros(room * lanes, home.dtype).at[at].set(home, mode="drop")
    return Roster(census, LanesFirst(homes.reshape(lanes, room)))


def open_roster(roster: Roster) -> tuple[Flat, Write]:
    """The flat roster, and a first write that changes nothing that matters."""
    homes = roster.homes.array
    flat, (lanes, room) = Flat(roster.counts.ravel(), homes.ravel()), homes.shape
    spare = flat.place(jnp.full(lanes, room - 1, np.int32))
    lane = jnp.arange(lanes, dtype=np.int32)
    return flat, Write(lane, roster.counts[0], spare, jnp.zeros(lanes, homes.dtype))


def apply_write(flat: Flat, write: Write) -> Flat:
    counts = scatter(flat.counts, write.count_at, write.new_count)
    return Flat(counts, scatter(flat.homes, write.home_at, write.new_home))


def close_roster(flat: Flat, write: Write) -> Roster:
    (counts, homes), lanes = apply_write(flat, write), write.count_at.size
    return Roster(counts.reshape(-1, lanes), LanesFirst(homes.reshape(lanes, -1)))


def home_of(flat: Flat, person: Array) -> Array:
    at = lax.optimization_barrier(flat.place(person))
    return lax.optimization_barrier(gather(flat.homes, at)).astype(np.int32)


def find(flat: Flat, person: Array, household: Array, m: int) -> tuple[Found, Array]:
    """The count of a household, whose index may have run once round the ring."""
    rows, lanes = jnp.where(household >= m, household - m, household), household.size
    at = lax.optimization_barrier(rows * lanes + jnp.arange(lanes, dtype=np.int32))
    count = lax.optimization_barrier(gather(flat.counts, at))
    return Found(flat, person, at), count.astype(np.int32)


def plan_write(found: Found, infected: Array, count: Array, change: Array) -> Write:
    """A recovery moves the last person into the gap. An infection goes on the end."""
    flat = found.flat
    last = lax.optimization_barrier(gather(flat.homes, flat.place(jnp.maximum(infected - 1, 0))))
    household = lax.div(found.count_at.astype(np.uint32), np.uint32(count.size))
    return Write(
        found.count_at,
        (count + change).astype(flat.counts.dtype),
        flat.place(jnp.where(change < 0, found.person, infected)),
        jnp.where(change < 0, last, household.astype(flat.homes.dtype)),
    )
