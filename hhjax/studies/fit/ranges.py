"""The work of a fit at finite range. Each group at each range is a unit."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from hhjax.config.fit_section import FitSection
from hhjax.devices import local_devices, own_settings
from hhjax.ensemble.choice import kernel_name
from hhjax.errors import InputError, SettingError
from hhjax.household import is_birth_death
from hhjax.inference.estimates import ProfileEstimate
from hhjax.likelihood.base import Runner
from hhjax.likelihood.data import Data, PersonResults, Series
from hhjax.likelihood.estimate import Fitted, estimate
from hhjax.likelihood.problem import Problem
from hhjax.likelihood.ranged import nodes
from hhjax.likelihood.ranged.corrected import corrected
from hhjax.likelihood.ranged.search import RangeResult, RangeSearch, Withheld, trusted
from hhjax.likelihood.sample import sample_of
from hhjax.studies.base import Load, Unit
from hhjax.studies.fit import range_report
from hhjax.studies.fit.dataset import group_arrays, join_groups
from hhjax.studies.fit.design import Design
from hhjax.studies.fit.report import DOUBTS
from hhjax.tables import Reading
from hhjax.workspace import Arrays, Workspace

_OF_THE_DATA = ("observed", "cell_size", "cell_tested", "cell_positive", "size_share")


def _check(section: FitSection, reading: Reading, design: Design) -> None:
    def has_visits(data: Data) -> bool:
        return isinstance(data, PersonResults) and any(len(h.times) > 1 for h in data.households)

    if reading.kind == "series":
        raise SettingError(
            "fit.L",
            "a series cannot be fitted at finite range: its course depends on where the first "
            "cases were, and only steady states are simulated. Remove it.",
        )
    if any(map(has_visits, reading.groups.values())):
        raise SettingError(
            "fit.L",
            "repeat visits cannot be fitted at finite range: the force on a household then varies "
            "with neighbours who were not seen. Keep one visit to each household, or remove it.",
        )
    beyond = [
        name
        for name in (*design.free, *section.fixed)
        if name not in ("w", "b", "gamma", "exponent")
    ]
    if beyond or not is_birth_death():
        raise SettingError(
            "fit.L",
            "the simulations are of like people under a constant force, seen through a known test, "
            f"so this fit cannot take {', '.join(beyond) or 'this process'}. Remove one.",
        )
    if section.shared:
        raise SettingError(
            "fit.shared", "cannot be used with L, as each group is simulated apart. Remove one."
        )
    if "exponent" in design.free:
        raise SettingError(
            "fit.free",
            "with L the simulations vary w and b alone. Hold the exponent, as with "
            "`--fixed exponent=1`, and compare the log-likelihoods of a few values.",
        )
    if "b" not in design.free:
        raise SettingError(
            "fit.fixed",
            "b cannot be held with L, as the simulations choose it to match the data's level. "
            "Remove it. `hhjax.log_likelihood` gives the value at any b near the fit.",
        )


def _shares(data: Data) -> np.ndarray:
    assert not isinstance(data, Series)
    return sample_of(data).shares


def _simulator(
    name: str, section: FitSection, data: Data, L: int, workspace: Workspace
) -> nodes.Simulator:
    exponent, layout = section.fixed.get("exponent", 0.0), section.layout or "ring"
    return nodes.Simulator(name, _shares(data), exponent, layout, L, section.seed or 0, workspace)


class _Progress:
    """No one knows how much a search will simulate, so its credit nears the whole ever slower."""

    def __init__(self, workspace: Workspace, seconds: float) -> None:
        self._workspace, self._seconds, self._unpaid = workspace, seconds, seconds
        self._lock = threading.Lock()

    def credit(self, seconds: float) -> None:
        with self._lock:
            paid = self._unpaid * -math.expm1(-seconds / self._seconds)
            self._unpaid -= paid
        self._workspace.credit(paid)


class RangeFits:
    def __init__(self, section: FitSection, design: Design, reading: Reading) -> None:
        _check(section, reading, design)
        self.section, self.design, self.reading = section, design, reading
        self.layout = section.layout or "ring"
        self.cases = {
            f"group-{index}-range-{L}": (group, L)
            for index, group in enumerate(self.reading.groups)
            for L in section.ranges
        }
        self._populations = {
            unit: nodes.population(_shares(self.reading.groups[group]), self.layout, L)
            for unit, (group, L) in self.cases.items()
        }
        self.units = [
            Unit(unit, 2 + 1.5e-3 * point.households.people)
            for unit, point in self._populations.items()
        ]
        self.points = len(self.units)

    def kernel(self, device: Any) -> str:
        return kernel_name(self._populations.values(), device)

    def compute(self, units: Sequence[Unit], workspace: Workspace) -> None:
        runner = Runner(lambda _: workspace.raise_if_stopped())
        for unit in units:
            group, L = self.cases[unit.name]
            data, progress = self.reading.groups[group], _Progress(workspace, unit.seconds)
            simulator = _simulator(unit.name, self.section, data, L, workspace)
            simulator.credit = progress.credit
            workspace.save(unit.name, self._arrays(data, simulator, runner))
            for name in simulator.saved:
                workspace.drop(name)
            progress.credit(math.inf)

    def _arrays(self, data: Data, simulator: nodes.Simulator, runner: Runner) -> Arrays:
        problem = self.design.problem(data, runner)
        mixing = estimate(problem)
        rows = mixing.estimates.values()
        own: dict[str, Any] = {
            "mixing_estimate": [row.value for row in rows],
            "mixing_lower": [row.lower for row in rows],
            "mixing_upper": [row.upper for row in rows],
            "mixing_log_likelihood": mixing.maximum.log_likelihood,
        }
        try:
            found = RangeSearch(problem, simulator).run(mixing)
        except Withheld as doubt:
            arrays = group_arrays(_withheld(mixing, str(doubt)), data)
            errors, ratio, duration = np.full(len(rows) + 1, np.nan), np.nan, np.nan
            own |= {"converged": np.int8(1), "log_likelihood": np.nan, "aic": np.nan}
        else:
            arrays = group_arrays(found.fit, data)
            errors, ratio, duration = found.noise.errors, found.ratio, found.chart.duration
        is_estimated = np.isin(arrays["status"], ("estimated", "boundary"))
        own |= {
            "monte_carlo_error": np.where(is_estimated, errors[:-1], np.nan),
            "monte_carlo_ratio": ratio,
            "log_likelihood_se": errors[-1],
            "simulated_m": simulator.population.m,
            "simulated_time": duration / problem.fixed["gamma"],
        }
        return arrays | {name: np.asarray(value) for name, value in own.items()}

    def join(self, load: Load) -> tuple[xr.Dataset, Callable[[xr.Dataset], list[str]]]:
        groups: dict[int, dict[str, Arrays]] = {L: {} for L in self.section.ranges}
        for unit, (group, L) in self.cases.items():
            groups[L][group] = load(unit)
        fits = [join_groups(each) for each in groups.values()]
        dataset = fits[0]
        if isinstance(self.section.L, list):
            same = (*_OF_THE_DATA, *(n for n in map(str, dataset) if n.startswith("mixing_")))
            varying = [name for name in dataset.data_vars if name not in same]
            dataset = xr.concat(
                fits, "L", varying, coords="minimal", compat="override", join="exact"
            )
            dataset = dataset.transpose("group", "L", ..., missing_dims="ignore")
        dataset = dataset.assign_coords(L=self.section.L)
        dataset["L"].attrs = {"long_name": "range of contacts"}
        dataset.attrs = {"layout": self.layout}
        return dataset, range_report.warnings


def _withheld(mixing: Fitted, doubt: str) -> Fitted:
    estimates = {
        name: one if one.status == "fixed" else ProfileEstimate(np.nan, status="withheld")
        for name, one in mixing.estimates.items()
    }
    return Fitted(
        mixing.problem,
        mixing.maximum,
        False,
        estimates,
        np.full_like(mixing.covariance, np.nan),
        doubt,
    )


def search(section: FitSection, data: Data, mixing: Problem) -> RangeResult:
    """The fit at the section's one range, with nothing saved. Raises InputError."""
    (L,) = section.ranges
    simulator = _simulator("fit", section, data, L, Workspace())
    kernel_name([simulator.population], local_devices()[0])  # which warns if it is slow
    try:
        return RangeSearch(mixing, simulator).run(estimate(mixing))
    except Withheld as doubt:
        raise InputError(f"There is no likelihood at L = {L}. {DOUBTS[str(doubt)]}") from None


def log_likelihood(
    section: FitSection, reading: Reading, design: Design
) -> Callable[[Mapping[str, Any]], Array]:
    """Runs the fit, and returns the function through its simulations, with its `region`."""
    _check(section, reading, design)
    if isinstance(section.L, list):
        raise SettingError("fit.L", "must be one number here. Make a function for each range.")
    data = reading.groups[""]
    problem = design.problem(data)
    with own_settings():
        found = search(section, data, problem)
    box, mix = trusted(found), found.mix
    function = corrected(problem, found.correction, box).pure_function()
    ws = mix.w_scale * np.expm1(np.unique(np.linspace(box.low[0], box.high[0], 17)))
    rows = np.array([(w, *box.b_limits(mix, found.correction, w)) for w in ws])
    rows *= problem.fixed["gamma"]
    function.region = pd.DataFrame(rows, columns=["w", "b_low", "b_high"])  # type: ignore[attr-defined]
    return function
