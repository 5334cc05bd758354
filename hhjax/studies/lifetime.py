"""`study: lifetime`: the mean time to extinction from the quasi-stationary state, however long."""

import math
from collections.abc import Iterator, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from hhjax import limits
from hhjax.archive.netcdf import Result
from hhjax.archive.summary import series, with_error
from hhjax.config.sections import Config
from hhjax.engines import engine_for
from hhjax.ensemble.choice import kernel_name
from hhjax.ensemble.lifetime.measure import Measurement, likely_seconds
from hhjax.ensemble.lifetime.scales import REPEATS
from hhjax.ensemble.lifetime.search import FEW_REPEATS, has_arrangements, most_walkers, walker_bytes
from hhjax.errors import SettingError
from hhjax.model.point import Point
from hhjax.names import LAYOUTS
from hhjax.scf.extinction import action_or_nan
from hhjax.studies.base import ENSEMBLE_ONLY, NO_STEADY_STATE, Footprint, Load, Study, Unit
from hhjax.studies.cautions import at_points, rounding_cautions
from hhjax.studies.population import Population, layout_attributes
from hhjax.studies.simulation import required_seed
from hhjax.studies.variables import labelled, on_grid, reduce_along
from hhjax.workspace import Workspace

_LN10 = math.log(10)
_NO_LIFETIME = {
    "model.importation": "leaves no lifetime, as no extinction lasts. Remove it, or use "
    "`study: ensemble`.",
    "interventions": "leave no steady state to have a lifetime. Remove them, or use "
    "`study: ensemble`, which gives the chance of elimination.",
}


def _slope(line: xr.Dataset) -> dict[str, float]:
    """Between the two largest sizes, with its noise alone. `finite_size` fits a line instead."""
    (m, last), logs, errors = (
        line[name].values[-2:] for name in ("m", "log10_lifetime", "log10_lifetime_se")
    )
    return {
        "lifetime_exponent": _LN10 * (logs[1] - logs[0]) / (last - m),
        "lifetime_exponent_se": _LN10 * math.hypot(*errors) / (last - m),
    }


def _cautions(found: xr.Dataset) -> list[str]:
    is_short = found.is_done == 0
    is_shared = found.effective_repeats >= FEW_REPEATS
    gave_up = "The search used up its budget"
    return [
        *at_points(
            is_short & ~is_shared,
            f"{gave_up}, and a few paths carry all the weight, so the lifetime is withheld. Lower "
            "m, and carry the lifetime on from several smaller sizes.",
        ),
        *at_points(
            is_short & is_shared & (found.is_steady == 0),
            f"{gave_up} while the rate of extinction was still changing, so the lifetime is "
            "withheld. Parts of the population may be linked too weakly to share one steady "
            "state. Study the parts, or lower m.",
        ),
        *at_points(
            is_short & is_shared & (found.is_steady > 0),
            f"{gave_up} before it could confirm lifetime.precision. Mind log10_lifetime_se, and "
            "compare runs with other seeds.",
        ),
    ]


class Lifetime(Study):
    keys = frozenset({"model", *LAYOUTS, "simulation.seed", "lifetime"})
    refused_keys = MappingProxyType({**ENSEMBLE_ONLY, **NO_STEADY_STATE, **_NO_LIFETIME})
    reading_keys = frozenset({"network"})
    columns = ("log10_lifetime", "log10_lifetime_spread", "action")
    long_names = MappingProxyType(
        {"lifetime_exponent": "slope of the log lifetime between the two largest m"}
    )

    def __init__(self, config: Config, **given: Any) -> None:
        """`given` go to `Population`."""
        self.seed = required_seed(config)
        self.precision = config.lifetime.precision
        self.population = population = Population(config, **given)
        population.refuse_fitted_season()
        self.grid = population.grid
        self.inputs = population.inputs
        self.digest = population.digest
        self.points = self.grid.size
        self.units = []
        for index, point in enumerate(population.points):
            with self.grid.checking(index):
                self.units.append(Unit(f"p{index}", self._price(point)))
        self.resolved = config.resolved(lifetime=config.lifetime.model_dump())

    def _price(self, point: Point) -> float:
        engine_for(point).check(point)
        seconds = likely_seconds(point, self.precision)
        most = limits.LIFETIME_SECONDS
        if seconds <= most:
            return seconds
        size = "network.edges" if point.L is None else f"{point.layout.key}.m"
        is_too_fine = likely_seconds(point, max(self.precision, 0.1)) <= most
        raise SettingError(
            "lifetime.precision" if is_too_fine else size,
            f"at m = {point.m:,} the search would take about {seconds:.0e} core-seconds, and the "
            f"limit is {most:.0e}. Use fewer households, or raise the precision's value. Under "
            "random mixing, `hhjax.scf.action` gives the growth of the log lifetime with m.",
        )

    def kernel(self, device: Any) -> str:
        return kernel_name(self.population.points, device)

    def footprint(self) -> Footprint:
        def memory(point: Point) -> int:
            kept, passing = walker_bytes(point)
            return most_walkers(point) * (REPEATS * kept + passing)

        tables = sum(values.nbytes for values in self.inputs.values())
        return Footprint(max(map(memory, self.population.points)), 200 * self.points + tables)

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        for unit in units:
            index = int(unit.name[1:])
            done = workspace.seconds_done
            point = self.population.points[index]
            field = self.population.fields[index]
            measurement = Measurement(unit.name, point, self.seed, self.precision, workspace)
            found = measurement.run() | {"action": action_or_nan(field.model())}
            workspace.save(unit.name, {name: np.array(x, float) for name, x in found.items()})
            workspace.credit(done + unit.seconds - workspace.seconds_done)
            workspace.drop(measurement.checkpoint)

    def reduce(self, load: Load) -> Result:
        points = self.population.points
        found = on_grid(self.grid, [load(unit.name) for unit in self.units], {})
        is_sound = (found.is_steady > 0) & (found.effective_repeats >= FEW_REPEATS)
        kept = {
            "log10_lifetime": found.log_lifetime.where(is_sound) / _LN10,
            "log10_lifetime_se": found.se.where(is_sound) / _LN10,
            "action": found.action,
            "effective_repeats": found.effective_repeats,
        }
        if any(map(has_arrangements, points)):
            kept["log10_lifetime_spread"] = found.spread / _LN10
            kept["arrangements"] = found.arrangements
        dataset = xr.Dataset(kept, attrs=layout_attributes(points[0].layout))
        if dataset.sizes.get("m", 0) > 1:
            dataset = dataset.assign(reduce_along(dataset, "m", _slope).data_vars.variables)
        notes = self.grid.notes + rounding_cautions(points) + _cautions(found)
        return Result(labelled(dataset, notes, self.long_names))

    @classmethod
    def findings(cls, dataset: xr.Dataset) -> Iterator[tuple[str, str]]:
        if "lifetime_exponent" in dataset:
            for label, line in series(dataset, "m"):
                slope = with_error(float(line.lifetime_exponent), float(line.lifetime_exponent_se))
                sizes = "from m = {:d} to {:d}".format(*line.m.values[-2:])
                yield label, f"lifetime_exponent = {slope}, {sizes}"
        if "arrangements" in dataset:
            yield (
                "",
                "log10_lifetime is a mean over arrangements of the households, with that spread.",
            )
        if np.isfinite(dataset.action).any():
            yield "", "action is the slope of the natural log at large m, under random mixing."
