"""The steps of an exact move by thinning. `steps.h` has the same steps under the same names.

Every infected person acts at one rate. An *attempt* picks one of them, and then a recovery, a
housemate or a person outside. Members of a household are alike, so its first `k` stand for the
infected ones. An attempt on one of those, or on a member that a smaller household lacks, only
spends time. No running sum of rates is kept, so none can drift.

A case may also be found. That is a dose, and then a recovery unless the dose fails.

Importation is a few more actors, the *import sources*, each of which may attempt to infect anyone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.kernels.state import LaneRates, State, Structure, Table
from hhjax.kernels.streams import Stream, below, exceeds, exponential, halves, next_half
from hhjax.kernels.xla import FUSES_LOOPS, gather_of_point, once, pack, row, unpack
from hhjax.model.links import Graph, Stencil

RECOVERY, NOTHING = -1, -2  # in place of a member
_UNROLL = 1 if FUSES_LOOPS else 2  # saves the calls that only copy what the loop carries


class Draw(NamedTuple):
    who: Array
    when: Array
    where: Array
    what: Array


class Action(NamedTuple):
    offset: Array  # from the actor's household to the target; for an import, the target itself
    member: Array


class Actor(NamedTuple):
    person: Array
    is_import: Any
    action: Action


# From the population, the number infected and an actor: the population, the count and its change.
Move = Callable[[Any, Array, Actor], tuple[Any, Array, Array]]


def block_length(structure: Structure) -> int:
    """The attempts in one `advance`. A lane that reaches a sample time idles for the rest."""
    return 32 if structure.people > 100 else 8


def draw(stream: Stream, index: Any) -> Draw:
    """An attempt takes one word of its stream."""
    who, when = halves(stream.words(index))
    where = next_half(who, when)
    return Draw(who, when, where, next_half(when, where))


def pick_member(drawn: Draw, members: Any) -> Array:
    """The golden ratio spreads any stretch of `where` or `what` evenly over the members."""
    spread = ((drawn.where + drawn.what) * np.uint32(0x9E3779B9)) >> np.uint32(10)
    return ((spread * jnp.asarray(members).astype(np.uint32)) >> np.uint32(22)).astype(np.int32)


def window_offset(choice: Array, behind: Array, m: int) -> Array:
    """How far round the circle, from 1 to `m - 1`, a household's given neighbour stands."""
    return jnp.where(choice < behind, m - behind + choice, choice - behind + 1)


def choose_action(structure: Structure, rates: LaneRates, table: Table, drawn: Draw) -> Action:
    is_away = exceeds(drawn.what, rates["stays_home"])
    choice = below(drawn.where, rates["neighbours"])
    itself = (~is_away).astype(np.int32)
    member = pick_member(drawn, structure.n - itself) + itself
    member = jnp.where(exceeds(drawn.what, rates["recovers"]), member, RECOVERY)
    if structure.is_driven:
        member = jnp.where(exceeds(drawn.what, rates["goes_out"]), NOTHING, member)
        member = jnp.where(exceeds(drawn.what, rates["dose_fails"]), member, NOTHING)
    if structure.links is Stencil:
        offset = gather_of_point(table["points"]["offsets"], rates["point"], choice)
    elif structure.links is Graph:
        offset = choice + 1
    else:
        offset = window_offset(choice, rates["behind"], structure.m)
    return Action(jnp.where(is_away, offset, 0), member)


def choose_import(structure: Structure, rates: LaneRates, drawn: Draw) -> Action:
    member = pick_member(drawn, structure.n)
    member = jnp.where(exceeds(drawn.what, rates["admits"]), NOTHING, member)
    return Action(below(drawn.where, structure.m), member)


def pick_actor(
    who: Array, infected: Array, rates: LaneRates, own: Action, *imported: Action
) -> Actor:
    if not imported:
        return Actor(below(who, infected), False, own)
    person = below(who, infected + rates["import_sources"])
    is_import = person >= infected
    action = Action(*(jnp.where(is_import, *pair) for pair in zip(imported[0], own, strict=True)))
    return Actor(jnp.where(is_import, 0, person), is_import, action)


def wrap(index: Array, length: int) -> Array:
    return jnp.where(index >= length, index - length, index)


def find_target(structure: Structure, home: Array, offset: Array) -> Array:
    """A stencil's offset has its rows in the high 16 bits, and its columns in the low."""
    if structure.links is not Stencil:
        return wrap(home + offset, structure.m)
    side = structure.side
    line = lax.div(home, np.int32(side))
    column = wrap(home - line * side + (offset & 0xFFFF), side)
    return wrap(line + (offset >> 16), side) * side + column


def decide(member: Array, count: Array) -> Array:
    """The change in the target's count: -1, 0 or 1."""
    return once(jnp.where(member == RECOVERY, -1, (member >= count).astype(np.int32)))


def pause(structure: Structure, rates: LaneRates, when: Array) -> Array:
    """The ticks that one actor alone would wait."""
    return exponential(when) * rates["slowness"] if structure.is_driven else exponential(when)


def wait(alone: Array, actors: Array) -> Array:
    return jnp.where(actors > 0, alone / actors.astype(np.float32), 0)


def advance(
    structure: Structure, move: Move, state: State, rates: LaneRates, table: Table, until: Array
) -> State:
    """A block of attempts. All that does not depend on the state is drawn at once."""
    block = block_length(structure)
    drawn = draw(state.stream, np.arange(block))
    wide = {name: rate[None] for name, rate in rates.items()}
    actors = pack(drawn.who, pause(structure, wide, drawn.when))
    actions = [pack(*choose_action(structure, wide, table, drawn))]
    if structure.is_open:
        actions.append(pack(*choose_import(structure, wide, drawn)))
    is_found = ~exceeds(drawn.what, wide["found"])

    def attempt(index: Array, carry: Any) -> Any:
        population, infected, clock, tally, outcomes = carry
        who, alone = unpack(row(actors, index), np.uint32, np.float32)
        due = (clock <= until) & structure.is_alive(infected)
        offered = (unpack(row(words, index), np.int32, np.int32) for words in actions)
        chosen = (Action(offset, jnp.where(due, member, NOTHING)) for offset, member in offered)
        actor = pick_actor(who, infected, rates, *chosen)
        population, count, change = move(population, infected, actor)
        infected += change
        if structure.is_driven:
            burden, doses = outcomes
            is_dosed = row(is_found, index) & due & jnp.logical_not(actor.is_import)
            outcomes = burden - change * clock, doses + is_dosed
        everyone = infected + rates["import_sources"] if structure.is_open else infected
        clock += jnp.where(due, wait(alone, everyone), 0)
        # Each array costs XLA a call, so three counters share one.
        tally += ((change * (2 * count + change)) << 14) + ((change & 1) << 7) + due
        return population, infected, clock, tally, outcomes

    outcomes = (state.burden, state.doses) if structure.is_driven else ()
    start = state.population, state.infected, state.clock, 0 * state.infected, outcomes
    population, infected, clock, tally, outcomes = lax.fori_loop(
        np.int32(0), np.int32(block), attempt, start, unroll=_UNROLL
    )
    burden, doses = outcomes or (state.burden, state.doses)
    return state._replace(
        population=population,
        infected=infected,
        squares=state.squares + (tally >> 14),
        events=state.events + ((tally >> 7) & 127),
        clock=clock,
        stream=state.stream.skip(tally & 127),
        burden=burden,
        doses=doses,
    )
