"""Exact moves where rates are uneven: member types, networks, and sizes that differ widely.

Every *token* acts at one rate, and a unit holds enough of them to cover its own. An attempt picks
a token, and then a process of its unit, or none. A unit that needs more tokens takes them at once;
one that has too many gives up a token when it is picked. So the cost of an event does not grow
with the population, nor with its largest household or hub. Infections within a unit are drawn at
their own rate, `w k (n - k)`.

Rates are whole numbers, in 2^-32ths of a token's, so every kernel makes the same decisions. They
are the model's own rates: an intervention changes the tokens' pace, and thins each process.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels import steps
from hhjax.kernels.state import Rates, State, Structure, Table
from hhjax.kernels.streams import below, exceeds, halves
from hhjax.kernels.xla import LanesFirst, gather, gather_own, in_own_row, once, scatter
from hhjax.model.links import Graph, Stencil

WRITTEN = 2  # tokens that every move writes past the list's end
CROSS, AWAY, IMPORT = range(3)  # the channels of a contact


class Site(NamedTuple):
    """A unit, as the columns of `table["sites"]`. `buffers.h` explains them."""

    away_low: Any
    away_high: Any
    start: Any
    span: Any
    first: Any
    bound: Any
    size: Any
    kind: Any

    @classmethod
    def of(cls, records: Array) -> "Site":
        return cls(*jnp.moveaxis(records, -1, 0))

    @property
    def away(self) -> Array:
        low = lax.bitcast_convert_type(self.away_low, np.uint32)
        return (self.away_high.astype(np.int64) << 32) + low


class Tokens(NamedTuple):
    counts: LanesFirst
    list: LanesFirst  # each token's unit, then spare places
    held: LanesFirst
    tokens: Array


class _Write(NamedTuple):
    """What a move changes. It is carried to the start of the next, as in `roster.Write`."""

    unit: Array
    count: Array
    held: Array
    gap: Array
    last: Array
    listed: Array  # where the unit's new tokens go


def runs(lengths: Array, room: int) -> Array:
    """Each row's indices, each as often as its length, and then valid ones up to `room`."""
    lanes, units = lengths.shape
    starts = jnp.cumsum(lengths, 1, dtype=np.int32) - lengths
    marks = jnp.zeros((lanes, room), np.int32)
    index = jnp.arange(units, dtype=np.int32)[None]
    marks = marks.at[jnp.arange(lanes)[:, None], starts].max(index, mode="drop")
    return lax.cummax(marks, 1)


def _rates_of(table: Table, site: Site, count: Array) -> list[Array]:
    """Of recovery, of infection in the unit, and of contacts at home and away."""
    recovery, pair, cross = jnp.moveaxis(gather(table["kinds"], site.kind), -1, 0)
    each = recovery, pair * (site.size - count), cross, site.away
    return [count * rate for rate in each]


def tokens_needed(table: Table, site: Site, count: Array) -> Array:
    return ((sum(_rates_of(table, site, count)) + np.int64(2**32 - 1)) >> 32).astype(np.int32)


def enrol(table: Table, census: Array, room: int) -> Tokens:
    held = tokens_needed(table, Site.of(table["sites"]), census.T.astype(np.int32))
    arrays = census.T, runs(held, room), held
    return Tokens(*map(LanesFirst, arrays), held.sum(1, dtype=np.int32))


def pick_household(
    structure: Structure, table: Table, site: Site, unit: Array, where: Array
) -> Array:
    choice = site.start + below(where, site.span)
    if structure.links is Graph:
        keep, target, alias = gather(table["links"], choice).T
        is_kept = where * site.span.astype(np.uint32) < lax.bitcast_convert_type(keep, np.uint32)
        return jnp.where(is_kept, target, alias)
    if structure.links is Stencil:
        offset = gather(table["offsets"], choice)
        return steps.find_target(structure, unit // structure.types, offset)
    own = structure.n if structure.types > 1 else site.size
    person = choice + jnp.where(choice >= site.first, own, 0)
    return gather_own(table["owners"], person % structure.people)


def pick_type(table: Table, channel: Array, source: Array, which: Array) -> Array:
    thresholds = table["choices"][channel, source]
    return exceeds(which[:, None], thresholds[:, :-1]).sum(1, dtype=np.int32)


def _apply(population: Tokens, write: _Write) -> Tokens:
    def put(matrix: LanesFirst, index: Array, values: Array) -> LanesFirst:
        array = matrix.array
        at = jnp.stack([in_own_row(array, row) for row in jnp.atleast_2d(index)])
        changed = scatter(array.ravel(), at, jnp.atleast_2d(values).astype(array.dtype))
        return LanesFirst(changed.reshape(array.shape))

    places = jnp.stack([write.gap, *(write.listed + i for i in range(WRITTEN))])
    return population._replace(
        counts=put(population.counts, write.unit, write.count),
        held=put(population.held, write.unit, write.held),
        list=put(population.list, places, jnp.stack([write.last, *[write.unit] * WRITTEN])),
    )


def _words(structure: Structure) -> int:
    return 3 + structure.is_driven


def move(
    structure: Structure, state: State, rates: Rates, table: Table, due: Array
) -> tuple[State, _Write]:
    counts, listing, holdings = (part.array for part in state.population[:3])
    tokens, drawn = state.population.tokens, steps.draw(state.stream, 0)
    whom, which = halves(state.stream.words(2))
    picked = below(drawn.who, tokens + rates["ghosts"])
    is_ghost = picked >= tokens
    token = jnp.where(is_ghost, 0, picked)

    # pick_source
    source = once(gather_own(listing, token))
    site = Site.of(once(gather_own(table["sites"], source)))
    own_count = once(gather_own(counts, source)).astype(np.int32)
    rest, passed = drawn.what.astype(np.int64) * gather_own(holdings, source), []
    for rate in _rates_of(table, site, own_count):
        rest -= rate
        passed.append(rest >= 0)
    past_recovery, past_pairs, past_cross, is_void = passed
    is_away, is_contact = past_cross & ~is_void, past_pairs & ~is_void
    household, bound = pick_household(structure, table, site, source, drawn.where), site.bound

    if structure.is_driven:
        limit = jnp.where(past_recovery, rates["stays_home"], rates["recovers"])
        limit = jnp.where(past_cross, rates["goes_out"], limit)
        is_void |= exceeds(halves(state.stream.words(3))[0], limit)
    if structure.is_open:
        entered = gather_own(table["owners"], below(drawn.where, structure.people))
        household, bound = jnp.where(is_ghost, entered, household), jnp.where(is_ghost, 0, bound)
        is_void = jnp.where(is_ghost, exceeds(drawn.what, rates["admits"]), is_void)
        is_away, is_contact = is_away | is_ghost, is_contact | is_ghost
        past_recovery |= is_ghost
    if structure.types > 1:
        channel = jnp.where(is_ghost, IMPORT, jnp.where(is_away, AWAY, CROSS))
        first = jnp.where(is_away, household * structure.types, source - site.kind)
        household = first + pick_type(table, channel, site.kind, which)
    target = once(jnp.where(is_contact, household, source))

    count = once(gather_own(counts, target)).astype(np.int32)
    reached = Site.of(once(gather_own(table["sites"], target)))
    member = jnp.where(is_contact, below(whom, jnp.maximum(bound, reached.size)), own_count)
    member = jnp.where(past_recovery, member, steps.RECOVERY)
    is_void |= (member >= reached.size) | ~due
    change = steps.decide(jnp.where(is_void, steps.NOTHING, member), count)

    # settle_tokens
    held = once(gather_own(holdings, target))
    surplus = held - tokens_needed(table, reached, count + change)
    drops = due & ~is_contact & (surplus > 0)
    gain = once(jnp.where(due, jnp.maximum(-surplus, 0), 0) - drops)
    last = gather_own(listing, jnp.maximum(tokens - 1, 0))
    gap = jnp.where(drops, token, tokens + WRITTEN)
    write = _Write(target, count + change, held + gain, gap, last, tokens)

    infected = state.infected + change
    actors = jnp.where(structure.is_alive(infected), tokens + gain + rates["ghosts"], 0)
    ticks = steps.wait(steps.pause(structure, rates, drawn.when), actors)
    moved = State(
        state.population._replace(tokens=tokens + gain),
        infected,
        state.squares + change * (2 * count + change),
        state.events + (change & 1),
        state.clock + jnp.where(due, ticks, 0),
        state.stream.skip(_words(structure) * due),
    )
    return moved, write


def advance(structure: Structure, state: State, rates: Rates, table: Table, until: Array) -> State:
    """A block of attempts. A lane that takes many tokens spends further turns on listing them."""

    def owes(state: State, write: _Write) -> Array:
        return write.listed + WRITTEN < state.population.tokens

    def is_due(state: State, left: Array) -> Array:
        return structure.is_due(state, until) & (left > 0)

    def turn(carry: Any) -> Any:
        state, write, left = carry
        state = state._replace(population=_apply(state.population, write))
        owing = owes(state, write)
        due = is_due(state, left) & ~owing
        state, fresh = move(structure, state, rates, table, due)
        rest = write._replace(listed=write.listed + WRITTEN, gap=write.gap + WRITTEN)
        write = _Write(*(jnp.where(owing, *pair) for pair in zip(rest, fresh, strict=True)))
        return state, write, left - due

    def goes_on(carry: Any) -> Array:
        state, write, left = carry
        return (is_due(state, left) | owes(state, write)).any()

    counts, _, held, tokens = state.population
    zeros = jnp.zeros_like(tokens)
    first = counts.array[:, 0].astype(np.int32), held.array[:, 0]
    idle = _Write(zeros, *first, tokens + WRITTEN, zeros, tokens)
    left = zeros + steps.block_length(structure)
    state, write, _ = lax.while_loop(goes_on, turn, (state, idle, left))
    return state._replace(population=_apply(state.population, write))
