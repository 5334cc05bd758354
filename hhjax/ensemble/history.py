"""Quasi-stationary sampling: a replica that would die goes on from a state in its own past.

The method is de Oliveira and Dickman's. States are stored at intervals that grow with the time
elapsed, each in place of the oldest, so the history spans about the last two thirds of the run.
It therefore forgets the start and outgrows any correlation time, without knowing `t_max`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines.contract import State
from hhjax.engines.indexing import put_lanes, take_lanes
from hhjax.engines.streams import below, halves
from hhjax.ensemble.lanes import Lanes, Shape, for_chosen

FIRST_SPAN = 32  # recovery times over which the history first fills


def store(shape: Shape, lanes: Lanes, running: Array, first_span: Array) -> Lanes:
    """Store the state of each lane whose clock has passed its next time to do so."""
    state, log = lanes
    due = running & (state.clock > log.next_store)
    census, place = shape.engine.census(state.population), log.stored % shape.history

    def write(chosen: Array, history: Array) -> Array:
        return history.at[chosen, place[chosen]].set(take_lanes(census, chosen).T, mode="drop")

    interval = jnp.maximum(log.next_store, first_span) / np.float64(shape.history)
    if shape.engine.has_table:
        interval = jnp.ceil(interval)  # nothing changes within a step
    log = log._replace(
        history=for_chosen(due, write, log.history),
        stored=log.stored + due,
        next_store=jnp.where(due, log.next_store + interval, log.next_store),
    )
    return Lanes(state, log)


def restart(shape: Shape, lanes: Lanes, running: Array, burn_in: Array) -> Lanes:
    state, log = lanes
    died = running & (state.infected == 0)
    pick = below(halves(state.stream.words(0))[0], jnp.minimum(log.stored, shape.history))
    clock, stream, events = state.clock, state.stream.skip(1), state.events

    def revive(chosen: Array, state: State) -> State:
        census = log.history[chosen, pick[chosen]].T
        fresh = shape.engine.start(census, clock[chosen], jax.tree.map(lambda x: x[chosen], stream))
        return put_lanes(state, chosen, fresh)

    revived = for_chosen(died, revive, state)._replace(events=events)
    return Lanes(revived, log._replace(restarts=log.restarts + (died & (clock > burn_in))))
