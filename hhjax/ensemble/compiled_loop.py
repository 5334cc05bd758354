"""The same loop on a compiled kernel. JAX keeps the first censuses and the transforms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.ensemble import history, spectra
from hhjax.ensemble.admission import Orders, Schedule, admit, is_running
from hhjax.ensemble.lanes import Lanes, Shape, Stored, for_chosen
from hhjax.kernels import buffers, compiled
from hhjax.kernels.buffers import Changed, Given
from hhjax.kernels.state import LaneRates, State, Table
from hhjax.kernels.streams import Stream
from hhjax.kernels.xla import LanesFirst, put_lanes

_RECORDS = "infected", "households", "history", "censuses", "distance_sums", "kind_totals"
_FROM_ZERO = "events", "clock", "burden", "doses", "tests"
# Of a table: these have one row, or one a lane.
_BY_LANE = "sizes", "sites", "slots", "places", "owners", "first_states"


def _place(state: State, chosen: Array, census: Array, stream: Stream, table: Table) -> State:
    """The kernel makes the rest of a fresh replica from its census."""
    old = state.population.counts, state.stream
    counts, stream = put_lanes(old, chosen, (LanesFirst(census.T), stream))
    return state._replace(population=state.population._replace(counts=counts), stream=stream)


def _matrix(array: Array, rows: int) -> Array:
    return array.reshape(rows, array.size // rows)


def _records(
    name: str, fields: dict[str, type], rates: LaneRates, table: Table
) -> tuple[Array, Array]:
    """The epochs or the odds, and each lane's first. With no table, its rates are its only one."""
    width = rates["pace"].size
    if (columns := table["points"].get(name)) is None:
        return buffers.records(fields, rates, width), jnp.arange(width)
    points, length = next(iter(columns.values())).shape
    flat = {field: values.ravel() for field, values in columns.items()}
    return buffers.records(fields, flat, points * length), rates["point"] * length


def given_buffers(shape: Shape, rates: LaneRates, table: Table, schedule: Schedule) -> Given:
    engine = shape.engine
    found = {name: jnp.zeros((1, 0), buffers.ITEM_TYPES[name]) for name in Given._fields}
    found["sizes"] = jnp.zeros((1, 0), engine.census_shape[1])
    for name in table.keys() & found.keys():
        found[name] = _matrix(table[name], len(table[name]) if name in _BY_LANE else 1)
    for name in table["points"].keys() & found.keys() - {"epochs", "odds"}:
        found[name] = _matrix(table["points"][name], len(table["points"][name]))
    found["epochs"], first_epoch = _records("epochs", buffers.EPOCH, rates, table)
    found["odds"], first_odds = _records("odds", buffers.ODDS, rates, table)
    rates = rates | {"first_epoch": first_epoch, "first_odds": first_odds}
    found["rates"] = buffers.records(buffers.RATES, rates, first_epoch.size)
    plan = engine.fixed_plan | schedule._asdict() | {"pool": shape.pool}
    found["plan"] = buffers.records(buffers.PLAN, plan, 1)
    found["stops"] = schedule.stops[None]
    if shape.recording.spreading:
        found["distances"] = schedule.distances[None]
    return Given(**found)


def changed_buffers(shape: Shape, lanes: Lanes, is_fresh: Array, left: Array) -> Changed:
    state = lanes.state
    log = lanes.log
    width = left.size
    stored = state.population
    values = log._asdict() | state._asdict() | state.stream._asdict()
    values |= {"tokens": stored.tokens, "is_fresh": is_fresh, "left": left}
    if shape.engine.moves_by_steps:
        values["recoveries"] = values.pop("events")
    length, dtype = shape.engine.storage["scratch"]
    return Changed(
        replicas=buffers.records(buffers.REPLICA, values, width),
        counts=stored.counts.array,
        list=stored.list.array,
        held=stored.held.array,
        scratch=jnp.zeros((1, length), dtype),
        **{name: _matrix(getattr(log, name), width) for name in _RECORDS},
    )


def _unpacked(shape: Shape, lanes: Lanes, changed: Changed) -> tuple[Lanes, Array]:
    """The lanes that these buffers hold, and the attempts that each has left."""
    state, log, own = lanes
    found = buffers.columns(buffers.REPLICA, changed.replicas)
    if shape.engine.moves_by_steps:
        found["events"] = found["recoveries"]

    def scalars(old: Any) -> dict[str, Any]:
        names = (name for name in old._fields if name in found and getattr(old, name).ndim == 1)
        return {name: found[name].astype(getattr(old, name).dtype) for name in names}

    arrays = map(LanesFirst, (changed.counts, changed.list, changed.held))
    state = state._replace(
        population=Stored(*arrays, **scalars(state.population)),
        stream=Stream(**scalars(state.stream)),
        **scalars(state),
    )
    records = {name: getattr(changed, name).reshape(getattr(log, name).shape) for name in _RECORDS}
    return Lanes(state, log._replace(**scalars(log), **records), own), found["left"]


def _reshaped(lanes: Lanes, shapes: dict[str, Any]) -> Lanes:
    records = {name: getattr(lanes.log, name).reshape(size) for name, size in shapes.items()}
    return lanes._replace(log=lanes.log._replace(**records))


def _add_power(shape: Shape, lanes: Lanes, due: Array) -> Lanes:
    log = lanes.log

    def add(chosen: Array, power: Array) -> Array:
        is_held = jnp.arange(shape.censuses)[None, :, None] < log.waiting[chosen][:, None, None]
        found = spectra.power(shape, jnp.where(is_held, log.censuses[chosen], 0))
        return power.at[chosen].add(found, mode="drop")

    power = for_chosen(due & (log.waiting > 0), add, log.power)
    return lanes._replace(log=log._replace(power=power, waiting=jnp.where(due, 0, log.waiting)))


def run_blocks(
    shape: Shape, lanes: Lanes, orders: Orders, rates: LaneRates, table: Table, schedule: Schedule
) -> tuple[Lanes, Array]:
    """As in `loop`. On a CPU, lanes run in turn, so the busy ones share the idle ones' blocks."""
    kernel = compiled.kernel(shape.kernel)
    fresh = orders.fresh
    block = shape.engine.block_length
    state, log, own = admit(shape, lanes, orders, rates, table, schedule, _place)
    cleared: dict[str, Any] = {x: jnp.where(fresh, 0, getattr(state, x)) for x in _FROM_ZERO}
    state = state._replace(**cleared)
    lanes = Lanes(state, log, own)
    given = given_buffers(shape, rates, table | own, schedule)

    def call(lanes: Lanes, is_fresh: Array, left: Array) -> tuple[Lanes, Array]:
        changed = changed_buffers(shape, lanes, is_fresh, left)
        return _unpacked(shape, lanes, kernel.call(changed, given, shape.engine.fixed_plan))

    def call_and_tend(carry: Any) -> Any:
        lanes, left = call(*carry[:3])
        running = is_running(shape, lanes, schedule)
        if shape.censuses:
            lanes = _add_power(shape, lanes, (lanes.log.waiting == shape.censuses) | ~running)
        if shape.history:
            lanes = history.next_generation(shape, lanes, running, rates)
            running &= ~history.awaits_pool(lanes.log)
        return lanes, jnp.zeros_like(fresh), left, (running & (left > 0)).any()

    busy = fresh | is_running(shape, lanes, schedule)
    turns = lax.platform_dependent(
        cpu=lambda: fresh.size / jnp.maximum(busy.sum(), 1), default=lambda: jnp.float64(1)
    )
    allowed = jnp.where(busy, (turns * orders.blocks).astype(np.int64) * block, 0)
    if shape.history:
        lanes = history.next_generation(shape, lanes, busy, rates)
    if shape.censuses or shape.history:
        # XLA would copy an array that is reshaped within the loop, at every turn.
        shapes = {name: getattr(log, name).shape for name in ("households", "history")}
        flat = {name: (size[0], size[1] * size[2]) for name, size in shapes.items()}
        start = _reshaped(lanes, flat), fresh, allowed, jnp.bool(True)
        lanes, _, left, _ = lax.while_loop(lambda carry: carry[3], call_and_tend, start)
        lanes = _reshaped(lanes, shapes)
    else:
        lanes, left = call(lanes, fresh, allowed)
    used = lax.platform_dependent((allowed - left) / block, cpu=jnp.mean, default=jnp.max)
    return lanes, used
