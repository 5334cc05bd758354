"""A fit as a study: its units of work, and how they join into a result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from jax import Array

from hhjax import tables
from hhjax.archive.netcdf import Result
from hhjax.config.fit_section import FitSection
from hhjax.config.sections import Config
from hhjax.errors import ResultWarning, SettingError
from hhjax.likelihood.data import totals
from hhjax.studies.base import Load, Study, Unit
from hhjax.studies.fit import inputs, range_report, report
from hhjax.studies.fit.design import design
from hhjax.studies.fit.groups import GroupFits
from hhjax.text import printable
from hhjax.workspace import Arrays, Workspace

if TYPE_CHECKING:
    from hhjax.studies.fit.ranges import RangeFits

_FITTING_KEYS = {"fixed", "free", "shared", "sensitivity", "specificity", "L", "layout", "seed"}
_TABLE = ["estimate", "estimate_se", "lower", "upper", "status", "log_likelihood"]


class Fit(Study):
    keys = frozenset({"fit"})
    reading_keys = frozenset(f"fit.{key}" for key in FitSection.model_fields.keys() - _FITTING_KEYS)

    def __init__(
        self, config: Config, frame: pd.DataFrame | None = None, stored: Arrays | None = None
    ) -> None:
        self.section = config.fit
        self.inputs = stored = stored or inputs.pack(
            tables.read(self.section, frame), self.section.season
        )
        self.reading, self.digest = inputs.unpack(stored), str(stored["digest"])
        self.design = design(self.section, self.reading)
        given = self.section.model_dump(exclude_none=True, exclude=set(self.section.free))
        self.work: GroupFits | RangeFits
        if self.section.L is None:
            self.work = GroupFits(self.design, self.reading)
        else:
            from hhjax.studies.fit import ranges  # which imports the simulators

            self.work = ranges.RangeFits(self.section, self.design, self.reading)
            given |= {"layout": self.work.layout, "seed": self.section.seed or 0}
        self.units, self.points = self.work.units, self.work.points
        self.resolved = {
            "study": "fit",
            "fit": {k: v for k, v in given.items() if v not in ({}, [])},
        }

    def kernel(self, device: Any) -> str:
        return self.work.kernel(device)

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        self.work.compute(units, workspace)

    def reduce(self, load: Load) -> Result:
        dataset, warn = self.work.join(load)
        dataset.attrs |= {
            "data_kind": self.reading.kind,
            "data_summary": _summary(self.reading),
            "rate_unit": self._rate_unit(),
            "results_digest": inputs.results_digest(self.reading),
        }
        if self.section.season:
            dataset.attrs["season"] = self.section.season
        if self.reading.first_class:
            dataset.attrs["first_class"] = self.reading.first_class
        if self.design.shared:
            dataset.attrs["shared"] = ", ".join(self.design.shared)
        dataset.attrs["warnings"] = "\n".join([*self.reading.warnings, *warn(dataset)])
        if not dataset["converged"].all():
            dataset.attrs["failure"] = "the fit did not converge."
        return Result(dataset)

    def _rate_unit(self) -> str:
        is_fitted = "gamma" in self.design.free
        if not is_fitted and "gamma" not in self.section.fixed:
            return "in units of gamma"
        if self.reading.times_are_dates:
            return "per day"
        return "per unit of the time column" if is_fitted else "in the same unit as the given gamma"

    @classmethod
    def table(cls, dataset: xr.Dataset) -> pd.DataFrame:
        dims = [dim for dim in ("group", "L", "parameter") if dim in dataset.dims]
        return dataset[_TABLE].to_dataframe(dim_order=dims).reset_index()

    @classmethod
    def report(cls, dataset: xr.Dataset) -> str:
        return (range_report if "L" in dataset.coords else report).report(dataset)


def log_likelihood(
    section: FitSection, frame: pd.DataFrame | None = None
) -> Callable[[Mapping[str, Any]], Array]:
    """A pure JAX function of `{parameter: value}`, for the parameters that a fit would fit."""
    if section.group_by is not None:
        raise SettingError("fit.group_by", "has no effect here. Pass one group's rows at a time.")
    reading = tables.read(section, frame)
    for warning in reading.warnings:
        warnings.warn(warning, ResultWarning, stacklevel=3)
    if section.L is not None:
        from hhjax.studies.fit import ranges

        return ranges.log_likelihood(section, reading, design(section, reading))
    return design(section, reading).problem(reading.groups[""]).pure_function()


def _summary(reading: tables.Reading) -> str:
    count, results, positive = map(sum, zip(*map(totals, reading.groups.values()), strict=True))
    unit = "times" if reading.kind == "series" else "households"
    text = (
        f"fit of {reading.kind} data: {count:,} {unit}, {results:,} results, {positive:,} positive."
    )
    if reading.unused_columns:
        names = ", ".join(name[:30] for name in reading.unused_columns[:10])
        text += f" Columns not used: {names}{', ...' * (len(reading.unused_columns) > 10)}."
    return printable(text)
