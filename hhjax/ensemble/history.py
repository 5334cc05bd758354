"""Quasi-stationary sampling: a replica that would die goes on from a state in its pool's past.

A pool is `shape.pool` replicas in adjacent lanes. Time is cut into generations. In each, a replica
stores its census at even intervals, and restarts from those that its pool stored in the generation
before. It waits for its pool at the end of a generation, so no path depends on the order of work.
`pools` chooses the sizes.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.ensemble import pools
from hhjax.ensemble.lanes import Lanes, Log, Shape, for_chosen, of_chosen
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.streams import Stream, below, halves
from hhjax.kernels.xla import put_lanes

SHORTEST_GENERATION = 2  # recovery times
_FEWEST_STORES = 4  # by each replica in a generation
_FEWEST_POOL_STORES = 32
_STORES_PER_RESTART = 4


def awaits_pool(log: Log) -> Array:
    """The lanes that have stored all the states of their generation."""
    return log.stored == log.store_limit


def _plan_generation(
    shape: Shape, deaths: Array, now: Array, rates: LaneRates
) -> tuple[Array, Array]:
    """The number of states that each replica is to store, and the ticks between them."""
    share = pools.generation_share(shape.engine, shape.pool, deaths, jnp)
    length = jnp.maximum(share * now, rates["shortest_generation"])
    restarts = deaths * length / jnp.maximum(now, length)
    wanted = jnp.maximum(_STORES_PER_RESTART * restarts, _FEWEST_POOL_STORES) / shape.pool
    count = jnp.clip(jnp.ceil(wanted), _FEWEST_STORES, shape.history // 2)
    if not shape.engine.moves_by_steps:
        return count.astype(np.int64), length / count
    interval = jnp.ceil(length / count)  # nothing changes within a step
    return jnp.minimum(jnp.ceil(length / interval), count).astype(np.int64), interval


def next_generation(shape: Shape, lanes: Lanes, running: Array, rates: LaneRates) -> Lanes:
    """Start one in each pool whose running lanes all wait. The first holds just the start."""
    log = lanes.log

    def pool_sum(values: Array) -> Array:
        return values.reshape(-1, shape.pool).sum(1).repeat(shape.pool)

    is_due = running & (pool_sum(running & ~awaits_pool(log)) == 0)
    now = log.next_store - log.store_every
    count, interval = _plan_generation(shape, pool_sum(log.deaths), now, rates)
    is_start = log.stored == 0
    count = jnp.where(is_start, 1, count)
    interval = jnp.where(is_start, 0, interval)
    source_first = log.source_first + log.source_count
    changes = {
        "source_first": source_first,
        "source_count": log.stored - source_first,
        "store_limit": log.stored + count,
        "store_every": interval,
        "next_store": now + interval,
    }
    changed = {name: jnp.where(is_due, new, getattr(log, name)) for name, new in changes.items()}
    return lanes._replace(log=log._replace(**changed))


def store(shape: Shape, lanes: Lanes, running: Array) -> Lanes:
    """Store the state of each lane whose clock has passed its next time to do so."""
    state, log, own = lanes
    due = running & (state.clock > log.next_store)
    census_of = shape.engine.census_reader(state.population)
    place = log.stored % shape.history

    def write(chosen: Array, history: Array) -> Array:
        return history.at[chosen, place[chosen]].set(census_of(chosen).T, mode="drop")

    log = log._replace(
        history=for_chosen(due, write, log.history),
        stored=log.stored + due,
        next_store=jnp.where(due, log.next_store + log.store_every, log.next_store),
    )
    return Lanes(state, log, own)


def start_again(
    shape: Shape,
    lanes: Lanes,
    due: Array,
    censuses: Callable[[Array], Array],
    starts: tuple[Array, Stream],
    rates: LaneRates,
    table: Table,
) -> State:
    """The state in which each due lane goes on from a new census, clock and stream."""

    def revive(chosen: Array, state: State) -> State:
        (clock, stream), theirs, own = of_chosen((starts, rates, lanes.own), chosen)
        fresh = shape.engine.start(censuses(chosen).T, clock, stream, theirs, table | own)
        return put_lanes(state, chosen, fresh)

    counted = {name: getattr(lanes.state, name) for name in ("events", "burden", "doses", "tests")}
    return for_chosen(due, revive, lanes.state)._replace(**counted)


def restart(
    shape: Shape, lanes: Lanes, rates: LaneRates, table: Table, running: Array, burn_in: Array
) -> Lanes:
    state, log, own = lanes
    died = running & (state.infected == 0)
    low, high = halves(state.stream.words(0))
    lender = jnp.arange(died.size) // shape.pool * shape.pool + below(high, shape.pool)
    source = (log.source_first + below(low, log.source_count)) % shape.history

    def lent(chosen: Array) -> Array:
        return log.history[lender[chosen], source[chosen]]

    starts = state.clock, state.stream.skip(1)
    revived = start_again(shape, lanes, died, lent, starts, rates, table)
    restarts = log.restarts + (died & (state.clock > burn_in))
    return Lanes(revived, log._replace(deaths=log.deaths + died, restarts=restarts), own)
