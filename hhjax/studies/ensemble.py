"""`study: ensemble`: independent replicas at each point, beside the self-consistent field."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from hhjax.archive.draws import over_draws
from hhjax.archive.netcdf import Result
from hhjax.archive.summary import series, with_error
from hhjax.config.sections import Config
from hhjax.config.times import sample_times
from hhjax.engines import engine_for
from hhjax.ensemble import outcomes, prediction
from hhjax.ensemble.choice import kernel_name
from hhjax.ensemble.convergence import Convergence, convergence
from hhjax.ensemble.driver import run_tasks
from hhjax.ensemble.lanes import Shape
from hhjax.ensemble.summaries import by_group, summarize
from hhjax.ensemble.task import Task
from hhjax.errors import SettingError
from hhjax.model.point import Point
from hhjax.names import LAYOUTS
from hhjax.studies import comparisons, periods, simulation, spreading
from hhjax.studies.base import Footprint, Load, Study, Unit
from hhjax.studies.cautions import at_points, ensemble_cautions, rounding_cautions, step_cautions
from hhjax.studies.ensemble_report import coverage_text, group_text, plan_text, remarks
from hhjax.studies.extrapolation import extrapolate_step
from hhjax.studies.plan_cautions import driven_cautions, theory_cautions
from hhjax.studies.population import Population, layout_attributes
from hhjax.studies.replica_arrays import bulk_variables, pieces
from hhjax.studies.sampling_cautions import sampling_cautions
from hhjax.studies.step_size import StepError, resolved_order
from hhjax.studies.variables import labelled, on_grid
from hhjax.workspace import Arrays, Workspace

_PATHS = ("infected", "households", "household_sizes", "distance_squares")
_INNER: dict[str, tuple[str, ...]] = {
    "covariance": ("distance",),
    **dict.fromkeys(("survival", "f_mean", "f_trajectory", "distance_squared"), ("time",)),
    **dict.fromkeys(("f_member", "f_member_scf"), ("member",)),
    **dict.fromkeys(("f_size", "f_size_scf", "size_count"), ("size",)),
    **dict.fromkeys(outcomes.MARKS, ("change",)),
}


class Ensemble(Study):
    keys = frozenset({"model", *LAYOUTS, "initial", "interventions", "simulation"})
    refused_keys: ClassVar[Mapping[str, str]] = MappingProxyType({})
    reading_keys = frozenset({"network"})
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
        "chi",
        "moment_ratio",
        "infections_mean",
    )
    measures_covariance: ClassVar[bool] = False

    def __init__(self, config: Config, **given: Any) -> None:
        """`given` go to `Population`."""
        keys, times = config.simulation, sample_times(config)
        self.has_plans, self.has_outcomes = (
            config.has_interventions,
            simulation.has_outcomes(config),
        )
        restarts = keys.quasi_stationary if self.has_outcomes else self.is_quasi_stationary(config)
        # `recorded` is what the archive keeps, and `protocol` what the summaries need besides.
        self.recorded = self.protocol = protocol = simulation.build_protocol(
            config, times, restarts, self.measures_covariance
        )
        if self.has_outcomes:
            recording = protocol.recording._replace(infected=True)
            self.protocol = protocol = dataclasses.replace(protocol, recording=recording)
        self.population = population = Population(config, **given)
        self.protocol = protocol = spreading.with_start(protocol, config, population)
        burn_in = protocol.burn_in
        self.season = population.fields[0].season
        if self.season is not None:
            self.periods = periods.whole_periods(protocol, self.season.period)
            self.protocol = protocol = periods.over_whole_periods(protocol, self.season.period)
        self.spreads_from = config.initial.households[0] if spreading.is_recorded(config) else None
        for point in population.points:
            point.layout.require(config.study, distances=self.measures_covariance)
        self.grid, self.inputs, self.digest = population.grid, population.inputs, population.digest
        self.replicas, self.points = keys.replicas, self.grid.size
        self.starts_steady = config.initial.steady
        if self.starts_steady and (cause := prediction.why_no_level(population.fields[0])):
            problem = f"the SCF has no periodic state to start from. {cause} Or give a fraction."
            raise SettingError("initial.steady", problem)
        self.grid_points = simulation.build_points(config, population, protocol)
        self.tasks = simulation.cut_into_tasks(self.grid_points, self.replicas, protocol)
        # For each point, the first one that has the same tasks.
        firsts: dict[int, int] = {}
        self._firsts = [firsts.setdefault(id(tasks), i) for i, tasks in enumerate(self.tasks)]
        self._courses: dict[int, np.ndarray] = {}
        self._distinct = list(firsts.values())
        seconds = {index: protocol.seconds(self.grid_points[index]) for index in self._distinct}
        self.units = [
            Unit(task.name, task.size * seconds[index])
            for index in self._distinct
            for task in self.tasks[index]
        ]
        self.resolved = config.resolved(
            initial=simulation.resolved_start(config, protocol),
            simulation=keys.model_dump(exclude_none=True)
            | resolved_order(config)
            | times.resolved
            | {"burn_in": burn_in, "quasi_stationary": protocol.quasi_stationary},
        )

    def is_quasi_stationary(self, config: Config) -> bool:
        return config.simulation.quasi_stationary

    def kernel(self, device: Any) -> str:
        return kernel_name(self.grid_points, device, self.protocol)

    def footprint(self) -> Footprint:
        engines = {engine_for(point) for point in self.grid_points}
        shapes = [Shape.of(engine, self.protocol) for engine in engines]
        lanes = max(shape.lane_bytes * shape.pool for shape in shapes)
        pool = max(shape.pool for shape in shapes)
        widest = max(self.grid_points, key=lambda point: point.m)
        row, kept = (p.result_bytes(engine_for(widest)) for p in (self.protocol, self.recorded))
        samples = len(self.protocol.times) * (
            2 + 3 * self.has_outcomes + 4 * bool(self.spreads_from)
        )
        summaries = self.points * 8 * (samples + widest.m * self.measures_covariance)
        one_point = self.replicas * (400 + 16 * widest.m * self.measures_covariance)
        runs, pairs = self.points * self.replicas, 4 * widest.m * self.measures_covariance
        tables = sum(values.nbytes for values in self.inputs.values())
        compared = runs * (1 + 16 * (self.grid.config.simulation.baseline is not None))
        memory = lanes + 3 * pool * row + 4 * summaries + one_point + 2 * tables + compared
        archive = runs * (kept - pairs) + summaries + tables
        return Footprint(memory, archive, reduced=runs * (pairs + row - kept))

    def _ready(self, task: Task, index: int) -> Task:
        if not self.starts_steady:
            return task
        field, point = self.population.fields[index], self.population.points[index]
        return task._replace(chances=prediction.steady_chances(field, point))

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        names = {unit.name for unit in units}
        wanted = [
            self._ready(task, index)
            for index in self._distinct
            for task in self.tasks[index]
            if task.name in names
        ]
        with ThreadPoolExecutor(1) as background:
            if len(units) == len(self.units):  # `reduce` comes next, so compile for it meanwhile
                background.submit(prediction.predict, self.population.fields[0], 1)
            run_tasks(wanted, self.protocol, workspace)

    def measure(self, replicas: Arrays, point: Point) -> dict[str, Any]:
        return summarize(replicas, point, self.protocol)

    def conclude(self, dataset: xr.Dataset, load: Load) -> tuple[xr.Dataset, list[str]]:
        """What a study makes of the sweep as a whole, and its warnings."""
        return dataset, []

    def _at_point(self, index: int, load: Load) -> dict[str, Any]:
        parts = [
            {name: rows for name, rows in load(task.name).items() if name not in _PATHS}
            for task in self.tasks[index]
        ]
        replicas = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        point, field = self.grid_points[index], self.population.fields[index]
        found = self.measure(replicas, point) | prediction.predict(field, point.m)
        if self.protocol.quasi_stationary:
            found["convergence"] = convergence(replicas, point, self.protocol, found)
        if self.population.groups:
            found |= self._groups(replicas, index)
        if self.spreads_from is not None:
            found |= spreading.measure(self.tasks[index], load)
        if self.has_outcomes:
            found |= self._outcomes(replicas, index, load)
        return found | {"compared": comparisons.compared(replicas, self.grid)}

    def _groups(self, replicas: Arrays, index: int) -> dict[str, Any]:
        point, field = self.grid_points[index], self.population.fields[index]
        with np.errstate(invalid="ignore"):  # of a type that rounding has left out
            levels = np.array(by_group(replicas, point, self.protocol))
        name = "f_member"
        found: dict[str, Any] = {"people": point.households.people}
        if not self.population.models.types:  # rounding may have left a size out
            is_present = np.isin(field.sizes, point.households.sizes)
            counts, padded = np.zeros(len(field.sizes)), np.full((2, len(field.sizes)), np.nan)
            counts[is_present], padded[:, is_present] = point.households.numbers, levels
            name, levels, found["size_count"] = "f_size", padded, counts
        theory = prediction.group_levels(field)
        return {name: levels[0], f"{name}_se": levels[1], f"{name}_scf": theory, **found}

    def _course(self, index: int) -> np.ndarray:
        """The SCF's level at each sample and at `t_max`."""
        point = self.grid_points[index]
        initial = self.protocol.initial
        fraction = initial.fraction
        if initial.count is not None:
            fraction = initial.count / point.households.people
        if initial.households:
            fraction = spreading.starting_share(point, initial.households)
        times = (*self.protocol.times.tolist(), self.protocol.t_max)
        fields = self.population.fields
        if "draw" not in self.grid.dims:
            return prediction.trajectory(fields[index], times, fraction, point.programme)
        draws = self.grid.shape[-1]  # they are the last dimension, and are solved together
        first = index - index % draws
        if first not in self._courses:
            together = fields[first : first + draws]
            found = prediction.trajectories(together, times, fraction, point.programme)
            self._courses = {first: found}
        return self._courses[first][index - first]

    def _outcomes(self, replicas: Arrays, index: int, load: Load) -> dict[str, Any]:
        point = self.grid_points[index]
        people = point.households.people
        theory = self._course(index)
        paths = (load(task.name)["infected"] for task in self.tasks[index])
        return (
            outcomes.mean_path(paths, people)
            | outcomes.totals(replicas, people)
            | {"f_trajectory": theory[:-1], "f_final_scf": theory[-1]}
            | (
                outcomes.elimination(replicas) | outcomes.marks(point.programme)
                if self.has_plans
                else {}
            )
        )

    @functools.cached_property
    def _step_error(self) -> StepError | None:
        return StepError.of(self.grid, self.grid_points) if "tau" in self.grid.values else None

    def _cautions(self, dataset: xr.Dataset, converged: Sequence[Convergence]) -> list[str]:
        found = self.grid.notes + rounding_cautions(self.grid_points)
        found += step_cautions(dataset, self.replicas, self._step_error)
        found += theory_cautions(dataset, self.grid, self.population.fields, self.grid_points)
        if self.starts_steady:
            note = "The SCF's steady state has nobody infected. Raise b, or give initial.fraction."
            found += at_points(dataset.f_scf == 0, note)
        if self.spreads_from is not None:
            found += spreading.cautions(dataset)
            if not self.has_outcomes:
                return found
        if converged:
            return found + sampling_cautions(dataset, self.grid, converged)
        if not self.has_outcomes:
            return found + ensemble_cautions(dataset, self.replicas)
        if self.season is not None and not self.has_plans:
            period = self.season.period
            found += periods.season_cautions(dataset, self.protocol, period, self.periods)
        burn_in = self.protocol.burn_in
        return found + driven_cautions(dataset, self.grid_points, burn_in, self.replicas)

    def reduce(self, load: Load) -> Result:
        population = self.population
        distinct = {index: self._at_point(index, load) for index in self._distinct}
        measured = [dict(distinct[first]) for first in self._firsts]
        compared = [found.pop("compared") for found in measured]
        converged = [found.pop("convergence") for found in measured if "convergence" in found]
        dataset = on_grid(self.grid, measured, _INNER).assign_attrs(
            layout_attributes(self.grid_points[0].layout)
        )
        dataset = dataset.assign_coords(time=self.protocol.times, replica=np.arange(self.replicas))
        if self.spreads_from is not None:
            dataset = dataset.assign_attrs(spreading_from=self.spreads_from)
        if population.groups:
            dataset = dataset.assign_coords(dict([population.groups]))
        if self.protocol.recording.households:
            dataset = dataset.assign_coords(household=population.household_names)
        if all(point.importation for point in self.grid_points):
            blank = ["survival", "survival_se", "final_survival", "final_survival_se"]
            dataset = dataset.drop_vars(blank, errors="ignore")
        if self.season is not None and self.periods < 2:  # its halves are unlike parts of a season
            dataset = dataset.assign({k: dataset[k] * np.nan for k in ("f_drift", "f_drift_se")})
        if self.has_plans and not (dataset.change_detect > 0).any():
            dataset = dataset.drop_vars("change_detect")
        dataset = comparisons.with_comparisons(dataset, self.grid, compared)
        dataset, withheld = extrapolate_step(dataset, self._step_error)
        dataset, conclusions = self.conclude(dataset, load)
        notes = self._cautions(dataset, converged) + withheld + conclusions
        dataset = labelled(dataset, notes, self.long_names)
        if (fitted := population.config.fitted) is not None:
            dataset = fitted.annotate(dataset)
        bulk = bulk_variables(
            self.grid,
            self.grid_points,
            self.recorded,
            has_sizes="size" in dataset.dims,
            example=load(self.tasks[0][0].name),
        )
        rows = functools.partial(pieces, self.grid, self.tasks, list(bulk), load)
        return Result(dataset.assign_attrs(burn_in=self.protocol.burn_in), bulk, rows)

    @classmethod
    def report(cls, dataset: xr.Dataset) -> str:
        outbreak = spreading.report(dataset) if "spreading_from" in dataset.attrs else ""
        if outbreak and "infections_mean" not in dataset:
            return outbreak
        tables = [plan_text(dataset) if "elimination" in dataset else super().report(dataset)]
        tables.append(outbreak)
        notes = group_text(dataset), coverage_text(dataset), remarks(dataset)
        return "\n\n".join(filter(None, [*tables, *notes]))

    @classmethod
    def findings(cls, dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
        if "f_extrapolated" in dataset:
            for label, line in series(over_draws(dataset), "tau"):
                value = with_error(float(line.f_extrapolated), float(line.f_extrapolated_se))
                yield label, f"f_extrapolated = {value} at tau = 0"
