"""`study: finite_size`: the level, its fluctuations and the lifetime against `m`."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from hhjax import master
from hhjax.archive.summary import series, with_error
from hhjax.config.sections import Config
from hhjax.studies.base import Load, Unit
from hhjax.studies.cautions import at_points
from hhjax.studies.ensemble import Ensemble
from hhjax.studies.line_fit import Line, fit_leading
from hhjax.studies.simulation import require_sweep
from hhjax.studies.variables import on_grid, reduce_along
from hhjax.workspace import Workspace

_EXACT = ("f", "sigma_total", "lifetime")
_MASTER_SECONDS = 2.0


def _fit(
    line: xr.Dataset, x: xr.DataArray, y: xr.DataArray, se: xr.DataArray
) -> tuple[Line, float]:
    """A line over the largest sizes that have a value, and the smallest `m` that it takes."""
    usable = np.flatnonzero(np.isfinite(y.values) & (se.values > 0))[::-1]
    found = fit_leading(x.values[usable], y.values[usable], se.values[usable])
    return found, float(line.m[usable[found.points - 1]]) if found.points else math.nan


def _fits(line: xr.Dataset) -> dict[str, float]:
    level, level_from = _fit(line, 1 / line.m, line.f, line.f_se)
    found = {
        "f_limit": level.intercept,
        "f_limit_se": level.intercept_se,
        "f_shift": level.slope,
        "f_shift_se": level.slope_se,
        "f_fit_from": level_from,
        "is_doubtful": not level.fits,
    }
    if "lifetime" not in line:
        return found | dict.fromkeys(
            ("lifetime_exponent", "lifetime_exponent_se", "lifetime_fit_from"), math.nan
        )
    growth, start = _fit(
        line, line.m, xr.ufuncs.log(line.lifetime), line.lifetime_se / line.lifetime
    )
    return found | {
        "lifetime_exponent": growth.slope,
        "lifetime_exponent_se": growth.slope_se,
        "lifetime_fit_from": start,
    }


class FiniteSize(Ensemble):
    keys = Ensemble.keys - {"interventions", "network"}
    columns = (
        "f",
        "f_exact",
        "sigma_total",
        "sigma_total_lna",
        "sigma_total_scf",
        "lifetime",
        "lifetime_exact",
        "final_survival",
    )

    def __init__(self, config: Config) -> None:
        require_sweep(config, "m")
        super().__init__(config)
        self._solvable = {
            f"p{index}-master": point
            for index, point in enumerate(self.grid_points)
            if point.is_plain and master.is_solvable(point.n, point.m, point.L)
        }
        self.units = [*self.units, *(Unit(name, _MASTER_SECONDS) for name in self._solvable)]

    def is_quasi_stationary(self, config: Config) -> bool:
        """By default, since small populations die before they can be measured."""
        if "quasi_stationary" in config.simulation.model_fields_set:
            return config.simulation.quasi_stationary
        return config.simulation.method != "sequential"

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        super().compute(units, workspace)
        for unit in units:
            if point := self._solvable.get(unit.name):
                workspace.raise_if_stopped()
                rates = point.w, point.b, point.gamma, point.importation
                solution = master.solve(point.n, point.m, point.L, *rates)
                workspace.save(
                    unit.name, {name: np.array(getattr(solution, name)) for name in _EXACT}
                )
                workspace.credit(unit.seconds)

    def conclude(self, dataset: xr.Dataset, load: Load) -> tuple[xr.Dataset, list[str]]:
        names = (f"p{index}-master" for index in range(self.points))
        solved = (load(name) if name in self._solvable else {} for name in names)
        exact = [{f"{name}_exact": part.get(name, math.nan) for name in _EXACT} for part in solved]
        fits = reduce_along(dataset, "m", _fits)
        note = "No three sizes confirm the form f_limit + f_shift / m. Add larger values of m."
        cautions = at_points(fits.is_doubtful > 0, note)
        found = on_grid(self.grid, exact, {}).data_vars.variables
        return dataset.assign(
            {**found, **fits.drop_vars("is_doubtful").data_vars.variables}
        ), cautions

    @classmethod
    def findings(cls, dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
        for label, line in series(dataset, "m"):

            def value(name: str, line: xr.Dataset = line) -> str:
                return f"{name} = {with_error(float(line[name]), float(line[f'{name}_se']))}"

            largest = line.isel(m=-1)
            if np.isfinite(line.f_limit):
                fit = (
                    f"{value('f_limit')} and {value('f_shift')}, from m = {line.f_fit_from:.0f} up"
                )
                yield label, f"{fit}; f_scf = {largest.f_scf:.6g}"
            if np.isfinite(line.lifetime_exponent):
                yield (
                    label,
                    f"{value('lifetime_exponent')}, from m = {line.lifetime_fit_from:.0f} up",
                )
            if largest.sigma_total_scf > 0:
                ratios = [largest.sigma_total / largest[f"sigma_total_{k}"] for k in ("scf", "lna")]
                times = "{:.3f} times sigma sqrt(m) and {:.3f} times the LNA".format(*ratios)
                yield label, f"at m = {largest.m:d}, sigma_total is {times}"
        yield from super().findings(dataset)
