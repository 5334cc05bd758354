"""A small fixed problem, run on a compiled kernel and on the reference before it is trusted."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from hhjax.engines import Engine, engine_for
from hhjax.engines.point_tables import joined
from hhjax.ensemble.admission import Orders, Schedule
from hhjax.ensemble.batch import lane_rates
from hhjax.ensemble.lanes import Lanes, Shape, empty_lanes
from hhjax.ensemble.programs import compiled
from hhjax.ensemble.task import Protocol, Task
from hhjax.machine import cache_folder
from hhjax.model.households import Households
from hhjax.model.layouts import Layout
from hhjax.model.layouts.mixing import MixingLayout
from hhjax.model.layouts.network import NetworkLayout
from hhjax.model.layouts.ring import RingLayout
from hhjax.model.layouts.torus import TorusLayout
from hhjax.model.links import Graph, Stencil
from hhjax.model.point import Point
from hhjax.workspace import Arrays

_HOUSEHOLDS, _LANES, _BLOCKS = 64, 11, 12
_CLOCK_TOLERANCE = 1e-5
_PROTOCOL = Protocol(seed=2**63 + 11, times=np.arange(4.0), t_max=3.0, burn_in=1.0)


class Family(NamedTuple):
    """Engines that run the same code, and so share a problem."""

    engine: type
    links: type
    has_sizes: bool
    has_types: bool
    is_driven: bool

    @classmethod
    def of(cls, engine: Engine) -> "Family":
        has_sizes = len(engine.households.sizes) > 1
        return cls(type(engine), engine.links, has_sizes, engine.types > 1, engine.is_driven)


def _layouts(links: type) -> list[Layout]:
    m = _HOUSEHOLDS
    if links is Stencil:
        return [TorusLayout(m, 2)]
    if links is not Graph:
        return [RingLayout(m, 5), MixingLayout(m)]
    sources = np.repeat(np.arange(m, dtype=np.int32), 4)
    targets = (sources + np.tile(np.array([1, 9, -9, -1], np.int32), m)) % m
    starts = np.arange(0, 4 * m + 1, 4, dtype=np.int32)
    return [NetworkLayout(Graph(starts, targets, 1.0 + (sources + targets) % 5))]


def problem(family: Family) -> Point:
    """A small point of the family."""
    m, importation = _HOUSEHOLDS, 0.02 * family.is_driven
    rates: tuple[Any, Any, Any] = 0.3, 1.4, 0.9
    households = Households((1, 4), (20, m - 20)) if family.has_sizes else Households((3,), (m,))
    if family.has_types:
        rates = ((0.2, 0.4), (0.3, 0.1)), ((0.5, 0.2), (0.6, 0.9)), (1.1, 0.7)
        households = Households((3,), (m,), (2, 1))
    points = (
        Point(households, layout, *rates, importation, exponent)
        for layout in _layouts(family.links)
        for exponent in (None, 0.5)
    )
    return next(point for point in points if type(engine_for(point)) is family.engine)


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


def outcome(kernel: str, point: Point, device: Any) -> Arrays:
    """The state after a fixed number of attempts, and the samples of a whole run."""
    unsampled = Protocol(_PROTOCOL.seed, np.array([1e6]), 1e6)
    state = run_once(kernel, [point] * _LANES, unsampled, _BLOCKS, device).state
    log = run_once(kernel, [point] * _LANES, _PROTOCOL, 1000, device).log
    counted = len(_PROTOCOL.times) - _PROTOCOL.window[0]
    return {
        "number infected": state.infected,
        "sum of squares": state.squares,
        "count of events": state.events,
        "random stream": state.stream.position,
        "clock": state.clock,
        "samples": log.infected[:, : len(_PROTOCOL.times)],
        "mean of the samples": log.origin + log.total / counted,
    }


def _difference(found: Arrays, wanted: Arrays) -> str | None:
    """Clocks may differ in their last bits, and so a sample may differ by an event."""
    for name, values in found.items():
        other = wanted.get(name)
        if other is None or other.shape != values.shape:
            return name
        if name == "clock":
            agrees = np.allclose(values, other, rtol=_CLOCK_TOLERANCE, atol=0)
        elif "samples" in name:
            agrees = np.abs(values - other).sum() <= 1
        else:
            agrees = np.array_equal(values, other)
        if not agrees:
            return name
    return None


def _kept(point: Point) -> Path | None:
    folder, name = cache_folder(), hashlib.sha256(point.identity.encode()).hexdigest()[:24]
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
    point = problem(family)
    found, path = outcome(kernel, point, device), _kept(point)
    if recall and _difference(found, _recall(path)) is None:
        return None
    wanted = outcome("jax", point, device)
    _keep(path, wanted)
    return _difference(found, wanted)
