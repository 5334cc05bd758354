"""Exact moves where rates are uneven: member types, networks, and sizes that differ widely.

Every *token* acts at one rate, and a unit holds enough of them to cover its own. An attempt picks
a token, and then a process of its unit, or none. A unit that needs more tokens takes them at once;
one that has too many gives up a token when it is picked. So the cost of an event does not grow
with the population, nor with its largest household or hub. Infections within a unit are drawn at
their own rate, `w k (n - k)`.

Rates are whole numbers, scaled so that a unit's highest total just fits 31 bits, so every kernel
makes the same decisions. An intervention leaves them alone: it changes the tokens' pace, and thins
each process.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels import steps
from hhjax.kernels.state import LaneRates, State, Structure, Table
from hhjax.kernels.streams import below, exceeds, next_half
from hhjax.kernels.xla import (
    LanesFirst,
    gather,
    gather_of_point,
    gather_own,
    in_own_row,
    once,
    rows_of_points,
    scatter,
)
from hhjax.model.links import Graph, Stencil

WRITTEN = 2  # tokens that every move writes past the list's end
CROSS, AWAY, IMPORT = range(3)  # the channels of a contact


COUNT_BITS = 10  # a unit's cell has its count in these, and the tokens that it holds above them
_COUNT = (1 << COUNT_BITS) - 1


class Site(NamedTuple):
    """A unit's fixed numbers. Rates are those of one case, with a token's at `1 << scale`."""

    steady: Any  # the rate of recovery and of all contacts outside the unit
    pair: Any
    recovery: Any
    size: Any
    bound: Any  # the largest neighbour, where links ignore sizes; otherwise 0
    scale: Any
    type: Any
    away: Any  # the rate of contacts with other households
    start: Any  # of the people, the offsets or the links that it picks among
    span: Any
    first: Any  # in a window, its household's first person; on a grid, its household

    def columns(self) -> list[Any]:
        """As `table["sites"]` has them, in two halves of four."""
        small = self.size | self.bound << 10 | self.scale << 20 | self.type << 25
        return [*self[:3], small, *self[7:]]

    @classmethod
    def of(cls, records: Array) -> "Site":
        steady, pair, recovery, small, away, start, span, first = jnp.moveaxis(records, -1, 0)
        size = small & _COUNT
        bound = small >> 10 & _COUNT
        scale = small >> 20 & 31
        return cls(
            steady, pair, recovery, size, bound, scale, small >> 25, away, start, span, first
        )

    def tokens_needed(self, count: Array) -> Array:
        return ((count * (self.steady + self.pair * (self.size - count)) - 1) >> self.scale) + 1


class Tokens(NamedTuple):
    cells: LanesFirst
    list: LanesFirst  # each token's unit, then spare places
    tokens: Array


class Process(NamedTuple):
    """What an attempt does."""

    past_recovery: Array
    is_contact: Array  # with another unit
    is_away: Array  # with another household
    is_void: Array


class TokenWrite(NamedTuple):
    """What a move changes. It is carried to the start of the next, as in `case_list.Write`."""

    unit: Array
    cell: Array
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


def _site(structure: Structure, rates: LaneRates, table: Table, unit: Array) -> Site:
    """Sites are a replica's own if it places its sizes, and else its point's."""
    if structure.is_arranged:
        return Site.of(once(gather_own(table["sites"], unit)))
    return Site.of(once(gather_of_point(table["points"]["sites"], rates["point"], unit)))


def enrol(structure: Structure, rates: LaneRates, table: Table, census: Array, room: int) -> Tokens:
    if structure.is_arranged:
        sites = table["sites"]
    else:
        sites = rows_of_points(table["points"]["sites"], rates["point"])
    counts = census.T.astype(np.int32)
    held = Site.of(sites).tokens_needed(counts)
    cells = (held << COUNT_BITS) + counts
    return Tokens(LanesFirst(cells), LanesFirst(runs(held, room)), held.sum(1, dtype=np.int32))


def take_census(population: Tokens) -> Array:
    return (population.cells.array.T & _COUNT).astype(np.uint16)


def pick_household(
    structure: Structure, rates: LaneRates, table: Table, site: Site, where: Array
) -> Array:
    choice = site.start + below(where, site.span)
    if "targets" in table:
        return gather(table["targets"], choice)
    if structure.links is Graph:
        keep, target, alias, _ = gather(table["links"], choice).T
        return jnp.where(exceeds(where * site.span.astype(np.uint32), keep), alias, target)
    if structure.links is Stencil:
        offset = gather_of_point(table["points"]["offsets"], rates["point"], choice)
        return steps.find_target(structure, site.first, offset)
    own = structure.n if structure.types > 1 else site.size
    person = choice + jnp.where(choice >= site.first, own, 0)
    return gather_own(table["owners"], person % structure.people)


def pick_type(rates: LaneRates, table: Table, channel: Array, source: Array, which: Array) -> Array:
    thresholds = table["points"]["choices"][rates["point"], channel, source]
    return exceeds(which[:, None], thresholds[:, :-1]).sum(1, dtype=np.int32)


def _apply(population: Tokens, write: TokenWrite) -> Tokens:
    def put(matrix: LanesFirst, index: Array, values: Array) -> LanesFirst:
        array = matrix.array
        at = jnp.stack([in_own_row(array, row) for row in jnp.atleast_2d(index)])
        changed = scatter(array.ravel(), at, jnp.atleast_2d(values).astype(array.dtype))
        return LanesFirst(changed.reshape(array.shape))

    places = jnp.stack([write.gap, *(write.listed + i for i in range(WRITTEN))])
    return population._replace(
        cells=put(population.cells, write.unit, write.cell),
        list=put(population.list, places, jnp.stack([write.last, *[write.unit] * WRITTEN])),
    )


def relist(population: Any, unit: Array, cell: Array, token: Array, drops: Array) -> TokenWrite:
    """The picked token leaves the list if `drops`. Any that the unit gains join it."""
    tokens = population.tokens
    last = gather_own(population.list.array, jnp.maximum(tokens - 1, 0))
    return TokenWrite(unit, cell, jnp.where(drops, token, tokens + WRITTEN), last, tokens)


def settle_tokens(
    population: Tokens, unit: Array, cell: Array, needed: Array, token: Array, may_drop: Array
) -> tuple[TokenWrite, Array]:
    """The picked token goes if it may and is spare, and any that are lacking join the list."""
    surplus = (cell >> COUNT_BITS) - needed
    drops = may_drop & (surplus > 0)
    gain = once(jnp.maximum(-surplus, 0) - drops)
    return relist(population, unit, cell + (gain << COUNT_BITS), token, drops), gain


def pick_process(
    structure: Structure, rates: LaneRates, site: Site, cell: Array, what: Array, thinning: Array
) -> Process:
    count = cell & _COUNT
    point = below(what, (cell >> COUNT_BITS) << site.scale)
    pairs = count * site.pair * (site.size - count)
    recoveries = count * site.recovery
    total = pairs + count * site.steady
    past_recovery = point >= recoveries
    past_cross = point >= total - count * site.away
    is_void = point >= total
    is_contact = (point >= recoveries + pairs) & ~is_void
    is_away = past_cross & ~is_void
    if structure.is_driven:
        at_home = jnp.where(past_recovery, rates["stays_home"], rates["recovers"])
        is_void |= exceeds(thinning, jnp.where(past_cross, rates["goes_out"], at_home))
    return Process(past_recovery, is_contact, is_away, is_void)


def move(
    structure: Structure, rates: LaneRates, table: Table, state: State, due: Array
) -> tuple[State, TokenWrite, Array]:
    (cells,), (listing,), tokens = state.population
    drawn = steps.draw(state.stream, 0)
    whom = next_half(drawn.where, drawn.what)
    which = next_half(drawn.what, whom)
    picked = below(drawn.who, tokens + rates["import_sources"])
    is_import = picked >= tokens
    token = jnp.where(is_import, 0, picked)
    source = once(gather_own(listing, token))
    site = _site(structure, rates, table, source)
    own_cell = once(gather_own(cells, source))
    own_count = own_cell & _COUNT

    past_recovery, is_contact, is_away, is_void = pick_process(
        structure, rates, site, own_cell, drawn.what, next_half(whom, which)
    )
    household = pick_household(structure, rates, table, site, drawn.where)
    bound = site.bound
    if structure.is_open:
        entered = gather_own(table["owners"], below(drawn.where, structure.people))
        household = jnp.where(is_import, entered, household)
        bound = jnp.where(is_import, 0, bound)
        is_void = jnp.where(is_import, exceeds(drawn.what, rates["admits"]), is_void)
        is_away |= is_import
        is_contact |= is_import
        past_recovery |= is_import
    if structure.types > 1:
        channel = jnp.where(is_import, IMPORT, jnp.where(is_away, AWAY, CROSS))
        first = jnp.where(is_away, household * structure.types, source - site.type)
        household = first + pick_type(rates, table, channel, site.type, which)
    target = once(jnp.where(is_contact, household, source))

    cell = once(gather_own(cells, target))
    count = cell & _COUNT
    reached = _site(structure, rates, table, target)
    member = jnp.where(is_contact, below(whom, jnp.maximum(bound, reached.size)), own_count)
    member = jnp.where(past_recovery, member, steps.RECOVERY)
    is_void |= (member >= reached.size) | ~due
    change = steps.decide(jnp.where(is_void, steps.NOTHING, member), count)
    needed = reached.tokens_needed(count + change)
    may_drop = due & ~is_contact
    write, gain = settle_tokens(state.population, target, cell + change, needed, token, may_drop)

    infected = state.infected + change
    actors = jnp.where(structure.is_alive(infected), tokens + gain + rates["import_sources"], 0)
    ticks = steps.wait(steps.pause(structure, rates, drawn.when), actors)
    moved = state._replace(
        population=state.population._replace(tokens=tokens + gain),
        infected=infected,
        squares=state.squares + change * (2 * count + change),
        events=state.events + (change & 1),
        clock=state.clock + jnp.where(due, ticks, 0),
        stream=state.stream.skip(due),
        burden=state.burden - change * state.clock if structure.is_driven else state.burden,
    )
    return moved, write, due


# From a state and the lanes that are due: the state, the write, and the lanes that made an attempt.
Move = Callable[[State, Array], tuple[State, TokenWrite, Array]]


def run_block(length: int, one_move: Move, is_due: Callable[[State], Array], state: State) -> State:
    """A block of attempts. A lane that takes many tokens spends further turns on listing them."""

    def owes(state: State, write: TokenWrite) -> Array:
        return write.listed + WRITTEN < state.population.tokens

    def turn(carry: Any) -> Any:
        state, write, left = carry
        state = state._replace(population=_apply(state.population, write))
        owing = owes(state, write)
        state, fresh, attempted = one_move(state, is_due(state) & (left > 0) & ~owing)
        rest = write._replace(listed=write.listed + WRITTEN, gap=write.gap + WRITTEN)
        write = TokenWrite(*(jnp.where(owing, *pair) for pair in zip(rest, fresh, strict=True)))
        return state, write, left - attempted

    def goes_on(carry: Any) -> Array:
        state, write, left = carry
        return ((is_due(state) & (left > 0)) | owes(state, write)).any()

    cells = state.population.cells
    tokens = state.population.tokens
    zeros = jnp.zeros_like(tokens)
    idle = TokenWrite(zeros, cells.array[:, 0], tokens + WRITTEN, zeros, tokens)
    left = zeros + length
    state, write, _ = lax.while_loop(goes_on, turn, (state, idle, left))
    return state._replace(population=_apply(state.population, write))


def advance(
    structure: Structure, state: State, rates: LaneRates, table: Table, until: Array
) -> State:
    one_move = functools.partial(move, structure, rates, table)
    is_due = functools.partial(structure.is_due, until=until)
    return run_block(steps.block_length(structure), one_move, is_due, state)
