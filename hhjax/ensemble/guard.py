"""A small fixed problem, run on a compiled kernel and on the reference before it is trusted."""

import contextlib
import dataclasses
import hashlib
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hhjax.engines import engine_for
from hhjax.engines.point_tables import joined
from hhjax.ensemble.admission import Orders, Schedule
from hhjax.ensemble.batch import lane_rates
from hhjax.ensemble.guard_problems import Family, problem
from hhjax.ensemble.lanes import Lanes, Log, Shape, empty_lanes
from hhjax.ensemble.programs import compiled
from hhjax.ensemble.task import Protocol, Task
from hhjax.machine import cache_folder
from hhjax.model.point import Point
from hhjax.workspace import Arrays

_LANES = 12
_BLOCKS = 12
_CLOCK_TOLERANCE = 1e-5
_RECORD = "record of "


def arguments(
    shape: Shape, points: Sequence[Point], protocol: Protocol, blocks: int
) -> tuple[Any, ...]:
    """For one call that starts a replica of each point. They must be able to share a batch."""
    rows = {point: row for row, point in enumerate(dict.fromkeys(points))}
    rates = [lane_rates(shape, point, rows[point]) for point in points]
    table = joined(map(shape.engine.table, rows))
    width = len(points)
    stream = Task("", points[0], 0, width).streams(protocol.seed)
    return (
        empty_lanes(shape, width, rates[0], table),
        Orders(np.ones(width, bool), stream, np.int32(blocks), np.int32(width)),
        {name: np.array([own[name] for own in rates]) for name in rates[0]},
        table,
        Schedule.of(protocol, shape),
    )


def run_once(
    kernel: str, points: Sequence[Point], protocol: Protocol, blocks: int, device: Any
) -> Lanes:
    shape = Shape.of(engine_for(points[0]), protocol, kernel)
    given = jax.device_put(arguments(shape, points, protocol, blocks), device)
    return jax.device_get(compiled(shape, device, given)(*given)[0])


def _records(shape: Shape, log: Log) -> Arrays:
    """Whatever else a run of this shape keeps."""
    found = {
        "households": log.households[:, : shape.stops - 1],
        "covariance": log.power,
        "distances": log.distance_sums[:, : shape.stops - 1],
        "types or sizes": log.kind_totals,
        "past states": log.history[:, :2],
    }
    return {_RECORD + name: values for name, values in found.items() if values.size}


def outcome(kernel: str, family: Family, device: Any) -> Arrays:
    """The samples of a whole run, and the state after a fixed number of moves."""
    point = problem(family)
    protocol = family.protocol
    state, log, _ = run_once(kernel, [point] * _LANES, protocol, 1000, device)
    shape = Shape.of(engine_for(point), protocol, kernel)
    counted = len(protocol.times) - protocol.window[0]
    found = {
        "samples": log.infected[:, : len(protocol.times)],
        "mean of the samples": log.origin + log.total / counted,
    } | _records(shape, log)
    if shape.engine.moves_by_steps:
        found |= {_RECORD + name: getattr(state, name) for name in ("doses", "tests")}
        found[_RECORD + "burden"] = abs(state.burden)
    else:
        if protocol.quasi_stationary:  # to store a state counts as attempts on some kernels
            return found
        unsampled = dataclasses.replace(protocol, times=protocol.times + 1e6, t_max=2e6)
        state = run_once(kernel, [point] * _LANES, unsampled, _BLOCKS, device).state
    return {
        "number infected": state.infected,
        "sum of squares": state.squares,
        "count of events": state.events,
        "random stream": state.stream.position,
        "clock": state.clock,
    } | found


def _difference(found: Arrays, wanted: Arrays) -> str | None:
    """Clocks may differ in their last bits, and so one sample may differ by an event."""
    for name, values in found.items():
        other = wanted.get(name)
        if other is None or other.shape != values.shape:
            return name
        if name == "clock":
            agrees = np.allclose(values, other, rtol=_CLOCK_TOLERANCE, atol=0)
        elif "samples" in name:
            agrees = np.abs(values - other).sum() <= 1
        elif name.startswith(_RECORD):
            is_close = np.isclose(values, other, rtol=0, atol=1e-12 * other.max())
            agrees = is_close.reshape(_LANES, -1).all(1).sum() >= _LANES - 1
        else:
            agrees = np.array_equal(values, other)
        if not agrees:
            return name
    return None


def _kept(family: Family) -> Path | None:
    folder = cache_folder()
    name = hashlib.sha256(repr(family).encode()).hexdigest()[:24]
    return folder and folder / "guard" / f"{name}.npz"


def _recall(path: Path | None) -> Arrays:
    with contextlib.suppress(Exception), open(path or "", "rb") as file:  # noqa: PTH123
        return dict(np.load(file))  # damage surfaces as any of a dozen types
    return {}


def _keep(path: Path | None, wanted: Arrays) -> None:
    if path is None:
        return
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            np.savez(file, allow_pickle=False, **wanted)
        os.replace(file.name, path)  # noqa: PTH105


def find_fault(kernel: str, family: Family, device: Any, *, recall: bool = True) -> str | None:
    """What differs from the reference, if anything does.

    The kernel always runs. The reference is slow to compile, so its answer is kept between runs,
    and is computed afresh before any difference is believed.
    """
    found = outcome(kernel, family, device)
    path = _kept(family)
    if recall and _difference(found, _recall(path)) is None:
        return None
    wanted = outcome("jax", family, device)
    _keep(path, wanted)
    return _difference(found, wanted)
