"""Exact moves for people who are followed one by one. `persons.h` has the same steps.

Each case holds enough tokens (`tokens.py`) to cover its own total rate, which is fixed. A contact
picks a household through its *slots*, of which it has more the more exposed and susceptible it is,
and then one of its people by their susceptibility. So no attempt pays for the largest factor. A
contact with a case, or with the actor's own household, only spends time.

Rates are float32, over the point's pace. Each test compares a product with a sum, which no compiler
can fuse, so every kernel makes the same decisions.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels import rounds, steps, tokens
from hhjax.kernels.state import LaneRates, State, Structure, Table
from hhjax.kernels.streams import (
    Stream,
    below,
    branch,
    exceeds,
    exponential,
    halves,
    mix,
    next_half,
)
from hhjax.kernels.xla import LanesFirst, gather_of_point, gather_own, once, rows_of_points
from hhjax.model.links import Stencil, Window

FULL = 2**30  # the weight of a slot that refuses no contact
MOST_TOKENS = 2**15 - 1  # of one person
# A cell has 1 if its person is infected, then the tokens that the person lacks, and above these
# bits the tokens of a case.
_NEEDED_SHIFT = 16
_LOW = (1 << _NEEDED_SHIFT) - 1
_BITS = 10
_MASK = (1 << _BITS) - 1


def real(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float32)


class Person(NamedTuple):
    """The first half of a row of `persons`. The second is a row of the household's alias table."""

    recovery: Any
    at_home: Any  # the rate of recovery and of contacts in the household
    household: Any  # in the table's order
    rank: Any  # in the household
    size: Any
    group: Any  # the type, or else the rank of the size

    def columns(self) -> list[np.ndarray]:
        rates = (np.asarray(rate, np.float32).view(np.int32) for rate in self[:2])
        return [*rates, self.household, self.rank | self.size << _BITS | self.group << 2 * _BITS]

    @classmethod
    def of(cls, rows: Array) -> "Person":
        recovery, at_home, household, small = jnp.moveaxis(rows[..., :4], -1, 0)
        sizes = small & _MASK, small >> _BITS & _MASK, small >> 2 * _BITS
        return cls(real(recovery), real(at_home), household, *sizes)


class Surrounding(NamedTuple):
    """A household's row of `sites`. The row after the households' is for imports."""

    away: Any  # the bits of one case's rate of contacts
    start: Any  # of its slots; on a grid, its place
    span: Any
    bound: Any  # on the weight of its slots


class Scales(NamedTuple):
    """The last row of `sites`. The first three are the bits of floats."""

    token_rate: Any
    slowness: Any  # the inverse of that
    exposure: Any  # the tokens that would carry an importation of 1
    slots: Any  # of all households


class Persons(NamedTuple):
    cells: LanesFirst
    list: LanesFirst  # each token's person, then spare places
    tokens: Array
    places: LanesFirst  # of each person's household
    dosed: Array  # how many of a found case's household have had their dose, or 0 once all have


def _own(structure: Structure, rates: LaneRates, table: Table, name: str, index: Array) -> Array:
    """Sites and slots are a replica's own if it is arranged, and else its point's."""
    if structure.is_arranged:
        return once(gather_own(table[name], index))
    return once(gather_of_point(table["points"][name], rates["point"], index))


def _sites(structure: Structure, rates: LaneRates, table: Table) -> Array:
    if structure.is_arranged:
        return table["sites"]
    return rows_of_points(table["points"]["sites"], rates["point"])


def _scales(structure: Structure, rates: LaneRates, table: Table) -> Scales:
    last = jnp.full_like(rates["point"], structure.m + 1)
    return Scales(*_own(structure, rates, table, "sites", last).T)


def everyone(table: Table, point: Array) -> Person:
    """A row for each lane, or one for all."""
    return Person.of(rows_of_points(table["points"]["persons"], point))


def own_rates(structure: Structure, rates: LaneRates, table: Table) -> LaneRates:
    scales = _scales(structure, rates, table)
    imports = rates["importation"] * real(scales.exposure).astype(np.float64)
    sources = jnp.maximum(jnp.ceil(imports), structure.is_open)
    admits = (imports / jnp.maximum(sources, 1) * 2.0**31).astype(np.int64) - 1
    return rates | {
        "slowness": rates["slowness"] * real(scales.slowness),
        "import_sources": sources.astype(np.int32),
        "admits": admits.astype(np.int32),
        "token_rate": real(scales.token_rate) * np.float32(2.0**-31),
        "slots": scales.slots,
    }


def tokens_needed(total_rate: Array, slowness: Array) -> Array:
    return (total_rate * slowness).astype(np.int32) + 1


def census_of(m: int, is_infected: Array, places: Array) -> Array:
    """The count at each place, and then 1 or 0 for each person. Lanes are last."""
    counts = rounds.sums_by(places, is_infected, m)
    return jnp.concatenate([counts, is_infected]).astype(np.uint16)


def places_of_people(table: Table, point: Array) -> Array:
    return jnp.take_along_axis(table["places"], everyone(table, point).household, 1)


def enrol(
    structure: Structure, rates: LaneRates, table: Table, census: Array, room: int
) -> Persons:
    people = everyone(table, rates["point"])
    sites = _sites(structure, rates, table)
    away = real(jnp.take_along_axis(sites[..., 0], people.household, 1))
    slowness = real(_scales(structure, rates, table).slowness)
    needed = tokens_needed(people.at_home + away, slowness[:, None])
    is_infected = census[structure.m :].T > 0
    held = needed * is_infected
    return Persons(
        cells=LanesFirst(needed << _NEEDED_SHIFT | (needed - held) << 1 | is_infected),
        list=LanesFirst(tokens.runs(held, room)),
        tokens=held.sum(1, dtype=np.int32),
        places=LanesFirst(jnp.broadcast_to(places_of_people(table, rates["point"]), held.shape)),
        dosed=jnp.zeros(len(held), np.int32),
    )


def take_census(m: int, population: Persons, lanes: Any = slice(None)) -> Array:
    return census_of(m, population.cells.array[lanes].T & 1, population.places.array[lanes].T)


def treat(
    structure: Structure, rates: LaneRates, table: Table, stream: Stream, census: Array
) -> rounds.Treated:
    """Each person's number for `never` grows from the stream's stride, which does not change."""
    people = everyone(table, rates["point"])
    index = jnp.arange(structure.people, dtype=np.int32)[:, None]
    own_number = halves(branch(mix(stream.stride)[None], index))[1]
    participants = rounds.Participants(
        word=index,
        household=people.household.T,
        type=people.group.T & 63,
        is_infected=census[structure.m :] > 0,
        is_willing=exceeds(own_number, rates["never"][None]),
    )
    treated = rounds.treat_people(structure.m, rates, stream, participants)
    places = places_of_people(table, rates["point"]).T
    return treated._replace(census=census_of(structure.m, treated.census, places))


def pick_slot(
    structure: Structure,
    rates: LaneRates,
    table: Table,
    around: Surrounding,
    where: Array,
    is_import: Array,
) -> Array:
    choice = below(where, around.span)
    slot = around.start + choice
    if structure.links is Window:
        return steps.wrap(slot, rates["slots"])
    if structure.links is not Stencil:
        return slot
    offset = gather_of_point(table["points"]["offsets"], rates["point"], choice * ~is_import)
    return jnp.where(is_import, slot, steps.find_target(structure, around.start, offset))


def pick_person(rates: LaneRates, table: Table, first: Array, size: Array, whom: Array) -> Array:
    column = first + below(whom, size)
    keep, person, alias = gather_of_point(table["points"]["persons"], rates["point"], column).T[4:7]
    return jnp.where(exceeds(whom * size.astype(np.uint32), keep), alias, person)


def refuses_pair(
    rates: LaneRates, table: Table, source: Person, target: Array, is_away: Array, half: Array
) -> Array:
    """Member types have a rate for each pair of them, to which contacts are thinned."""
    points = table["points"]
    group = Person.of(gather_of_point(points["persons"], rates["point"], target)).group
    channel = is_away.astype(np.int32)
    return exceeds(half, points["choices"][rates["point"], channel, source.group, group])


def housemate_dose(whom: Array, which: Array, member: Array) -> Array:
    """The random bits that decide whether a dose cures this member of a found case's household."""
    return next_half(which, whom + (member + 1).astype(np.uint32) * np.uint32(0x9E3779B9))


def move(
    structure: Structure, rates: LaneRates, table: Table, state: State, due: Array
) -> tuple[State, tokens.TokenWrite, Array]:
    """An attempt that doses a household is made again for each member before it is complete."""
    population = state.population
    cells = population.cells.array
    drawn = steps.draw(state.stream, 0)
    whom = next_half(drawn.where, drawn.what)
    which = next_half(drawn.what, whom)
    thinning = next_half(whom, which)
    picked = below(drawn.who, population.tokens + rates["import_sources"])
    is_import = picked >= population.tokens
    token = jnp.where(is_import, 0, picked)
    source = once(gather_own(population.list.array, token))
    own_cell = once(gather_own(cells, source))
    own = Person.of(once(gather_of_point(table["points"]["persons"], rates["point"], source)))
    site = jnp.where(is_import, structure.m, own.household)
    around = Surrounding(*_own(structure, rates, table, "sites", site).T)
    own_first = source - own.rank

    capacity = (own_cell >> _NEEDED_SHIFT).astype(np.float32) * rates["token_rate"]
    point = (drawn.what >> np.uint32(1)).astype(np.int32).astype(np.float32) * capacity
    is_spare = due & ~is_import & (own_cell & 1 == 0) & (population.dosed == 0)
    acts = due & ~is_import & ~is_spare
    past_recovery = point >= own.recovery
    is_away = point >= own.at_home
    is_void = point >= own.at_home + real(around.away)
    is_found = is_cured = is_together = jnp.zeros_like(due)
    if structure.is_driven:
        at_home = jnp.where(past_recovery, rates["stays_home"], rates["recovers"])
        is_void |= exceeds(thinning, jnp.where(is_away, rates["goes_out"], at_home))
        is_search = ~exceeds(thinning, rates["found"])
        is_void |= is_search
        is_found = acts & is_search & (point < 1)
        is_together = is_found & exceeds(thinning, rates["found_alone"])
        is_cured = is_found & ~is_together & exceeds(thinning, rates["dose_fails"])
    recovers = is_cured | (acts & ~is_void & ~past_recovery)
    is_contact = acts & ~is_void & past_recovery
    is_contact |= due & is_import & ~exceeds(drawn.what, rates["admits"])
    is_away |= is_import

    slot = pick_slot(structure, rates, table, around, drawn.where, is_import)
    first, size, weight, _ = _own(structure, rates, table, "slots", slot).T
    is_refused = (below(which, around.bound) >= weight) | ((first == own_first) & ~is_import)
    is_contact &= ~(is_away & is_refused)
    first = jnp.where(is_away, first, own_first)
    person = pick_person(rates, table, first, jnp.where(is_away, size, own.size), whom)
    if "choices" in table["points"]:
        half = next_half(which, thinning)
        is_contact &= is_import | ~refuses_pair(rates, table, own, person, is_away, half)

    target = jnp.where(is_contact, person, source)
    target = once(jnp.where(is_together, own_first + population.dosed, target))
    cell = once(gather_own(cells, target))
    infects = is_contact & (cell & 1 == 0)
    dose = housemate_dose(whom, which, population.dosed)
    is_cleared = is_together & (cell & 1 == 1) & ~exceeds(dose, rates["household_efficacy"])
    drops = is_spare | recovers
    gain = once(jnp.where(infects, (cell & _LOW) >> 1, 0) - drops)
    cell = jnp.where(infects, cell & ~_LOW | 1, cell - (recovers | is_cleared) + 2 * drops)
    write = tokens.relist(population, target, cell, token, drops)

    goes_on = is_together & (population.dosed + 1 < own.size)
    is_complete = due & ~goes_on
    change = infects.astype(np.int32) - (recovers | is_cleared)
    infected = state.infected + change
    listed = population.tokens + gain
    actors = jnp.where(structure.is_alive(infected), listed + rates["import_sources"], 0)
    ticks = steps.wait(exponential(drawn.when) * rates["slowness"], actors)
    dosed = jnp.where(due, (population.dosed + 1) * goes_on, population.dosed)
    moved = state._replace(
        population=population._replace(tokens=listed, dosed=dosed),
        infected=infected,
        events=state.events + (change & 1),
        clock=state.clock + jnp.where(is_complete, ticks, 0),
        stream=state.stream.skip(is_complete),
    )
    if structure.is_driven:
        burden = state.burden - change * state.clock
        moved = moved._replace(burden=burden, doses=state.doses + is_found)
    return moved, write, is_complete


def advance(
    structure: Structure, state: State, rates: LaneRates, table: Table, until: Array
) -> State:
    def is_due(state: State) -> Array:
        return structure.is_due(state, until) | (state.population.dosed > 0)

    one_move = functools.partial(move, structure, own_rates(structure, rates, table), table)
    return tokens.run_block(steps.block_length(structure), one_move, is_due, state)
