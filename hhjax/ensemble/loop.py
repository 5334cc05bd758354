"""The loop of the `jax` kernel, for every engine: start new replicas, advance, observe."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.engines import treatment
from hhjax.engines.leaps import LeapEngine
from hhjax.ensemble import history, spectra
from hhjax.ensemble.admission import Orders, Schedule, admit, is_running
from hhjax.ensemble.lanes import Lanes, Log, Shape, for_chosen, of_chosen
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.streams import Stream
from hhjax.kernels.xla import gather, gather_of_point, put_lanes


def _in_force(rates: LaneRates, table: Table, epoch: Array, parts_passed: Any = 0) -> LaneRates:
    def row_of(name: str, index: Array) -> LaneRates:
        columns = table["points"].get(name, {})
        return {key: gather_of_point(columns[key], rates["point"], index) for key in columns}

    rates = rates | row_of("epochs", epoch)
    if "odds" not in rates:
        return rates
    return rates | row_of("odds", rates["odds"] + parts_passed % rates["parts"])


def _part_ends(rates: LaneRates, log: Log) -> Array:
    """The tick at which the season's part ends, if the method stops for that."""
    ticks = rates.get("part_ticks", 0.0)
    return jnp.where(ticks > 0, (log.parts_passed + 1) * ticks, np.inf)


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


def _observe(
    shape: Shape, lanes: Lanes, rates: LaneRates, table: Table, arrived: Array, schedule: Schedule
) -> Lanes:
    engine = shape.engine
    state, log, own = lanes
    census_of = engine.census_reader(state.population)
    sample = log.sample
    counted = arrived & (sample >= schedule.first) & (sample < schedule.samples)

    def snapshot(chosen: Array, households: Array) -> Array:
        return households.at[chosen, sample[chosen]].set(census_of(chosen).T, mode="drop")

    def add_distances(chosen: Array, sums: Array) -> Array:
        counts = census_of(chosen)[: len(schedule.distances)]
        return sums.at[chosen, sample[chosen]].set(schedule.distances @ counts, mode="drop")

    def add_power(chosen: Array, power: Array) -> Array:
        found = spectra.power(shape, census_of(chosen).T[:, None])
        return power.at[chosen].add(found, mode="drop")

    def add_to_kinds(chosen: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = census_of(chosen)
        totals, squares = sums
        found = engine.kind_totals(counts, rates["point"][chosen], table | of_chosen(own, chosen))
        if engine.census_shape[0] > engine.m:  # a household's count spans several rows
            together = engine.by_household(counts.T).astype(np.int64)
            squares = squares.at[chosen].set((together * together).sum(1), mode="drop")
        return totals.at[chosen].add(found, mode="drop"), squares

    squares = state.squares
    if isinstance(engine, LeapEngine) and not engine.is_uniform:  # its lanes arrive together

        def add_all(totals: Array) -> Array:
            return totals + jnp.where(counted[:, None], engine.all_kind_totals(state.population), 0)

        log = log._replace(kind_totals=lax.cond(counted.any(), add_all, jnp.copy, log.kind_totals))
    elif not engine.is_uniform:
        kind_totals, squares = for_chosen(counted, add_to_kinds, (log.kind_totals, squares))
        log = log._replace(kind_totals=kind_totals)
    log = _add_to_sums(log, state._replace(squares=squares), counted, schedule)
    if shape.recording.infected:
        column = jnp.where(arrived, sample, shape.stops)
        infected = log.infected.at[jnp.arange(sample.size, dtype=np.int32), column]
        log = log._replace(infected=infected.set(state.infected, mode="drop"))
    if shape.recording.households:
        log = log._replace(households=for_chosen(arrived, snapshot, log.households))
    if shape.recording.spreading:
        log = log._replace(distance_sums=for_chosen(arrived, add_distances, log.distance_sums))
    if shape.recording.covariance:
        log = log._replace(power=for_chosen(counted, add_power, log.power))
    return Lanes(state, log._replace(sample=sample + arrived), own)


def _intervene(shape: Shape, lanes: Lanes, rates: LaneRates, table: Table, due: Array) -> Lanes:
    """Treat, and enter the next epoch. The attempt that was drawn under the old rates is void."""
    engine = shape.engine
    state, log, own = lanes
    census_of = engine.census_reader(state.population)
    epoch = log.epoch + due

    # The treated censuses wait in a buffer. XLA would copy a population that one loop both reads
    # and writes, even when no lane is due.
    def cure(chosen: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        censuses, doses, tests = carry
        ending, stream, theirs = of_chosen((rates, state.stream, own), chosen)
        found = treatment.treat(engine, census_of(chosen), ending, table | theirs, stream)
        return (
            censuses.at[chosen, 0].set(found.census.T, mode="drop"),
            doses.at[chosen].add(found.doses, mode="drop"),
            tests.at[chosen].add(found.tests, mode="drop"),
        )

    censuses, doses, tests = for_chosen(due, cure, (log.censuses, state.doses, state.tests))
    starts = rates["ends"], state.stream.skip(treatment.words_used(engine, rates))
    later = _in_force(rates, table, epoch, log.parts_passed)
    fresh = history.start_again(shape, lanes, due, lambda at: censuses[at, 0], starts, later, table)
    cured = state.infected - fresh.infected
    burden = state.burden + jnp.where(due, cured * rates["ends"], 0)
    log = log._replace(epoch=epoch, balance=log.balance + cured, censuses=censuses)
    clock = jnp.where(engine.is_alive(state.infected), fresh.clock, state.clock)
    return Lanes(fresh._replace(clock=clock, burden=burden, doses=doses, tests=tests), log, own)


def _enter_next_part(
    shape: Shape, lanes: Lanes, rates: LaneRates, table: Table, due: Array
) -> Lanes:
    state, log, own = lanes
    passed = log.parts_passed + due
    later = shape.engine.own_rates(_in_force(rates, table, log.epoch, passed), table | own)
    clock = _part_ends(rates, log) + shape.engine.first_wait(state, later)
    state = state._replace(clock=jnp.where(due, clock, state.clock), stream=state.stream.skip(due))
    return Lanes(state, log._replace(parts_passed=passed), own)


def _rarely(shape: Shape, due: Array, work: Callable[[Lanes], Lanes], lanes: Lanes) -> Lanes:
    """Work that changes only the due lanes. If there are none, it costs a leap just one test."""
    if not shape.engine.moves_by_steps:
        return work(lanes)
    # A loop of one turn or none, as a `cond` would copy the lanes.
    done = jnp.bool_(False)
    return lax.while_loop(lambda c: c[1], lambda c: (work(c[0]), done), (lanes, due.any()))[0]


def _has_rounds_after_extinction(
    shape: Shape, lanes: Lanes, rates: LaneRates, schedule: Schedule
) -> Array:
    """They still cost doses and tests, and come before the lane is handed back."""
    is_extinct = ~shape.engine.is_alive(lanes.state.infected)
    return is_extinct & (lanes.log.sample <= schedule.samples) & (rates["ends"] < np.inf)


def _block(shape: Shape, lanes: Lanes, rates: LaneRates, table: Table, schedule: Schedule) -> Lanes:
    """Each lane waits at its own next stop, and for at most the rest of one block."""
    engine = shape.engine
    running = is_running(shape, lanes, schedule)
    pace = rates["pace"]
    if shape.history:
        lanes = history.next_generation(shape, lanes, running, rates)
        running &= ~history.awaits_pool(lanes.log)
    rates = _in_force(rates, table, lanes.log.epoch, lanes.log.parts_passed)
    stop = gather(schedule.stops, jnp.minimum(lanes.log.sample, schedule.samples)) * pace
    until = jnp.minimum(stop, lanes.log.next_store) if shape.history else stop
    if engine.is_driven:
        next_change = jnp.minimum(rates["ends"], _part_ends(rates, lanes.log))
        until = jnp.minimum(until, next_change)
    state = engine.advance(lanes.state, rates, table | lanes.own, jnp.where(running, until, -1))
    lanes = lanes._replace(state=state)
    if shape.history:
        died = running & (state.infected == 0)
        burn_in = schedule.burn_in * pace
        lanes = _rarely(
            shape, died, lambda x: history.restart(shape, x, rates, table, running, burn_in), lanes
        )
        lanes = history.store(shape, lanes, running)
        # A replica ends only when it has stored all that its pool may need.
        running &= ~history.awaits_pool(lanes.log) & (lanes.state.clock <= lanes.log.next_store)
    alive = running & engine.is_alive(lanes.state.infected)
    arrived = alive & (lanes.state.clock > stop)
    if engine.is_driven:
        changes = alive & (lanes.state.clock > next_change) & (next_change <= stop)
        ends = changes & (next_change == rates["ends"])
        ends |= _has_rounds_after_extinction(shape, lanes, rates, schedule)
        lanes = _rarely(shape, ends, lambda x: _intervene(shape, x, rates, table, ends), lanes)
        if "part_ticks" in rates:
            lanes = _enter_next_part(shape, lanes, rates, table, changes & ~ends)
        arrived &= ~changes
    return _observe(shape, lanes, rates, table, arrived, schedule)


def run_blocks(
    shape: Shape, lanes: Lanes, orders: Orders, rates: LaneRates, table: Table, schedule: Schedule
) -> tuple[Lanes, Array]:
    """The lanes after some blocks, and how many were run."""

    def place(state: State, chosen: Array, census: Array, stream: Stream, own: Table) -> State:
        first = _in_force(of_chosen(rates, chosen), table, jnp.zeros_like(chosen))
        fresh = shape.engine.start(census, jnp.zeros(chosen.size), stream, first, own)
        return put_lanes(state, chosen, fresh)

    def goes_on(carry: tuple[Lanes, Array]) -> Array:
        lanes, blocks = carry
        idle = (~is_running(shape, lanes, schedule)).sum(dtype=np.int32)
        is_worth_returning = (idle >= orders.idle) & (32 * blocks >= orders.blocks)
        has_time = (blocks < orders.blocks) & (idle < orders.fresh.size) & ~is_worth_returning
        if not shape.engine.is_driven:
            return has_time
        ending = {"ends": _in_force(rates, table, lanes.log.epoch)["ends"]}
        return has_time | _has_rounds_after_extinction(shape, lanes, ending, schedule).any()

    def block(carry: Any) -> tuple[Lanes, Array]:
        return _block(shape, carry[0], rates, table, schedule), carry[1] + 1

    state, log, own = admit(shape, lanes, orders, rates, table, schedule, place)
    log = log._replace(balance=jnp.where(orders.fresh, -state.infected, log.balance))
    return lax.while_loop(goes_on, block, (Lanes(state, log, own), jnp.int32(0)))
