"""A fit as a study: its units of work, and how they join into a result."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from hhjax import tables
from hhjax.archive.netcdf import Result
from hhjax.config.fit_section import FitSection
from hhjax.config.sections import Config
from hhjax.devices import local_devices, own_settings
from hhjax.errors import ResultWarning, SettingError
from hhjax.fitting.data import MISSING, Data, People, Series
from hhjax.fitting.estimate import estimate
from hhjax.fitting.landscape import Landscape, Runner
from hhjax.fitting.sharing import estimate_shared
from hhjax.machine import allowed_cores
from hhjax.studies.base import Load, Study, Unit
from hhjax.studies.fit import effort, inputs, report
from hhjax.studies.fit.dataset import group_arrays, join_groups
from hhjax.studies.fit.problem import design, pure_log_likelihood
from hhjax.studies.fit.ranged import report as range_report
from hhjax.text import printable
from hhjax.workspace import Arrays, Workspace

_FITTING_KEYS = {"fixed", "free", "shared", "sensitivity", "specificity", "L", "layout", "seed"}
_TABLE = ["estimate", "estimate_se", "lower", "upper", "status", "log_likelihood"]


class Fit(Study):
    """Each group is a unit, unless parameters are shared. Then all of them are one."""

    keys = frozenset({"fit"})
    reading_keys = frozenset(f"fit.{key}" for key in FitSection.model_fields.keys() - _FITTING_KEYS)

    def __new__(cls, config: Config, *_: Any, **__: Any) -> "Fit":
        if config.fit.L is None:
            return super().__new__(cls)
        from hhjax.studies.fit.ranged.study import RangeFit

        return super().__new__(RangeFit)

    def __init__(
        self, config: Config, frame: pd.DataFrame | None = None, stored: Arrays | None = None
    ) -> None:
        self.section = config.fit
        self.inputs = stored = stored or inputs.pack(tables.read(self.section, frame))
        self.reading, self.digest = inputs.unpack(stored), str(stored["digest"])
        self.design = design(self.section, self.reading)
        names = list(self.reading.groups)
        members = [names] if self.design.shared else [[name] for name in names]
        self.members = {f"group-{index}": group for index, group in enumerate(members)}
        self.units = [Unit(unit, self._seconds(group)) for unit, group in self.members.items()]
        self.points = len(names)
        given = self.section.model_dump(exclude_none=True)
        self.resolved = {
            "study": "fit",
            "fit": {k: v for k, v in given.items() if v not in ({}, [])},
        }

    def _seconds(self, names: list[str]) -> float:
        counts = len(self.design.free), len(self.design.shared)
        return sum(effort.guessed_seconds(self.reading.groups[name], *counts) for name in names)

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        for unit in units:
            meter = effort.Meter(workspace, unit.seconds)
            with _threads(workspace.workers) as spread:
                groups = enumerate(self._fit(self.members[unit.name], meter, spread))
            arrays = {f"g{i}_{name}": array for i, group in groups for name, array in group.items()}
            workspace.save(unit.name, arrays)
            meter.finish()

    def _fit(self, names: list[str], meter: effort.Meter, spread: Any) -> list[Arrays]:
        groups, shared = [self.reading.groups[name] for name in names], self.design.shared
        problems = [self.design.problem(data, meter.beat) for data in groups]
        meter.expect(effort.search_seconds(problems, len(shared)))
        runner, test = Runner(meter.beat, spread), {}
        if shared:
            fits, statistic, p_value = estimate_shared(problems, shared, runner)
            test = {"shared_statistic": np.array(statistic), "shared_p_value": np.array(p_value)}
        else:
            landscape = Landscape(problems[0], runner)
            fits = [(landscape, estimate(landscape))]
        return [
            group_arrays(*fit, data, self.design.accuracy) | test
            for fit, data in zip(fits, groups, strict=True)
        ]

    def reduce(self, load: Load) -> Result:
        groups: dict[str, Arrays] = {name: {} for name in self.reading.groups}
        for unit, names in self.members.items():
            for key, array in load(unit).items():
                index, _, variable = key.removeprefix("g").partition("_")
                groups[names[int(index)]][variable] = array
        return self._described(join_groups(groups), report.warnings)

    def _described(self, dataset: xr.Dataset, warn: Callable[[xr.Dataset], list[str]]) -> Result:
        dataset.attrs |= {
            "data_kind": self.reading.kind,
            "data_summary": _summary(self.reading),
            "rate_unit": self._rate_unit(),
        }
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
        from hhjax.studies.fit.ranged import study as ranged

        return ranged.log_likelihood(section, reading, design(section, reading))
    return pure_log_likelihood(design(section, reading).problem(reading.groups[""]))


@contextmanager
def _threads(workers: int | None) -> Iterator[Callable[..., Iterable[Any]]]:
    """A `map` over threads, each with the settings of JAX that this one has."""
    device = local_devices()[0]

    def settled(work: Callable[[Any], Any], item: Any) -> Any:
        with own_settings(device):
            return work(item)

    pool = ThreadPoolExecutor(workers or allowed_cores())
    try:
        yield lambda work, items: pool.map(partial(settled, work), items)
    finally:
        pool.shutdown(cancel_futures=True)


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
