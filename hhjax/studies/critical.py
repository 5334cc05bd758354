"""`study: critical`: the true threshold at each `L`, and on request the exponents there.

A config that gives a network or an `m` has a finite population, and goes to `peak`.
"""

import math
from collections.abc import Iterator, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from hhjax import limits, scf
from hhjax.archive.netcdf import Result
from hhjax.archive.summary import series
from hhjax.config.grid import Grid
from hhjax.config.sections import Config
from hhjax.ensemble.choice import kernel_name
from hhjax.ensemble.critical import search
from hhjax.ensemble.critical.exponents import measure_exponents
from hhjax.ensemble.critical.rounds import SPREAD, CriticalScales, Rounds, with_b
from hhjax.ensemble.resampling import GROUPS, jackknife_error
from hhjax.errors import SettingError
from hhjax.model.field import Field
from hhjax.model.layouts import description
from hhjax.model.point import Point
from hhjax.names import LAYOUTS
from hhjax.studies import peak, simulation
from hhjax.studies.base import ENSEMBLE_ONLY, NO_STEADY_STATE, Footprint, Load, Study, Unit
from hhjax.studies.cautions import exponent_cautions
from hhjax.studies.crossing import crossing_text, first_crossing
from hhjax.studies.models import Models
from hhjax.studies.population import layout_attributes
from hhjax.studies.variables import labelled, on_grid, reduce_along
from hhjax.workspace import Workspace

_INNER: dict[str, tuple[str, ...]] = {
    "decay_b": ("side",),
    "decay_time": ("step",),
    "decay_f": ("side", "step"),
    **dict.fromkeys(("scaling_m", "scaling_f", "scaling_time"), ("size",)),
}


def _likely_last_stage(point: Point, precision: float) -> tuple[int, float]:
    """Its `m` and its cost in seconds, from how the error fell in searches that were run."""
    scales = CriticalScales(point)
    gain = 2.2**scales.dimensions
    stages = max(math.ceil(math.log(0.006 / (scales.crossover**0.5 * precision), gain)), 1)
    duration = search.FIRST_DURATION * scales.time * search.LONGER**stages
    m = search.population_size(scales, duration) if math.isfinite(duration) else limits.RING_PEOPLE
    level = 1.2 / scales.crossover**0.5 / 3 ** (stages * (scales.dimensions - 1) / 2)
    attempts = level * m * point.n * duration * with_b(point, 0.0).activity
    return m, 5e-9 * attempts * SPREAD.size * GROUPS


def _first_persistent(line: xr.Dataset) -> dict[str, float]:
    return first_crossing("L_c_infinite", line, line.b - line.b_c, line.b_c_se)


def _refuse_what_has_no_threshold(config: Config, field: Field) -> None:
    if field.season is not None:
        raise SettingError("model.from", "the fit has a season, which leaves no steady state.")
    unlike = {
        "people": field.people is not None,
        "spread": field.spread > 0,
        "sizes": sum(share > 0 for share in field.shares) > 1,
    }
    for name in filter(unlike.__getitem__, unlike):
        raise SettingError(
            f"model.{name}",
            "unlike households at random places make f fall more slowly than any power of time, "
            f"and the search looks for a power. Give {config.layout}.m, for the peak of a finite "
            "population.",
        )
    if config.model.members and config.critical.exponents:
        problem = "needs households of one type. Give n, or set it to false."
        raise SettingError("critical.exponents", problem)


class Critical(Study):
    keys = frozenset({"model", *LAYOUTS, "simulation.seed", "critical"})
    refused_keys = MappingProxyType(
        {
            **ENSEMBLE_ONLY,
            **NO_STEADY_STATE,
            "model.importation": "leaves no threshold, as nobody dies out. Remove it.",
            "model.link_rate": "has no effect, as the search chooses the rate. Remove it.",
        }
    )
    reading_keys = frozenset({"network"})
    columns = ("b_c", "b_c_scf", "delta", "beta_over_nu", "z")

    def __new__(cls, config: Config, **given: Any) -> Any:
        return peak.PeakSearch(config, **given) if peak.is_finite(config) else super().__new__(cls)

    def __init__(self, config: Config, **given: Any) -> None:
        """`given` go to `Models`."""
        self.grid = Grid(config, required=("w", "L"))
        models = Models(config, self.grid, **given)
        self.inputs = models.inputs
        self.digest = models.digest
        self.settings = config.critical
        self.seed = simulation.required_seed(config)
        self.points = self.grid.size
        self.resolved = config.resolved(critical=config.critical.model_dump())
        self._names: list[str] = []  # of each point's unit, which points that differ in b share
        self._fields: dict[Point, Field] = {}
        searches: dict[Point, str] = {}
        # A b by type is the unit of the search, so that b_c is a factor on it, as in the SCF.
        unit = {"b": 1.0} if "b" in self.grid.values or config.model.b is None else {}
        for index, row in enumerate(self.grid.rows()):
            with self.grid.checking(index):
                field = models.field(row | unit)
                _refuse_what_has_no_threshold(config, field)
                point = field.point(description(config.layout).layout(9, row["L"]))
                self._check(field, point)
            self._fields[point] = field
            self._names.append(searches.setdefault(point, f"p{index}"))
        if "b" in self.grid.values and "L" not in self.grid.dims:
            problem = (
                "only serves to find L_c_infinite among several L. Give L a list, or remove b."
            )
            raise SettingError("model.b", problem)
        self._searches = {name: point for point, name in searches.items()}
        self._sizes = {
            name: _likely_last_stage(p, self.settings.precision) for p, name in searches.items()
        }
        self.units = [Unit(name, seconds) for name, (_, seconds) in self._sizes.items()]

    @classmethod
    def refuse_idle_keys(cls, config: Config) -> None:
        super().refuse_idle_keys(config)
        if peak.is_finite(config):
            peak.refuse_idle_keys(config)

    def _check(self, field: Field, point: Point) -> None:
        if point.layout.is_mixing:
            problem = (
                "under random mixing the threshold is the SCF's. Use `study: scf`, a number, or an "
                "m for the peak of a finite population."
            )
            raise SettingError("ring.L", problem)
        point.layout.require("critical", distances=True, resizing=True)
        if field.members and not np.isfinite(scf.threshold(field.model())):
            problem = "lets no chain of infection go on, at any scale. Give more types a rate."
            raise SettingError("model.b", problem)
        m, seconds = _likely_last_stage(point, self.settings.precision)
        if m * point.n > limits.RING_PEOPLE / 10 or not seconds < limits.SEARCH_SECONDS:
            raise SettingError(
                "critical.precision",
                f"at n = {point.n}, w = {np.max(point.w):g}, L = {point.L} the search would need "
                "too many people, or years of a core. Raise the precision's value, or lower n, w "
                "or L.",
            )

    def kernel(self, device: Any) -> str:
        return kernel_name(self._searches.values(), device)

    def footprint(self) -> Footprint:
        people = max(m * self._searches[name].n for name, (m, _) in self._sizes.items())
        return Footprint(100 * people, 4000 * self.points)

    def _search(self, rounds: Rounds) -> dict[str, Any]:
        mean_field = float(scf.threshold(self._fields[rounds.point].model()))
        stage = search.find_threshold(rounds, mean_field, self.settings.precision)
        b_c = math.exp(stage.log_b[0])
        return {
            "b_c": b_c,
            "b_c_se": b_c * stage.se,
            "b_c_systematic": b_c * stage.systematic,
            "b_c_scf": mean_field,
            "search_m": stage.m,
            "decay_b": b_c * np.exp(stage.width * np.arange(-1, 2)),
            "decay_time": stage.times,
            "decay_f": stage.curves[:, 0],
            "decay_f_se": jackknife_error(stage.curves.swapaxes(0, 1)[1:]),
        } | (measure_exponents(rounds, stage) if self.settings.exponents else {})

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        for unit in units:
            rounds = Rounds(unit.name, self._searches[unit.name], self.seed, workspace)
            rounds.finish(self._search(rounds), unit.seconds)

    def reduce(self, load: Load) -> Result:
        dataset = on_grid(self.grid, [load(name) for name in self._names], _INNER)
        dataset = dataset.assign_coords(side=["below", "at", "above"])
        dataset = dataset.assign_attrs(layout_attributes(next(iter(self._fields)).layout))
        if "b" in self.grid.values:
            dataset = dataset.assign(
                reduce_along(dataset, "L", _first_persistent).data_vars.variables
            )
        return Result(labelled(dataset, self.grid.notes + exponent_cautions(dataset)))

    @classmethod
    def report(cls, dataset: xr.Dataset) -> str:
        return peak.report(dataset) if "b_peak" in dataset else super().report(dataset)

    @classmethod
    def findings(cls, dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
        if "L_c_infinite" in dataset:
            for label, line in series(dataset, "L"):
                yield label, crossing_text("L_c_infinite", line)
