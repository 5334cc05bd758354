"""The archive's variables with a row for each replica, which are written task by task."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hhjax.archive.netcdf import Bulk, Piece
from hhjax.config.grid import Grid
from hhjax.engines import engine_for
from hhjax.ensemble.outcomes import COUNTED
from hhjax.ensemble.task import Protocol, Task
from hhjax.model.point import Point
from hhjax.studies.base import Load
from hhjax.studies.variables import corner, long_name
from hhjax.workspace import Arrays


def bulk_variables(
    grid: Grid, points: Sequence[Point], protocol: Protocol, *, has_sizes: bool, example: Arrays
) -> dict[str, Bulk]:
    """`example` has the arrays of any task."""

    def bulk(name: str, dtype: Any, *dims: str, is_padded: bool = False) -> dict[str, Bulk]:
        return {name: Bulk((*grid.dims, "replica", *dims), dtype, long_name(name), is_padded)}

    recording = protocol.recording
    is_exact = points[0].method == "exact"
    found: dict[str, Bulk] = {}
    if recording.infected:
        largest = max(points, key=lambda point: point.households.people)
        found |= bulk("infected", engine_for(largest).total_type, "time")
    if recording.households:
        varies = np.unique(grid.values["m"]).size > 1
        found |= bulk("households", np.int16, "time", "household", is_padded=varies)
        if has_sizes:
            found |= bulk("household_sizes", np.int16, "household", is_padded=varies)
    if not protocol.quasi_stationary and not all(point.importation for point in points):
        found |= bulk("extinction_time", np.float64)
    if is_exact:
        found |= bulk("events", np.int64)
    for name in (name for name in COUNTED if name in example and points[0].has_outcomes):
        found |= bulk(name, np.int64 if is_exact and name != "burden" else np.float64)
    return found


def _fixed_sizes(task: Task) -> np.ndarray:
    """Where no replica has an arrangement of its own."""
    sizes = task.point.n if task.point.layout.sizes is None else task.point.layout.sizes
    return np.broadcast_to(sizes, (task.size, task.point.m))


def pieces(
    grid: Grid, tasks: Sequence[Sequence[Task]], names: Sequence[str], load: Load
) -> Iterator[Piece]:
    for point, of_point in enumerate(tasks):
        for task in of_point:
            arrays = load(task.name)
            where = (*grid.index(point), slice(task.first, task.stop))
            if "household_sizes" in names:
                arrays = {"household_sizes": _fixed_sizes(task), **arrays}
            for name in names:
                yield Piece(name, corner(where, arrays[name][0]), arrays[name])
