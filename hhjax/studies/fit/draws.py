"""Sets of parameters drawn from the likelihood of a fit's archive, which is built again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hhjax import limits
from hhjax.config.document import parse
from hhjax.config.fit_section import FitSection
from hhjax.console import tell
from hhjax.devices import own_settings
from hhjax.errors import SettingError
from hhjax.inference import draws as sampling
from hhjax.likelihood.base import Runner
from hhjax.likelihood.data import Data, Series, tabulate
from hhjax.likelihood.estimate import estimate, rest_of_sharing
from hhjax.likelihood.parameters import ACCURACY, PARAMETERS, parameter
from hhjax.likelihood.problem import Problem
from hhjax.studies.fit import inputs, report
from hhjax.studies.fit.dataset import group_arrays, join_groups
from hhjax.studies.fit.design import design
from hhjax.studies.fit.groups import threads
from hhjax.studies.fit.model import WITHHELD, FittedModel, size_shares
from hhjax.tables import Reading
from hhjax.text import printable
from hhjax.workspace import Arrays

_KEY = "model.draws"
_SECONDS = 200.0  # of evaluations with their gradients, that a hard likelihood may take
_LEAST_EFFECTIVE, _MOST_EXCESS, _LEAST_INSIDE = 50, 0.05, 0.87  # without a warning
_DIGITS = 6  # that are kept, so that machines which round differently have the same draws


class Drawn(NamedTuple):
    values: np.ndarray  # (draw, parameter), with the parameters of the fit's archive
    levels: np.ndarray  # (draw, time of the season)
    warnings: np.ndarray


def drawn(
    dataset: xr.Dataset, stored: Arrays, group: str, model: FittedModel, count: int, seed: int
) -> Drawn:
    """`stored` are the archive's inputs, and `model` is this group's. Raises SettingError."""
    if count * model.people_count > limits.FILLED_PEOPLE:
        raise SettingError(
            _KEY,
            f"may be at most {limits.FILLED_PEOPLE // model.people_count:,}, as each draw has a "
            f"table of the fit's {model.people_count:,} people. Lower it.",
        )
    section = FitSection.model_validate(parse(dataset.attrs["config"], "the fit").data["fit"])
    reading = inputs.unpack(stored) if stored else _reading_of_cells(dataset)
    fit = dict(report.groups(dataset))[group]
    with own_settings(), threads(None) as each:
        plan = design(section, reading)
        problem = plan.problem(reading.groups[group], Runner(map=each))
        if "outside_force" not in fit["parameter"]:  # format 1
            fit = join_groups({"": group_arrays(estimate(problem), reading.groups[group])})
        _require_bounds(fit, problem, plan.shared)
        if problem.likelihood.follows_time or plan.shared or section.L is not None:
            tell("Drawing from the fit's likelihood, which takes about as long as the fit did.")
        elsewhere = None
        if plan.shared:
            problems = {name: plan.problem(data) for name, data in reading.groups.items()}
            problem, elsewhere = rest_of_sharing(problems | {group: problem}, group, plan.shared)
        elif section.L is not None:
            from hhjax.studies.fit import ranges  # which imports the simulators

            problem = ranges.search(section, reading.groups[group], problem).fit.problem
        target = _Target(problem, fit, elsewhere)
        found = sampling.draw(
            lambda rows: list(each(target.at, rows)),
            target.scales(),
            target.correlation(),
            count=count,
            seed=seed,
            most=max(6 * count, int(np.clip(_SECONDS / problem.likelihood.seconds, 1500, 20_000))),
        )
    if found is None:
        problem_text = "the likelihood is 0 at nearly every point tried. Hold a rate with `fixed`."
        raise SettingError(_KEY, problem_text)
    return _as_reported(found, target, model)


def _reading_of_cells(dataset: xr.Dataset) -> Reading:
    """For a result with no copy of its data. Its table of counts may be all that there was."""
    groups: dict[str, Data] = {}
    kind = dataset.attrs["data_kind"]
    for name, fit in report.groups(dataset):
        sizes, shares = size_shares(fit, dataset)
        tested, observed = (fit[x].values.astype(int) for x in ("cell_tested", "observed"))
        if kind == "series" and len(sizes):
            groups[name] = Series(int(sizes[0]), fit["cell_time"].values, tested, observed)
        elif len(sizes) and not {"result_pair", "effect", "season_time"} & set(fit.dims):
            own, positive = (fit[x].values.astype(int) for x in ("cell_size", "cell_positive"))
            households = np.bincount(own, observed, sizes.max() + 1)[sizes]
            if np.allclose(households / observed.sum(), shares, rtol=1e-9, atol=0):
                groups[name] = tabulate(zip(own, tested, positive, observed, strict=True))
        if name not in groups:
            raise SettingError(
                _KEY,
                "needs the fit's data, and this file holds no copy of them. Fit again with "
                "`hhjax fit`, or with `hhjax.run(config, output=...)`, whose archives do.",
            )
    return Reading("series" if kind == "series" else "survey", groups, False, [], [])


def _require_bounds(fit: xr.Dataset, problem: Problem, shared: tuple[str, ...]) -> None:
    if not problem.free:
        raise SettingError(_KEY, "has no effect, as the fit holds every parameter. Remove it.")
    for name in _axes(problem, shared):
        one = fit.sel(parameter=name)
        reason = WITHHELD.get(one["status"].item())
        if reason is None and not np.isfinite(_ends(name, one)).all():
            reason = WITHHELD["unbounded"]
        if reason and not (name == "exponent" and one["status"] == "unidentified"):
            held = "b" if name == "outside_force" else name
            problem_text = (
                f"cannot draw {name}, as {reason}. Fit again with more data, or with {held} held."
            )
            raise SettingError(_KEY, printable(problem_text))


def _axes(problem: Problem, shared: tuple[str, ...]) -> list[str]:
    return [problem.given if name == "b" and "b" not in shared else name for name in problem.free]


def _limits(name: str) -> tuple[float, float]:
    """Those of the search, if they have no unit."""
    row = parameter(name)
    return row.search if row.search and not row.unit else row.range


def _ends(name: str, one: xr.Dataset) -> np.ndarray:
    """The estimate and its interval, with an effect as its log."""
    ends = np.array([one[x].item() for x in ("estimate", "lower", "upper")])
    with np.errstate(divide="ignore"):
        return ends.clip(*_limits(name)) if name in PARAMETERS else np.log(ends)


class _Target:
    """The likelihood as a function of the reported values of the free parameters."""

    def __init__(
        self, problem: Problem, fit: xr.Dataset, elsewhere: Callable[[Any], float] | None
    ) -> None:
        self.problem, self.fit, self.elsewhere = problem, fit, elsewhere
        self.names = _axes(problem, problem.shared)
        ends = np.array([_ends(name, fit.sel(parameter=name)) for name in self.names])
        self.is_known = np.isfinite(ends[:, 0])  # all but the exponent beside a `w` that may be 0
        self.ends = ends
        self.best = np.where(self.is_known, ends[:, 0], 1.0)
        self.details: list[str] = []
        self.top = self.at(self.best)[0]  # which compiles, before any threads start

    def at(self, row: np.ndarray) -> np.ndarray:
        """The log-likelihood, the derived quantities, and the levels through the season."""
        problem, likelihood = self.problem, self.problem.likelihood
        values = problem.defaults | dict(zip(self.names, row.tolist(), strict=True))
        vector = np.array(list(values.values()))
        no_slopes = np.zeros((0, len(vector)))
        found = likelihood.evaluate(problem.given, vector, no_slopes, Runner())[0]
        with np.errstate(invalid="ignore"):
            total = likelihood.weights @ found.units
        if self.elsewhere is not None and np.isfinite(total):
            total += self.elsewhere(values)
        self.details = [name for name in found.derived if name not in likelihood.withheld]
        return np.array([total, *(found.derived[name] for name in self.details), *found.levels])

    def correlation(self) -> np.ndarray:
        matrix = self.fit["covariance"].sel(parameter=self.names, other_parameter=self.names).values
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.sqrt(np.diag(matrix))
            return matrix / np.outer(errors, errors)

    def scales(self) -> list[sampling.Scale]:
        def limited(axis: int, name: str) -> sampling.Scale:
            scale, (low, high) = self._scale(axis, name), _limits(name)
            if name == "season_peak":  # so that no time of the period counts twice
                low, high = self.best[axis] + np.array([-0.5, 0.5]) * self.problem.period
            return lambda u: np.where((low <= scale(u)) & (scale(u) <= high), scale(u), np.nan)

        return [limited(axis, name) for axis, name in enumerate(self.names)]

    def _scale(self, axis: int, name: str) -> sampling.Scale:
        if not self.is_known[axis]:
            low, high = _limits(name)
            return sampling.on_line((low + high) / 2, low, high)
        if np.isinf(parameter(name).range[0]):
            return sampling.on_line(*self.ends[axis])
        # A distance from the end of the range, in which the likelihood has a slope there.
        origin, sign = (1.0, -1) if name in ACCURACY else (0.0, 1)
        power = 2 if name == "spread" else 1
        value, *interval = (sign * (self.ends[axis] - origin)) ** power
        near, far = sorted(interval)
        if near > 0:
            distance = sampling.above_zero(value, near, far)
        elif value > 0:
            error = self.fit["estimate_se"].sel(parameter=name).item()
            distance = sampling.down_to_zero(value, far, power * value ** (1 - 1 / power) * error)
        else:
            moved = self.best.copy()
            moved[axis] = origin + sign * (1e-3 * far) ** (1 / power)
            distance = sampling.from_zero(far, (self.top - self.at(moved)[0]) / (1e-3 * far))
        return lambda u: origin + sign * distance(sign * u) ** (1 / power)


def _as_reported(found: sampling.Draws, target: _Target, model: FittedModel) -> Drawn:
    columns = dict(zip(target.details, found.details.T, strict=False))
    for name, values in zip(target.names, found.values.T, strict=True):
        columns[name] = values if name in PARAMETERS else np.exp(values)
    if "gamma" in columns:
        columns["duration"] = 1 / columns["gamma"]
    ones = np.ones(len(found.values))
    table = np.column_stack([columns.get(name, x * ones) for name, x in model.estimates.items()])
    levels = found.details[:, len(target.details) :][:, : len(model.levels)]
    lower, upper = (
        target.fit[end].sel(parameter=model.parameter).values for end in ("lower", "upper")
    )
    lower, upper = np.where(lower < upper, [lower, upper], np.nan)  # rounding would miss a point
    inside = 1 - found.weights @ ((table < lower) | (table > upper))
    warnings = _warnings(found, model.parameter[inside.argmin()], inside.min())
    return Drawn(
        _rounded(table[found.chosen]), _rounded(levels[found.chosen]), np.array(warnings, str)
    )


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.strings.mod(f"%.{_DIGITS}g", values).astype(float)


def _warnings(found: sampling.Draws, name: str, inside: float) -> list[str]:
    """`inside` is the share of the weight in the interval of `name`, which has the least."""
    remedy = "Fit fewer parameters, or hold one that the data hardly determine."
    if found.effective < _LEAST_EFFECTIVE or found.excess > _MOST_EXCESS:
        return [
            "The draws follow the fit's likelihood only roughly, as it is far from a normal one: "
            f"they rest on {found.effective:.0f} effective points, and {found.excess:.0%} of its "
            f"weight is misplaced. So the range over draws may be wrong. {remedy}"
        ]
    if inside < _LEAST_INSIDE:
        text = (
            f"Only {inside:.0%} of the fit's likelihood lies within the 95% interval "
            f"of {name}, so the draws range more widely than it does. {remedy}"
        )
        return [printable(text)]
    return []
