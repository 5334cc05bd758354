"""`study: range`: the level, survival and correlations against `L`."""

import functools
import math
from collections.abc import Iterator
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from hhjax.archive.summary import series
from hhjax.config.sections import Config
from hhjax.engines import engine_for
from hhjax.ensemble.correlation import correlations
from hhjax.model.point import Point
from hhjax.studies.base import ENSEMBLE_ONLY, Load
from hhjax.studies.crossing import crossing_text, first_crossing
from hhjax.studies.ensemble import Ensemble
from hhjax.studies.simulation import require_sweep
from hhjax.studies.variables import reduce_along
from hhjax.workspace import Arrays

_NEAR = 0.1


def _can_die(line: xr.Dataset) -> bool:
    return "final_survival" in line and bool(line.final_survival.notnull().all())


def _lengths(replicas: int, line: xr.Dataset) -> dict[str, float]:
    gap = (_NEAR * line.f_scf - abs(line.f - line.f_scf)).where(line.f_scf > 0)
    found = first_crossing("L_scf", line, gap, line.f_se)
    if not _can_die(line):
        return found | dict.fromkeys(("L_c", "L_c_low", "L_c_high"), math.nan)
    # The error if the true share were a half: a few replicas that all survive prove little.
    se = xr.full_like(line.final_survival, 0.5 / math.sqrt(replicas))
    return found | first_crossing("L_c", line, line.final_survival - 0.5, se)


class Range(Ensemble):
    keys = Ensemble.keys - {"interventions", "network"}
    refused_keys = ENSEMBLE_ONLY
    columns = ("f", "f_scf", "final_survival", "lifetime", "sigma_total", "correlation_length")
    long_names = MappingProxyType(
        {
            "covariance": "covariance of two households' counts",
            "correlation_length": "decay length of the covariance, in households",
            "L_c": "smallest L with at least half of the replicas alive at t_max",
            "L_scf": "smallest L with f within 10% of f_scf",
        }
    )
    measures_covariance = True

    def __init__(self, config: Config, **given: Any) -> None:
        require_sweep(config, "L")
        super().__init__(config, **given)

    def measure(self, replicas: Arrays, point: Point) -> dict[str, Any]:
        pool = self.protocol.pool(engine_for(point))
        found = correlations(replicas, point.m, self.protocol, pool)
        return super().measure(replicas, point) | found

    def conclude(self, dataset: xr.Dataset, load: Load) -> tuple[xr.Dataset, list[str]]:
        lengths = reduce_along(dataset, "L", functools.partial(_lengths, self.replicas))
        dataset = dataset.assign(lengths.data_vars.variables)
        return dataset.assign_coords(distance=np.arange(dataset.sizes["distance"])), []

    @classmethod
    def findings(cls, dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
        for label, line in series(dataset, "L"):
            cause = "replicas with importation" if "f_mean" in line else "quasi-stationary replicas"
            undefined = f"L_c is not defined, as {cause} never die"
            yield label, crossing_text("L_c", line) if _can_die(line) else undefined
            undefined = "L_scf is not defined, as b is below the SCF's threshold"
            yield label, crossing_text("L_scf", line) if line.f_scf.max() > 0 else undefined
        yield from super().findings(dataset)
