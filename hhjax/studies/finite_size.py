"""`study: finite_size`: the level, its fluctuations and the lifetime against `m`."""

import math
from collections.abc import Iterator, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from hhjax import master
from hhjax.archive.summary import series, with_error
from hhjax.config.sections import Config
from hhjax.ensemble.prediction import predict
from hhjax.model.field import Field
from hhjax.model.point import Point
from hhjax.scf.extinction import action_or_nan
from hhjax.scf.size_mix import SizeMix
from hhjax.studies.base import ENSEMBLE_ONLY, NO_STEADY_STATE, Load, Unit
from hhjax.studies.cautions import at_points
from hhjax.studies.ensemble import Ensemble
from hhjax.studies.extrapolation import MOST_SPREAD, level_limit, lifetime_slope
from hhjax.studies.line_fit import Line
from hhjax.studies.simulation import require_sweep
from hhjax.studies.variables import on_grid, reduce_along
from hhjax.workspace import Workspace

_EXACT = ("f", "sigma_total", "lifetime")
_MASTER_SECONDS = 2.0
_NO_EXTINCTION = (
    "leaves no lifetime and no quasi-stationary level, as no extinction lasts. Remove it, or sweep "
    "m in `study: ensemble`."
)
_ACTION = (
    "the slope of log lifetime at large m. The prefactor m^(-1/2) bends lifetime_exponent below it"
)


def _descending(line: xr.Dataset, name: str, *others: str) -> list[np.ndarray]:
    """`m`, an estimate, its error and other variables, from the largest size that has one down."""
    usable = np.flatnonzero(np.isfinite(line[name].values) & (line[f"{name}_se"].values > 0))[::-1]
    return [line[each].values[usable].astype(float) for each in ("m", name, f"{name}_se", *others)]


def _smallest(m: np.ndarray, fit: Line) -> float:
    return m[fit.points - 1] if fit.points else math.nan


def _level_fit(line: xr.Dataset, is_mixing: bool) -> dict[str, float]:
    m, f, se, spread, rounding = _descending(line, "f", "spread", "rounding")
    fit = level_limit(m, f - rounding, se, spread, is_mixing)
    largest = line.isel(m=-1)
    # Where extinction is near, the measured spread is cut off, and the LNA's is the better guide.
    spread = np.fmax(largest.spread.values, largest.spread_lna.values)
    enough = np.fmax(1.2 * spread / MOST_SPREAD, 2) * float(largest.m)
    return {
        "f_limit": fit.intercept,
        "f_limit_se": fit.intercept_se,
        "f_shift": fit.slope,
        "f_shift_se": fit.slope_se,
        "f_fit_from": _smallest(m, fit),
        "next_m": math.nan if fit.points else float(f"{enough:.2g}"),
    }


def _lifetime_fit(line: xr.Dataset, is_mixing: bool) -> dict[str, float]:
    """A fitted line's slope, whose error covers its limit. `study: lifetime` has a plain slope."""
    m = np.zeros(0)
    fit = Line()
    if "lifetime" in line:
        m, lifetime, se = _descending(line, "lifetime")
        fit = lifetime_slope(m, lifetime, se, is_mixing)
    return {
        "lifetime_exponent": fit.slope,
        "lifetime_exponent_se": fit.slope_se,
        "lifetime_fit_from": _smallest(m, fit),
        "longest_m": m[0] if len(m) > 1 and not fit.points else math.nan,
    }


def _fits(line: xr.Dataset) -> dict[str, float]:
    is_mixing = bool(line.is_mixing.all())
    largest = line.isel(m=-1)
    theory = {"action": float(largest.action), "is_endemic": bool(largest.f_scf > 0)}
    fits = _level_fit(line, is_mixing) | _lifetime_fit(line, is_mixing)
    return fits | theory | {"is_mixing": is_mixing}


def _withheld(fits: xr.Dataset) -> list[str]:
    """Why a fit gave no number, and which sizes would give one."""
    is_endemic = fits.is_endemic > 0
    next_m = fits.next_m.where(is_endemic)
    longest_m = fits.longest_m.where(is_endemic)
    first, longest = (int(sizes.fillna(0).max()) for sizes in (next_m, longest_m))
    doubt = "" if fits.is_mixing.all() else " If f keeps falling, it is 0 at this range."
    return [
        *at_points(
            ~is_endemic,
            "The infection is below its threshold, so f falls to 0 as m grows, and the lifetime is "
            "not exponential. Both f_limit and lifetime_exponent are withheld.",
        ),
        *at_points(
            next_m.notnull(),
            "The form f_limit + f_shift / m does not hold over three sizes that are far from "
            f"extinction, so f_limit is withheld. Add m of about {first}, {2 * first} and "
            f"{4 * first}.{doubt}",
        ),
        *at_points(
            longest_m.notnull(),
            "The lifetime does not yet grow exponentially, so lifetime_exponent is withheld. Add "
            f"m of about {round(1.5 * longest)} and {2 * longest}, and raise t_max or replicas "
            "until their lifetimes are measured.",
        ),
    ]


def _rounding(field: Field, point: Point) -> float:
    """What whole numbers of households add to the SCF's level. It jumps about with `m`."""
    if len(field.sizes) == 1 and field.people is None:
        return 0.0
    rounded = field._replace(sizes=point.households.sizes, shares=point.households.numbers)
    if field.people is not None or field.spread:
        rounded = rounded._replace(people=point.people)
        return predict(rounded, 1)["f_scf"] - predict(field, 1)["f_scf"]
    return SizeMix.of(rounded.model()).level() - SizeMix.of(field.model()).level()


class FiniteSize(Ensemble):
    keys = Ensemble.keys - {"interventions", "network"}
    refused_keys = MappingProxyType(
        {**ENSEMBLE_ONLY, **NO_STEADY_STATE, "model.importation": _NO_EXTINCTION}
    )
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

    def __init__(self, config: Config, **given: Any) -> None:
        require_sweep(config, "m")
        super().__init__(config, **given)
        self.population.refuse_fitted_season()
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
                solution = master.solve(point.n, point.m, point.L, point.w, point.b, point.gamma)
                workspace.save(
                    unit.name, {name: np.array(getattr(solution, name)) for name in _EXACT}
                )
                workspace.credit(unit.seconds)

    def _for_fits(self, dataset: xr.Dataset) -> xr.Dataset:
        rows = [
            {
                "people": point.households.people,
                "is_mixing": point.layout.is_mixing,
                "rounding": _rounding(field, point),
                "action": action_or_nan(field.model()) if point.layout.is_mixing else math.nan,
            }
            for field, point in zip(self.population.fields, self.grid_points, strict=True)
        ]
        found = dataset.assign(on_grid(self.grid, rows, {}).data_vars.variables)
        return found.assign(
            spread=(found.sigma_total / (found.people * found.f)) ** 2,
            spread_lna=(found.sigma_total_lna / (found.people * found.f_scf)) ** 2,
        )

    def conclude(self, dataset: xr.Dataset, load: Load) -> tuple[xr.Dataset, list[str]]:
        names = (f"p{index}-master" for index in range(self.points))
        solved = (load(name) if name in self._solvable else {} for name in names)
        exact = [{f"{name}_exact": part.get(name, math.nan) for name in _EXACT} for part in solved]
        fits = reduce_along(self._for_fits(dataset), "m", _fits)
        kept = fits.drop_vars(
            ["next_m", "longest_m", "is_endemic", "is_mixing"]
        ).data_vars.variables
        found = on_grid(self.grid, exact, {}).data_vars.variables
        return dataset.assign({**found, **kept}), _withheld(fits)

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
            if "lifetime" in line and line.get("action", 0) > 0:
                yield label, f"action = {line.action:.6g}, {_ACTION}"
            if largest.sigma_total_scf > 0:
                ratios = [largest.sigma_total / largest[f"sigma_total_{k}"] for k in ("scf", "lna")]
                times = "{:.3f} times sigma sqrt(m) and {:.3f} times the LNA".format(*ratios)
                yield label, f"at m = {largest.m:d}, sigma_total is {times}"
        yield from super().findings(dataset)
