"""Households with places, among which a random case is found, cured or added in constant time."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels import steps
from hhjax.kernels.state import LaneRates, State, Structure, Table
from hhjax.kernels.xla import LanesFirst, gather, gather_own, once, scatter, sums_before
from hhjax.model.links import Graph


class CaseList(NamedTuple):
    counts: Array  # (m, lanes)
    # (lanes, people + 1): each infected person's household, then spare places. In this order the
    # busy end of a lane's list stays in the cache.
    homes: LanesFirst


class Flat(NamedTuple):
    """A case list inside a loop, where one index is cheaper than two."""

    counts: Array
    homes: Array

    def place(self, person: Array) -> Array:
        return person + jnp.arange(person.size, dtype=np.int32) * (self.homes.size // person.size)


class Write(NamedTuple):
    """One change to a flat case list.

    XLA copies a whole array on each step of a loop that reads it and then writes it. So a step's
    write is carried to the start of the next, before any read.
    """

    count_at: Array
    new_count: Array
    home_at: Array
    new_home: Array


class Lookup(NamedTuple):
    flat: Flat
    person: Array
    count_at: Array


def home_type(structure: Structure) -> type:
    return np.uint16 if structure.m < 2**16 and structure.n < 2**8 else np.int32


def enrol(structure: Structure, census: Array) -> CaseList:
    m, lanes = census.shape
    member = jnp.arange(structure.n, dtype=np.int32)[None, :, None]
    room = structure.people + 1
    firsts = sums_before(census)[:m] + room * jnp.arange(lanes, dtype=np.int32)[None]
    at = jnp.where(member < census[:, None], firsts[:, None] + member, room * lanes)
    home = jnp.arange(m, dtype=home_type(structure))[:, None, None]
    homes = jnp.zeros(room * lanes, home.dtype).at[at].set(home, mode="drop")
    return CaseList(census, LanesFirst(homes.reshape(lanes, room)))


def flattened(cases: CaseList) -> tuple[Flat, Write]:
    """The flat case list, and a first write that changes nothing that matters."""
    homes = cases.homes.array
    flat = Flat(cases.counts.ravel(), homes.ravel())
    lanes, room = homes.shape
    spare = flat.place(jnp.full(lanes, room - 1, np.int32))
    lane = jnp.arange(lanes, dtype=np.int32)
    return flat, Write(lane, cases.counts[0], spare, jnp.zeros(lanes, homes.dtype))


def apply_write(flat: Flat, write: Write) -> Flat:
    counts = scatter(flat.counts, write.count_at, write.new_count)
    return Flat(counts, scatter(flat.homes, write.home_at, write.new_home))


def unflattened(flat: Flat, write: Write) -> CaseList:
    counts, homes = apply_write(flat, write)
    lanes = write.count_at.size
    return CaseList(counts.reshape(-1, lanes), LanesFirst(homes.reshape(lanes, -1)))


def home_of(flat: Flat, person: Array) -> Array:
    at = once(flat.place(person))
    return once(gather(flat.homes, at)).astype(np.int32)


def find(flat: Flat, person: Array, household: Array) -> tuple[Lookup, Array]:
    """The count of a household."""
    lanes = household.size
    at = once(household * lanes + jnp.arange(lanes, dtype=np.int32))
    count = once(gather(flat.counts, at))
    return Lookup(flat, person, at), count.astype(np.int32)


def plan_write(found: Lookup, infected: Array, count: Array, change: Array) -> Write:
    """A recovery moves the last person into the gap. An infection goes on the end."""
    flat = found.flat
    last = once(gather(flat.homes, flat.place(jnp.maximum(infected - 1, 0))))
    household = lax.div(found.count_at.astype(np.uint32), np.uint32(count.size))
    return Write(
        found.count_at,
        (count + change).astype(flat.counts.dtype),
        flat.place(jnp.where(change < 0, found.person, infected)),
        jnp.where(change < 0, last, household.astype(flat.homes.dtype)),
    )


def move(
    structure: Structure,
    rates: LaneRates,
    table: Table,
    opened: tuple[Flat, Write],
    infected: Array,
    actor: steps.Actor,
) -> tuple[tuple[Flat, Write], Array, Array]:
    flat = apply_write(*opened)
    offset, member = actor.action
    home = home_of(flat, actor.person)
    if structure.links is Graph:
        place = home * (rates["neighbours"] + 1) + jnp.where(actor.is_import, 0, offset)
        target = gather(table["targets"], place)
        member = jnp.where(target < 0, steps.NOTHING, member)
        target = jnp.maximum(target, 0)
    else:
        target = steps.find_target(structure, home, offset)
    if structure.is_open:
        target = jnp.where(actor.is_import, offset, target)
    found, count = find(flat, actor.person, target)
    if not structure.is_uniform:
        member = jnp.where(member < gather_own(table["sizes"], target), member, steps.NOTHING)
    change = steps.decide(member, count)
    return (flat, plan_write(found, infected, count, change)), count, change


def advance(
    structure: Structure, state: State, rates: LaneRates, table: Table, until: Array
) -> State:
    state = state._replace(population=flattened(state.population))
    one_move = functools.partial(move, structure, rates, table)
    state = steps.advance(structure, one_move, state, rates, table, until)
    return state._replace(population=unflattened(*state.population))
