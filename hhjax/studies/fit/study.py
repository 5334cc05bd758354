"""A fit as a study: its units of work, and how they join into a result."""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from hhjax import tables
from hhjax.archive.netcdf import Result
from hhjax.config.fit_section import FitSection
from hhjax.config.sections import Config
from hhjax.errors import ResultWarning, SettingError
from hhjax.fitting.data import MISSING, Accuracy, Data, People, Series
from hhjax.fitting.landscape import Landscape, Problem
from hhjax.fitting.likelihood import Transient
from hhjax.studies.base import Load, Study, Unit
from hhjax.studies.fit import report
from hhjax.studies.fit.dataset import fit_group, join_groups
from hhjax.studies.fit.problem import problems, pure_log_likelihood
from hhjax.text import printable
from hhjax.workspace import Workspace

_TABLE = ["estimate", "estimate_se", "lower", "upper", "status", "log_likelihood"]


class Fit(Study):
    keys = frozenset({"fit"})

    def __init__(self, config: Config, frame: pd.DataFrame | None = None) -> None:
        self.section = config.fit
        self.reading = tables.read(self.section, frame)
        self.problems = problems(self.section, self.reading)
        self.groups = {f"group-{index}": name for index, name in enumerate(self.problems)}
        self.units = [
            Unit(unit, _seconds(self.problems[name])) for unit, name in self.groups.items()
        ]
        self.points = len(self.units)
        given = self.section.model_dump(exclude_none=True)
        self.resolved = {
            "study": "fit",
            "fit": {k: v for k, v in given.items() if v not in ({}, [])},
        }
        content = "".join(_flat(tuple(self.reading.groups.items())))
        self.digest = hashlib.sha256(content.encode(errors="backslashreplace")).hexdigest()

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        accuracy = Accuracy(self.section.sensitivity, self.section.specificity)
        for unit in units:
            name = self.groups[unit.name]
            landscape = Landscape(self.problems[name], workspace.raise_if_stopped)
            workspace.save(unit.name, fit_group(landscape, self.reading.groups[name], accuracy))
            workspace.credit(unit.seconds)

    def reduce(self, load: Load) -> Result:
        dataset = join_groups({name: load(unit) for unit, name in self.groups.items()})
        dataset.attrs = {
            "data_kind": self.reading.kind,
            "data_summary": _summary(self.reading),
            "rate_unit": self._rate_unit(),
            "warnings": "\n".join([*self.reading.warnings, *report.warnings(dataset)]),
        }
        if not dataset["converged"].all():
            dataset.attrs["failure"] = "the fit did not converge."
        return Result(dataset)

    def _rate_unit(self) -> str:
        is_fitted = "gamma" in next(iter(self.problems.values())).free
        if not is_fitted and "gamma" not in self.section.fixed:
            return "in units of gamma"
        if self.reading.times_are_dates:
            return "per day"
        return "per unit of the time column" if is_fitted else "in the same unit as the given gamma"

    @classmethod
    def table(cls, dataset: xr.Dataset) -> pd.DataFrame:
        dims = [dim for dim in ("group", "parameter") if dim in dataset.dims]
        return dataset[_TABLE].to_dataframe(dim_order=dims).reset_index()

    @classmethod
    def report(cls, dataset: xr.Dataset) -> str:
        return report.report(dataset)


def log_likelihood(
    section: FitSection, frame: pd.DataFrame | None = None
) -> Callable[[Mapping[str, Any]], Array]:
    """A pure JAX function of `{parameter: value}`, for the parameters that a fit would fit."""
    if section.group_by is not None:
        raise SettingError("fit.group_by", "has no effect here. Pass one group's rows at a time.")
    reading = tables.read(section, frame)
    for warning in reading.warnings:
        warnings.warn(warning, ResultWarning, stacklevel=3)
    return pure_log_likelihood(problems(section, reading)[""])


def _seconds(problem: Problem) -> float:
    likelihood = problem.likelihood
    if isinstance(likelihood, Transient):
        return 25.0 + 7 * likelihood.size
    states = sum(len(visits.gap) * len(visits.states) for visits in likelihood.followed)
    return 6.0 + (10 + states / 1000 if states else 0)


def _flat(value: Any) -> Iterator[str]:
    """The data as text that is the same on every machine."""
    if isinstance(value, tuple):
        yield f"({len(value)}"
        for item in value:
            yield from _flat(item)
    else:
        yield f",{np.asarray(value).tolist()!r}"


def _totals(data: Data) -> tuple[int, int, int]:
    """Households or times; results; and positive results."""
    if isinstance(data, People):
        results = np.concatenate([household.results.ravel() for household in data.households])
        return len(data.households), int((results != MISSING).sum()), int((results == 1).sum())
    weights = np.ones_like(data.tested) if isinstance(data, Series) else data.households
    return int(weights.sum()), int(weights @ data.tested), int(weights @ data.positive)


def _summary(reading: tables.Reading) -> str:
    count, results, positive = map(sum, zip(*map(_totals, reading.groups.values()), strict=True))
    unit = "times" if reading.kind == "series" else "households"
    text = (
        f"fit of {reading.kind} data: {count:,} {unit}, {results:,} results, {positive:,} positive."
    )
    if reading.unused_columns:
        names = ", ".join(name[:30] for name in reading.unused_columns[:10])
        text += f" Columns not used: {names}{', ...' * (len(reading.unused_columns) > 10)}."
    return printable(text)
