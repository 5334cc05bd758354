"""Quasi-stationary sampling: a replica that would die goes on from a state in its own past.

The method is de Oliveira and Dickman's. States are stored at intervals that grow with the time
elapsed, each in place of the oldest, so the history spans about the last two thirds of the run.
It therefore forgets the start and outgrows any correlation time, without knowing `t_max`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.ensemble.lanes import Lanes, Shape, for_chosen, of_chosen
from hhjax.kernels.state import Rates, State, Table
from hhjax.kernels.streams import Stream, below, halves
from hhjax.kernels.xla import put_lanes, take_lanes

FIRST_SPAN = 32  # recovery times over which the history first fills


def store(shape: Shape, lanes: Lanes, running: Array, first_span: Array) -> Lanes:
    """Store the state of each lane whose clock has passed its next time to do so."""
    state, log, own = lanes
    due = running & (state.clock > log.next_store)
    census, place = shape.engine.take_census(state.population), log.stored % shape.history

    def write(chosen: Array, history: Array) -> Array:
        return history.at[chosen, place[chosen]].set(take_lanes(census, chosen).T, mode="drop")

    interval = jnp.maximum(log.next_store, first_span) / np.float64(shape.history)
    if shape.engine.moves_by_steps:
        interval = jnp.ceil(interval)  # nothing changes within a step
    log = log._replace(
        history=for_chosen(due, write, log.history),
        stored=log.stored + due,
        next_store=jnp.where(due, log.next_store + interval, log.next_store),
    )
    return Lanes(state, log, own)


def start_again(
    shape: Shape,
    lanes: Lanes,
    due: Array,
    censuses: Callable[[Array], Array],
    starts: tuple[Array, Stream],
    rates: Rates,
    table: Table,
) -> State:
    """The state in which each due lane goes on from a new census, clock and stream."""

    def revive(chosen: Array, state: State) -> State:
        (clock, stream), theirs, own = of_chosen((starts, rates, lanes.own), chosen)
        fresh = shape.engine.start(censuses(chosen).T, clock, stream, theirs, table | own)
        return put_lanes(state, chosen, fresh)

    return for_chosen(due, revive, lanes.state)._replace(events=lanes.state.events)


def restart(
    shape: Shape, lanes: Lanes, rates: Rates, table: Table, running: Array, burn_in: Array
) -> Lanes:
    state, log, own = lanes
    died = running & (state.infected == 0)
    pick = below(halves(state.stream.words(0))[0], jnp.minimum(log.stored, shape.history))
    starts = state.clock, state.stream.skip(1)
    revived = start_again(
        shape, lanes, died, lambda at: log.history[at, pick[at]], starts, rates, table
    )
    restarts = log.restarts + (died & (state.clock > burn_in))
    return Lanes(revived, log._replace(restarts=restarts), own)
