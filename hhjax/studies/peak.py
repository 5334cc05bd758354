"""`study: critical` in a finite population: the `b` at which its susceptibility peaks."""

import functools
import math
from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from hhjax import limits, scf
from hhjax.archive.netcdf import Result
from hhjax.archive.summary import table_text
from hhjax.config.sections import Config
from hhjax.config.values import is_sweep
from hhjax.engines import engine_for
from hhjax.ensemble.choice import kernel_name
from hhjax.ensemble.critical.curve import Effort, as_curve
from hhjax.ensemble.critical.peak import Findings, Peak, find_peaks, likely_seconds
from hhjax.ensemble.critical.rounds import Rounds, with_b
from hhjax.ensemble.lanes import Shape
from hhjax.errors import SettingError
from hhjax.model.connectivity import largest_eigenvalue, part_sizes
from hhjax.model.field import Field
from hhjax.model.links import Graph
from hhjax.model.point import Point
from hhjax.studies.base import Footprint, Load, Study, Unit
from hhjax.studies.cautions import at_points, rounding_cautions
from hhjax.studies.population import Population, layout_attributes
from hhjax.studies.simulation import required_seed
from hhjax.studies.variables import labelled, on_grid
from hhjax.workspace import Workspace

_CURVE = ("chi", "moment_ratio", "f")
_INNER = dict.fromkeys(("curve_b", "curve_link_rate", *_CURVE), ("point",))
_CHECKS = ("is_done", "peaks_seen", "unsettled")  # for the warnings alone
_COLUMNS = (
    *("b_peak", "link_rate_peak", "chi_peak"),
    *("b_second_peak", "link_rate_second_peak", "chi_second_peak"),
    *("b_c_spectral", "b_c_scf", "parts"),
)

_eigenvalue = functools.lru_cache(maxsize=1)(largest_eigenvalue)


def is_finite(config: Config) -> bool:
    """Whether the config gives the size of its population."""
    return config.layout == "network" or f"{config.layout}.m" in config.written_keys().values()


def _is_by_type(config: Config) -> bool:
    return isinstance(config.model.b, dict) and not is_sweep(config.model.b)


def refuse_idle_keys(config: Config) -> None:
    for written, key in config.written_keys().items():
        if key == "model.b" and not (written == key and _is_by_type(config)):
            raise SettingError(written, "has no effect, as the search chooses each b. Remove it.")
    if config.critical.exponents:
        problem = "belong to an infinite ring or torus, with no m. Set this to false."
        raise SettingError("critical.exponents", problem)


def _peak_values(name: str, peak: Peak | None) -> dict[str, float]:
    names = f"b_{name}", f"b_{name}_se", f"chi_{name}", f"chi_{name}_se"
    if peak is None:
        return dict.fromkeys(names, math.nan)
    b = math.exp(peak.fit.log_b)
    return dict(zip(names, (b, b * peak.fit.se, peak.fit.chi, peak.fit.chi_se), strict=True))


def _values(found: Findings) -> dict[str, Any]:
    first, second, *_ = *found.peaks, None, None
    curve = as_curve(found.readings)
    points = {"curve_b": np.exp(curve.log_b)}
    points |= {name + end: getattr(curve, name + end) for name in _CURVE for end in ("", "_se")}
    return {
        **_peak_values("peak", first),
        "b_peak_systematic": math.exp(first.fit.log_b) * first.fit.systematic
        if first
        else math.nan,
        **_peak_values("second_peak", second),
        **(points if found.readings else {name: np.full(1, math.nan) for name in points}),
        "is_done": found.is_done,
        "peaks_seen": found.seen,
        "unsettled": found.unsettled,
    }


def _cautions(found: xr.Dataset) -> list[str]:
    has_no_cycle = np.isinf(found.get("b_c_spectral", found.b_c_scf)) & found.b_peak.isnull()
    gap = found.chi_peak - found.chi_second_peak
    return [
        *at_points(
            has_no_cycle,
            "No chain of links leads back to where it began, so no b keeps the infection, and "
            "there is no peak. Check network.directed.",
        ),
        *at_points(
            found.b_peak.isnull() & ~has_no_cycle,
            "The curve of chi has no peak in reach, so b_peak is NaN. See `chi` against `curve_b`, "
            "and sweep any other b in a quasi-stationary `study: ensemble`.",
        ),
        *at_points(
            found.is_done == 0,
            "The search used up its budget before it could confirm a peak to critical.precision. "
            "Mind the errors, and compare runs with other seeds.",
        ),
        *at_points(
            gap < 2 * np.hypot(found.chi_peak_se, found.chi_second_peak_se),
            "The two peaks are equally high within their errors, so either may be the greater.",
        ),
        *at_points(
            found.peaks_seen > 2,
            "The curve of chi has more than two peaks. Only the two highest are measured.",
        ),
        *at_points(
            found.unsettled > 0,
            "At some b the infection did not settle in the time allowed, as where hubs keep it "
            "apart from each other. The curve leaves those out, and may miss a peak there.",
        ),
    ]


def report(dataset: xr.Dataset) -> str:
    has_second = bool(dataset.b_second_peak.notnull().any())
    columns = [name for name in _COLUMNS if has_second or "second" not in name]
    lines = [
        "b_peak is where the susceptibility chi is greatest. It is not a true threshold: a finite\n"
        "population has none, and its peak moves with its size."
    ]
    if has_second:
        lines.append("There is a second peak: the infection takes hold in one part before another.")
    if dataset.b_peak.isnull().any():
        lines.append("A dash for b_peak means that the curve has no peak in reach.")
    return "\n\n".join([table_text(dataset, columns), "\n".join(lines)])


class PeakSearch(Study):
    """`Critical` checks the keys of its config, and reports on its archive."""

    long_names = MappingProxyType(
        {
            "b_peak": "b at which chi is greatest",
            "b_peak_systematic": "part of b_peak_se that allows for the fit and the finite time",
            "chi_peak": "chi at b_peak",
            "link_rate_peak": "link_rate at which chi is greatest",
            "b_second_peak": "b at a second, lower peak of chi",
            "chi_second_peak": "chi at b_second_peak",
            "link_rate_second_peak": "link_rate at a second, lower peak of chi",
            "b_c_spectral": "b_c_scf times z, over the largest eigenvalue of the links",
            "parts": "number of parts of the network that no link joins",
            "curve_b": "b at each point of the curve",
            "curve_link_rate": "link_rate at each point of the curve",
        }
    )

    def __init__(self, config: Config, **given: Any) -> None:
        """`given` go to `Population`."""
        self.seed = required_seed(config)
        self.precision = config.critical.precision
        self.resolved = config.resolved(critical=config.critical.model_dump())
        self._is_by_type = _is_by_type(config)  # b is then a factor on all of them
        if not self._is_by_type:  # a fit may have given one
            config = config.model_copy(
                update={"model": config.model.model_copy(update={"b": None})}
            )
        self.population = population = Population(config, required=("w",), **given)
        population.refuse_fitted_season()
        self.grid = population.grid
        self.inputs = population.inputs
        self.digest = population.digest
        self.points = self.grid.size
        for name in ("b", "link_rate"):
            self.grid.values.pop(name, None)
        self._thresholds: dict[Field, float] = {}
        self._searches: dict[str, tuple[Point, float]] = {}
        self.units = []
        for index, (field, point) in enumerate(
            zip(population.fields, population.points, strict=True)
        ):
            with self.grid.checking(index):
                self.units.append(self._unit(f"p{index}", field, point))

    def _unit(self, name: str, field: Field, point: Point) -> Unit:
        if not field.members:
            field = field._replace(b=1.0)
            point = point._replace(b=1.0)
        if field not in self._thresholds:
            self._thresholds[field] = float(scf.threshold(field.model()))
        mean_field = self._thresholds[field]
        if not math.isfinite(mean_field):
            problem = "lets no chain of infection go on, at any scale. Give more types a rate."
            raise SettingError("model.b", problem)
        seconds = math.inf
        if mean_field > limits.SMALLEST:
            example = with_b(point, mean_field)
            engine_for(example).check(example)
            seconds = likely_seconds(point, mean_field, self.precision)
        if not seconds < limits.SEARCH_SECONDS:
            raise SettingError(
                "critical.precision",
                f"at m = {point.m:,}, n = {point.n}, w = {np.max(point.w):g} the search would take "
                "years of a core. Raise the precision's value, or lower m, n or w.",
            )
        self._searches[name] = point, mean_field
        return Unit(name, float(f"{seconds:.3g}"))

    def _examples(self) -> list[Point]:
        return [with_b(*search) for search in self._searches.values()]

    def kernel(self, device: Any) -> str:
        points = self._examples()
        return kernel_name(points, device, Effort.first(points[0], 1).protocol(self.seed))

    def footprint(self) -> Footprint:
        largest = max(self._examples(), key=lambda point: point.households.people)
        shape = Shape.of(engine_for(largest), Effort.first(largest, 1).protocol(self.seed))
        tables = sum(values.nbytes for values in self.inputs.values())
        return Footprint(shape.lane_bytes * shape.pool + 2 * tables, tables + 8000 * self.points)

    def _search(self, rounds: Rounds, mean_field: float) -> dict[str, Any]:
        point = rounds.point
        theory = {"b_c_scf": mean_field}
        start = mean_field
        if isinstance(links := point.layout.links, Graph):
            eigenvalue = _eigenvalue(links)
            spectral = mean_field * point.neighbours / eigenvalue if eigenvalue else math.inf
            theory = {"b_c_spectral": spectral, **theory}
            start = float(np.fmin(spectral, mean_field))
            are_alike = len(point.households.sizes) == 1 and not (point.people or point.spread)
            if are_alike and not eigenvalue:  # the last case is then in a household at a dead end
                return _values(Findings([], [])) | theory
        start = float(f"{start:.4g}")  # an eigenvalue's last digits depend on the machine
        return _values(find_peaks(rounds, start, mean_field, self.precision)) | theory

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        for unit in units:
            point, mean_field = self._searches[unit.name]
            rounds = Rounds(unit.name, point, self.seed, workspace)
            rounds.finish(self._search(rounds, mean_field), unit.seconds)

    def _link_rates(self, found: dict[str, Any], point: Point) -> dict[str, Any]:
        first = self.population.points[0]
        unit = self.population.link_rate_unit * point.households.mean_size
        unit /= first.households.mean_size
        ends = "peak", "peak_se", "second_peak", "second_peak_se"
        rates = {f"link_rate_{end}": found[f"b_{end}"] / unit for end in ends}
        return rates | {"curve_link_rate": found["curve_b"] / unit}

    def reduce(self, load: Load) -> Result:
        layout = self.population.points[0].layout
        measured = [dict(load(name)) for name in self._searches]
        notes = self.grid.notes + rounding_cautions(self._examples())
        if self.population.config.layout == "network" and not self._is_by_type:
            for found, point in zip(measured, self.population.points, strict=True):
                found |= self._link_rates(found, point)
        dataset = on_grid(self.grid, measured, _INNER).assign_attrs(layout_attributes(layout))
        if isinstance(layout.links, Graph):
            sizes = part_sizes(layout.links, "weak")
            dataset = dataset.assign(parts=len(sizes))
            if len(sizes) > 1:
                notes.append(
                    f"The network has {len(sizes):,} parts that no link joins, and the largest has "
                    f"{sizes.max():,} of its {layout.m:,} households. The curve is that of the "
                    "part in which the infection lasts longest."
                )
        notes += _cautions(dataset)
        return Result(labelled(dataset.drop_vars(_CHECKS), notes, self.long_names))
