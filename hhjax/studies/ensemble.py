"""`study: ensemble`: independent replicas at each point, beside the self-consistent field."""

import functools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from hhjax.archive.netcdf import Bulk, Piece, Result
from hhjax.archive.summary import series, with_error
from hhjax.config.grid import Grid
from hhjax.config.sections import Config
from hhjax.config.times import sample_times
from hhjax.engines import Point, engine_for
from hhjax.ensemble.driver import run_tasks
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.prediction import predict
from hhjax.ensemble.summaries import summarize
from hhjax.studies import simulation
from hhjax.studies.base import Footprint, Load, Study, Unit
from hhjax.studies.cautions import ensemble_cautions, rounding_cautions
from hhjax.studies.variables import corner, labelled, long_name, on_grid
from hhjax.workspace import Arrays, Workspace

_PATHS = ("infected", "households")


def _extrapolated(dataset: xr.Dataset) -> xr.Dataset:
    """The error is of first order, so a line through the two smallest steps meets `tau = 0`."""
    fine, coarse = (dataset.isel(tau=index) for index in np.argsort(dataset.tau.values)[:2])
    lever = float(fine.tau / (coarse.tau - fine.tau))
    f, f_se = fine.f.variable, fine.f_se.variable
    return dataset.assign(
        f_extrapolated=f + lever * (f - coarse.f.variable),
        f_extrapolated_se=np.hypot((1 + lever) * f_se, lever * coarse.f_se.variable),
    )


class Ensemble(Study):
    keys = frozenset({"model", "ring", "initial", "simulation"})
    columns: ClassVar[tuple[str, ...]] = (
        "f",
        "f_scf",
        "sigma_total",
        "sigma_total_lna",
        "sigma_total_scf",
        "sigma_household",
        "sigma_household_scf",
        "final_survival",
        "lifetime",
    )
    measures_covariance: ClassVar[bool] = False

    def __init__(self, config: Config) -> None:
        simulation.refuse_theory_only(config)
        self.grid = Grid(config, required=("n", "w", "b", "m", "L"))
        given, times = config.simulation, sample_times(config)
        self.replicas, self.points = given.replicas, self.grid.size
        self.protocol = protocol = simulation.build_protocol(
            config, times, self.is_quasi_stationary(config), self.measures_covariance
        )
        self.grid_points = simulation.build_points(config, self.grid, protocol)
        self.tasks = simulation.cut_into_tasks(self.grid_points, self.replicas, protocol)
        self.units = [
            Unit(task.name, task.size * protocol.seconds(task.point))
            for tasks in self.tasks
            for task in tasks
        ]
        self.resolved = config.resolved(
            initial={k: v for k, v in protocol.initial._asdict().items() if v is not None},
            simulation=given.model_dump(exclude_none=True)
            | times.resolved
            | {"burn_in": protocol.burn_in, "quasi_stationary": protocol.quasi_stationary},
        )

    def is_quasi_stationary(self, config: Config) -> bool:
        return config.simulation.quasi_stationary

    def footprint(self) -> Footprint:
        engines = [engine_for(point) for point in self.grid_points]
        lane = max(Shape.of(engine, self.protocol).lane_bytes for engine in set(engines))
        widest = max(engines, key=lambda engine: engine.m)
        row, samples = self.protocol.result_bytes(widest), len(self.protocol.times)
        summaries = self.points * 8 * (samples + widest.m * self.measures_covariance)
        one_point = self.replicas * (400 + 16 * widest.m * self.measures_covariance)
        runs, pairs = self.points * self.replicas, 4 * widest.m * self.measures_covariance
        memory = lane + 3 * row + 4 * summaries + one_point
        return Footprint(memory, runs * (row - pairs) + summaries, reduced=runs * pairs)

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        names = {unit.name for unit in units}
        wanted = [task for tasks in self.tasks for task in tasks if task.name in names]
        with ThreadPoolExecutor(1) as background:
            if len(units) == len(self.units):  # `reduce` comes next, so compile for it meanwhile
                background.submit(predict, self.grid_points[0])
            run_tasks(wanted, self.protocol, workspace)

    def measure(self, replicas: Arrays, point: Point) -> dict[str, Any]:
        return summarize(replicas, point, self.protocol) | predict(point)

    def conclude(self, dataset: xr.Dataset, load: Load) -> tuple[xr.Dataset, list[str]]:
        """What a study makes of the sweep as a whole, and its warnings."""
        return dataset, []

    def _replicas_at(self, point: int, load: Load) -> Arrays:
        parts = [
            {name: rows for name, rows in load(task.name).items() if name not in _PATHS}
            for task in self.tasks[point]
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _bulk(self) -> dict[str, Bulk]:
        def bulk(name: str, dtype: Any, *dims: str, is_padded: bool = False) -> dict[str, Bulk]:
            return {
                name: Bulk((*self.grid.dims, "replica", *dims), dtype, long_name(name), is_padded)
            }

        recording = self.protocol.recording
        found: dict[str, Bulk] = {}
        if recording.infected:
            largest = max(self.grid_points, key=lambda point: point.n * point.m)
            found |= bulk("infected", engine_for(largest).total_type, "time")
        if recording.households:
            varies = np.unique(self.grid.values["m"]).size > 1
            found |= bulk("households", np.int16, "time", "household", is_padded=varies)
        if not self.protocol.quasi_stationary:
            found |= bulk("extinction_time", np.float64)
        if self.grid_points[0].method == "exact":
            found |= bulk("events", np.int64)
        return found

    def _pieces(self, names: Sequence[str], load: Load) -> Iterator[Piece]:
        for point, tasks in enumerate(self.tasks):
            for task in tasks:
                arrays, where = (
                    load(task.name),
                    (*self.grid.index(point), slice(task.first, task.stop)),
                )
                for name in names:
                    yield Piece(name, corner(where, arrays[name][0]), arrays[name])

    def reduce(self, load: Load) -> Result:
        measured = [
            self.measure(self._replicas_at(i, load), p) for i, p in enumerate(self.grid_points)
        ]
        dataset = on_grid(self.grid, measured, {"survival": ("time",), "covariance": ("distance",)})
        dataset = dataset.assign_coords(time=self.protocol.times, replica=np.arange(self.replicas))
        if self.protocol.recording.households:
            dataset = dataset.assign_coords(household=np.arange(self.grid.values["m"].max()))
        if dataset.sizes.get("tau", 0) > 1:
            dataset = _extrapolated(dataset)
        dataset, conclusions = self.conclude(dataset, load)
        warnings = self.grid.notes + rounding_cautions(self.grid_points)
        warnings += ensemble_cautions(dataset, self.replicas) + conclusions
        dataset = labelled(dataset, warnings).assign_attrs(burn_in=self.protocol.burn_in)
        bulk = self._bulk()
        return Result(dataset, bulk, functools.partial(self._pieces, list(bulk), load))

    @classmethod
    def findings(cls, dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
        if "f_extrapolated" in dataset:
            for label, line in series(dataset, "tau"):
                value = with_error(float(line.f_extrapolated), float(line.f_extrapolated_se))
                yield label, f"f_extrapolated = {value} at tau = 0"
