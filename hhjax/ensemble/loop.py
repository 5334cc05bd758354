"""The compiled loop that every engine runs in: start new replicas, advance, observe."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines.contract import Rates, State
from hhjax.engines.indexing import gather, put_lanes, take_lanes
from hhjax.engines.initial import first_census, with_a_case
from hhjax.engines.streams import Stream
from hhjax.ensemble import history
from hhjax.ensemble.lanes import Lanes, Log, Shape, for_chosen
from hhjax.ensemble.task import Protocol

# So that three steps of 0.1 are complete at t = 0.3.
SLACK = 1 + 1e-14


class Schedule(NamedTuple):
    """A protocol's numbers, as arguments, so that they need no new compilation."""

    stops: Any  # the sample times, then t_max
    first: Any
    middle: Any
    samples: Any
    burn_in: Any
    initial: Any

    @classmethod
    def of(cls, protocol: Protocol, shape: Shape) -> "Schedule":
        stops = np.full(shape.stops, protocol.t_max, np.float64)
        stops[: len(protocol.times)] = protocol.times
        first, middle, samples = map(np.int32, protocol.window)
        burn_in = np.float64(protocol.burn_in * SLACK)
        return cls(stops * SLACK, first, middle, samples, burn_in, protocol.initial.amount)


class Orders(NamedTuple):
    """What the host asks of one call."""

    fresh: Any  # the lanes in which a replica starts
    stream: Stream  # for those lanes
    blocks: Any  # the most to run
    idle: Any  # the number of idle lanes that is worth an early return


def is_running(lanes: Lanes, schedule: Schedule) -> Array:
    return (lanes.log.sample <= schedule.samples) & (lanes.state.infected > 0)


def _admit(shape: Shape, lanes: Lanes, orders: Orders, schedule: Schedule) -> Lanes:
    def start(chosen: Array, state: State) -> State:
        stream = jax.tree.map(lambda x: x[chosen], orders.stream)
        census, stream = first_census(shape.engine, shape.initial, schedule.initial, stream)
        if shape.history:
            census = with_a_case(shape.engine, census)
        fresh = shape.engine.start(census, jnp.zeros(chosen.size), stream)
        return put_lanes(state, chosen, fresh)

    # Records and histories are not cleared: nothing reads past what a replica has written.
    cleared = {
        name: jnp.where(orders.fresh.reshape(-1, *[1] * (values.ndim - 1)), 0, values)
        for name, values in lanes.log._asdict().items()
        if name not in ("infected", "households", "history")
    }
    return Lanes(for_chosen(orders.fresh, start, lanes.state), lanes.log._replace(**cleared))


def _add_to_sums(log: Log, state: State, counted: Array, schedule: Schedule) -> Log:
    origin = jnp.where(log.sample == schedule.first, state.infected, log.origin)
    excess = jnp.where(counted, state.infected - origin, 0)
    return log._replace(
        origin=origin,
        total=log.total + excess,
        total_early=log.total_early + jnp.where(log.sample < schedule.middle, excess, 0),
        total_squared=log.total_squared + excess * excess,
        household_squares=log.household_squares + jnp.where(counted, state.squares, 0),
    )


def _observe(shape: Shape, lanes: Lanes, arrived: Array, schedule: Schedule) -> Lanes:
    state, log = lanes
    census, sample = shape.engine.census(state.population), log.sample
    counted = arrived & (sample >= schedule.first) & (sample < schedule.samples)
    log = _add_to_sums(log, state, counted, schedule)

    def snapshot(chosen: Array, households: Array) -> Array:
        return households.at[chosen, sample[chosen]].set(take_lanes(census, chosen).T, mode="drop")

    def add_power(chosen: Array, power: Array) -> Array:
        waves = jnp.fft.rfft(take_lanes(census, chosen).T.astype(np.float64), shape.fft_size)
        return power.at[chosen].add(waves.real**2 + waves.imag**2, mode="drop")

    if shape.recording.infected:
        column = jnp.where(arrived, sample, shape.stops)
        infected = log.infected.at[jnp.arange(sample.size, dtype=np.int32), column]
        log = log._replace(infected=infected.set(state.infected, mode="drop"))
    if shape.recording.households:
        log = log._replace(households=for_chosen(arrived, snapshot, log.households))
    if shape.recording.covariance:
        log = log._replace(power=for_chosen(counted, add_power, log.power))
    return Lanes(state, log._replace(sample=sample + arrived))


def _block(shape: Shape, lanes: Lanes, rates: Rates, table: Any, schedule: Schedule) -> Lanes:
    """Each lane waits at its own next stop, and for at most the rest of one block."""
    running, pace = is_running(lanes, schedule), rates["pace"]
    stop = gather(schedule.stops, jnp.minimum(lanes.log.sample, schedule.samples)) * pace
    until = jnp.minimum(stop, lanes.log.next_store) if shape.history else stop
    state = shape.engine.advance(lanes.state, rates, table, jnp.where(running, until, -1))
    lanes = Lanes(state, lanes.log)
    if shape.history:
        lanes = history.restart(shape, lanes, running, schedule.burn_in * pace)
        lanes = history.store(shape, lanes, running, rates["first_span"])
    arrived = running & (lanes.state.clock > stop) & (lanes.state.infected > 0)
    return _observe(shape, lanes, arrived, schedule)


def run_blocks(
    shape: Shape, lanes: Lanes, orders: Orders, rates: Rates, table: Any, schedule: Schedule
) -> tuple[Lanes, Array]:
    """The lanes after some blocks, and how many were run."""

    def goes_on(carry: tuple[Lanes, Array]) -> Array:
        lanes, blocks = carry
        idle = (~is_running(lanes, schedule)).sum(dtype=np.int32)
        is_worth_returning = (idle >= orders.idle) & (32 * blocks >= orders.blocks)
        return (blocks < orders.blocks) & (idle < orders.fresh.size) & ~is_worth_returning

    def block(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        return _block(shape, carry[0], rates, table, schedule), carry[1] + 1

    return lax.while_loop(goes_on, block, (_admit(shape, lanes, orders, schedule), jnp.int32(0)))
