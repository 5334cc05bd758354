"""What the host hands to one call of a compiled program, and how its new replicas start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines.initial import arrangement, first_census, with_a_case
from hhjax.ensemble.lanes import Lanes, Shape, for_chosen, of_chosen
from hhjax.ensemble.task import SLACK, Protocol
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.streams import Stream

# Records and histories are not cleared: nothing reads past what a replica has written.
_UNCLEARED = "infected", "households", "history", "censuses"


def _squared_distances(shape: tuple[int, ...], origin: int) -> np.ndarray:
    """From one household of a lattice with joined edges to each."""
    centre = np.unravel_index(origin, shape)
    gaps = np.abs(np.indices(shape).reshape(len(shape), -1).T - centre)
    return (np.minimum(gaps, shape - gaps).astype(np.float64) ** 2).sum(1)


class Schedule(NamedTuple):
    """A protocol's numbers, as arguments, so that they need no new compilation."""

    stops: Any  # the sample times, then t_max
    first: Any
    middle: Any
    samples: Any
    burn_in: Any
    initial: Any
    distances: Any = None  # of each unit from the first starting household, squared

    @classmethod
    def of(cls, protocol: Protocol, shape: Shape) -> "Schedule":
        stops = np.full(shape.stops, protocol.t_max, np.float64)
        stops[: len(protocol.times)] = protocol.times
        first, middle, samples = map(np.int32, protocol.window)
        burn_in = np.float64(protocol.burn_in * SLACK)
        homes = protocol.initial.households
        initial = np.isin(np.arange(shape.engine.m), homes) if homes else protocol.initial.amount
        schedule = cls(stops * SLACK, first, middle, samples, burn_in, initial)
        if not protocol.recording.spreading:
            return schedule
        distances = _squared_distances(shape.engine.shape, homes[0])
        return schedule._replace(distances=distances.repeat(shape.engine.types))


class Orders(NamedTuple):
    fresh: Any  # the lanes in which a replica starts
    stream: Stream  # for those lanes
    blocks: Any  # the most to run
    idle: Any  # the number of idle lanes that is worth an early return


def is_running(shape: Shape, lanes: Lanes, schedule: Schedule) -> Array:
    return (lanes.log.sample <= schedule.samples) & shape.engine.is_alive(lanes.state.infected)


# From a state, some of its lanes, and their censuses, streams and table: the state with them in it.
Place = Callable[[State, Array, Array, Stream, Table], State]


def admit(
    shape: Shape,
    lanes: Lanes,
    orders: Orders,
    rates: LaneRates,
    table: Table,
    schedule: Schedule,
    place: Place,
) -> Lanes:
    engine = shape.engine

    def start(chosen: Array, carry: tuple[State, Table]) -> tuple[State, Table]:
        stream, point = of_chosen((orders.stream, rates["point"]), chosen)
        own, stream = arrangement(engine, table, stream, point)
        census, stream = first_census(
            engine, shape.initial, schedule.initial, table | own, stream, point
        )
        if shape.history:
            census = with_a_case(engine, table | own, census)
        rows = {name: carry[1][name].at[chosen].set(own[name], mode="drop") for name in own}
        return place(carry[0], chosen, census, stream, table | own), rows

    cleared = {
        name: jnp.where(orders.fresh.reshape(-1, *[1] * (values.ndim - 1)), 0, values)
        for name, values in lanes.log._asdict().items()
        if name not in _UNCLEARED
    }
    state, own = for_chosen(orders.fresh, start, (lanes.state, lanes.own))
    return Lanes(state, lanes.log._replace(**cleared), own)
