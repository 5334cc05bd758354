"""From the `fit:` section and its data to what is fitted and what is held."""

from typing import NamedTuple

import numpy as np

from hhjax.config.fit_section import FitSection
from hhjax.errors import SettingError, suggest
from hhjax.likelihood.base import Likelihood, Runner
from hhjax.likelihood.classes import MOST_STATES, state_count
from hhjax.likelihood.data import Data, PersonResults, Series, Survey, covers, totals
from hhjax.likelihood.parameters import ACCURACY, ESTIMABLE, FACTORS, PARAMETERS, parameter
from hhjax.likelihood.problem import Effect, Problem
from hhjax.likelihood.sample import sample_of
from hhjax.likelihood.steady import SteadyLikelihood
from hhjax.tables import Reading
from hhjax.text import printable

_SEASON = ("season_amplitude", "season_peak")
_MOST_PERIODS = 100  # in one gap between visits


class Design(NamedTuple):
    """What the problems of all the groups have in common."""

    free: tuple[str, ...]
    fixed: dict[str, float]
    shared: tuple[str, ...]
    effects: tuple[Effect, ...]
    time_scale: float
    period: float | None

    def problem(self, data: Data, runner: Runner = Runner()) -> Problem:  # noqa: B008
        likelihood: Likelihood
        idle = set()
        if isinstance(data, Series):
            from hhjax.likelihood.series import SeriesLikelihood  # which imports the whole SCF

            likelihood = SeriesLikelihood(data)
        else:
            names = tuple(effect.name for effect in self.effects)
            sample = sample_of(data, names, self.period)
            likelihood = SteadyLikelihood(
                sample,
                has_spread="spread" in (*self.free, *self.fixed),
                is_perfect=(self.fixed.get("sensitivity") == 1, self.fixed.get("specificity") == 1),
                report=runner.report,
            )
            idle = {name for i, name in enumerate(names) if not sample.covariates[:, i].any()}
        if not likelihood.shares[1:].any():
            idle |= {"w", "exponent"}
        idle -= set(self.shared)
        return Problem(
            likelihood,
            tuple(name for name in self.free if name not in idle),
            self.fixed,
            self.effects,
            self.time_scale,
            self.period or 1.0,
            tuple(name for name in self.free if name in idle),
            runner=runner,
        )


def design(section: FitSection, reading: Reading) -> Design:
    """Raises InputError."""
    gaps = np.concatenate([_gaps(data) for data in reading.groups.values()])
    gaps = gaps[gaps > 0]
    for key in ("fixed", "free", "shared"):
        for name in getattr(section, key):
            if ":" in name and name not in reading.effects:
                choices = (
                    suggest(name, reading.effects) if reading.effects else "Add it to `effects`."
                )
                raise SettingError(
                    f"fit.{key}", printable(f"there is no effect '{name}'. {choices}")
                )
    free = _free(section, reading, has_time=gaps.size > 0)
    if reading.kind == "series" and "gamma" not in (*free, *section.fixed):
        raise SettingError(
            "fit.fixed",
            "a series needs the recovery rate, in the unit of its times. Give `--gamma RATE` "
            "(`fixed: {gamma: RATE}`), or fit it with `--free gamma` (`free: [gamma]`).",
        )
    usual = {"gamma": 1.0, "sensitivity": section.sensitivity, "specificity": section.specificity}
    fixed = {name: value for name, value in usual.items() if name not in free}
    fixed |= {n: x if n in PARAMETERS else float(np.log(x)) for n, x in section.fixed.items()}
    shared = _shared(section, reading, free)
    if section.season:
        _check_season(section, reading, free, shared, gaps)
    effects = _effects(reading, free, fixed, shared, has_time=gaps.size > 0 or bool(section.season))
    time_scale = float(np.median(gaps)) if gaps.size else 1.0
    return Design(free, fixed, shared, effects, time_scale, section.season)


def _shared(section: FitSection, reading: Reading, free: tuple[str, ...]) -> tuple[str, ...]:
    chosen = set()
    for given in section.shared:
        own = {name for name in free if given in (name, name.partition(":")[0])}
        if not own:
            freeing = f", or fit it with `--free {given}`" * (
                given in ("exponent", "spread", *ACCURACY)
            )
            raise SettingError(
                "fit.shared",
                f"{given} is not fitted, so it cannot be shared. This fit has "
                f"{', '.join(free) or 'nothing free'}. Remove it{freeing}.",
            )
        chosen |= own
    if section.shared and len(reading.groups) < 2:
        raise SettingError("fit.shared", "has no effect, as there is only one group. Remove it.")
    empty = [name for name, data in reading.groups.items() if not totals(data)[2]]
    if empty and "b" in section.shared and reading.kind != "series":
        problem = (
            f"the group '{empty[0]}' has no positive result, so it has no endemic level for a "
            "shared b to explain. Give each group its own b, or leave that group's rows out."
        )
        raise SettingError("fit.shared", printable(problem))
    return tuple(name for name in free if name in chosen)


def _gaps(data: Data) -> np.ndarray:
    if isinstance(data, PersonResults):
        return np.concatenate([np.diff(household.times) for household in data.households])
    return np.diff(data.time) if isinstance(data, Series) else np.empty(0)


def _sizes(reading: Reading) -> set[int]:
    def own(data: Data) -> set[int]:
        if isinstance(data, PersonResults):
            return {household.size for household in data.households}
        return set(data.size.tolist()) if isinstance(data, Survey) else {data.size}

    return set().union(*map(own, reading.groups.values()))


def _free(section: FitSection, reading: Reading, has_time: bool) -> tuple[str, ...]:
    usual = {"w", "b", *reading.effects, *_SEASON * bool(section.season)}
    if reading.kind == "series":
        usual.add("f0")
    if reading.kind == "people" and has_time:
        usual.add("gamma")
    for key, names in (("fit.fixed", section.fixed), ("fit.free", section.free)):
        if "f0" in names and "f0" not in usual:
            raise SettingError(key, "f0 has no effect, as only a series has a start. Remove it.")
        for name in set(names) & set(_SEASON) - usual:
            raise SettingError(key, f"{name} has no effect without `season`. Give its period.")
        for name in set(names) & {"spread", *ACCURACY} if reading.kind == "series" else ():
            raise SettingError(key, f"a series shows only a level, and not {name}. Remove it.")
    if "gamma" in section.free and not has_time:
        raise SettingError(
            "fit.free",
            "one visit cannot show how fast people recover. Give gamma, or leave it out.",
        )
    if section.free and usual >= set(section.free):
        raise SettingError(
            "fit.free",
            f"has no effect, as these data fit {', '.join(sorted(usual))} anyway. Remove it, "
            "and hold any of them with `fixed`.",
        )
    _check_exponent(section, _sizes(reading))
    chosen = (usual | set(section.free)) - set(section.fixed)
    return tuple(name for name in (*ESTIMABLE, *reading.effects) if name in chosen)


def _check_exponent(section: FitSection, sizes: set[int]) -> None:
    key = "fit.free" if "exponent" in section.free else "fit.fixed"
    if "exponent" not in (*section.free, *section.fixed):
        return
    if max(sizes) <= 2 or section.fixed.get("w") == 0:
        raise SettingError(
            key, "the exponent has no effect with w = 0 or no household above 2 people. Remove it."
        )
    if key == "fit.free" and len(sizes - {1}) < 2 and "w" not in section.fixed:
        raise SettingError(
            key, "telling the exponent from w takes households of two sizes above 1. Remove it."
        )


def _check_season(
    section: FitSection,
    reading: Reading,
    free: tuple[str, ...],
    shared: tuple[str, ...],
    gaps: np.ndarray,
) -> None:
    def refusal(problem: str) -> SettingError:
        return SettingError("fit.season", printable(problem))

    assert section.season
    groups = {
        name: data for name, data in reading.groups.items() if isinstance(data, PersonResults)
    }
    if not groups:
        raise refusal(f"needs people's results with their times, not a {reading.kind}. Remove it.")
    times = {
        n: np.concatenate([h.start + h.times for h in d.households]) for n, d in groups.items()
    }
    if set(_SEASON) & set(free) <= set(shared):
        times = {"": np.concatenate(list(times.values()))} if set(_SEASON) & set(free) else {}
    for name in (name for name, own in times.items() if not covers(own, section.season)):
        where = f" in the group '{name}'" * bool(name)
        raise refusal(
            f"the times{where} cover too little of a period of {section.season:g}. A season "
            "takes three times of the period, with no half of it left out. Check that the "
            "period is in the unit of the times, which is days for dates, or remove it."
        )
    if gaps.max(initial=0) > _MOST_PERIODS * section.season:
        raise refusal(
            f"a gap between visits is over {_MOST_PERIODS} periods long. Give the period in the "
            "unit of the times, which is days for dates."
        )
    if "gamma" not in (*free, *section.fixed):
        raise refusal(
            "with one visit to each household it needs the recovery rate, in the times' unit. "
            "Give `--gamma RATE` (`fixed: {gamma: RATE}`)."
        )
    for home in (home for data in groups.values() for home in data.households):
        if home.covariates is not None and home.size > 11:
            alike = np.unique(home.covariates[0], axis=0, return_counts=True)[1].tolist()
            if state_count([*alike, home.size - sum(alike)]) > MOST_STATES:
                raise refusal(
                    f"a household of {home.size} has too many kinds of people to follow through a "
                    "season: the product of (count + 1) over the kinds may be at most "
                    f"{MOST_STATES:,}. Use fewer effects, or make classes of a number with `cuts`."
                )


def _effects(
    reading: Reading,
    free: tuple[str, ...],
    fixed: dict[str, float],
    shared: tuple[str, ...],
    has_time: bool,
) -> tuple[Effect, ...]:
    """Refuses any that the data could not tell from the rates and the other effects."""
    if not reading.effects:
        return ()
    groups = [_covariates(data) for data in reading.groups.values()]
    rows = np.concatenate(groups)
    is_mark = np.isin(rows, (0, 1)).all(axis=0)
    contrasts = np.where(is_mark, 1.0, 2 * rows.std(axis=0))
    within = [own - (rows if "b" in shared else own).mean(axis=0) for own in groups]
    centred = np.concatenate(within) / np.where(contrasts > 0, contrasts, 1) / len(rows) ** 0.5
    # One visit shows only s / r, and with no spread at home only the product s e matters.
    alike = {factor: factor for factor in FACTORS}
    if not has_time:
        alike["recovery"] = "susceptibility"
    if fixed.get("w") == 0 or _sizes(reading) == {1}:
        alike["exposure"] = "susceptibility"
    taken: dict[str, list[int]] = {}
    for index, name in enumerate(reading.effects):
        if name not in free:
            continue
        others = taken.setdefault(alike[name.partition(":")[0]], [])
        if np.linalg.matrix_rank(centred[:, [*others, index]], tol=1e-7) <= len(others):
            cause = "its column is constant" + " within each group" * (len(groups) > 1)
            if np.linalg.norm(centred[:, index]) > 1e-7:
                earlier = ", ".join(reading.effects[other] for other in others)
                cause = f"in these data it is a combination of {earlier}"
            raise SettingError("fit.effects", f"{name} cannot be estimated, as {cause}. Remove it.")
        others.append(index)
        if contrasts[index] < parameter(name).search[1] / 700:  # type: ignore[index]
            raise SettingError(
                "fit.effects",
                f"the values of {name} differ so little that the ratio for a whole unit may "
                "overflow. Give the column in a smaller unit.",
            )
    return tuple(map(Effect, reading.effects, rows.mean(axis=0).tolist(), contrasts.tolist()))


def _covariates(data: Data) -> np.ndarray:
    """A row for each person and visit, or each row of a survey."""
    if isinstance(data, Survey):
        return data.covariates
    assert isinstance(data, PersonResults)
    tables = (home.covariates for home in data.households if home.covariates is not None)
    return np.concatenate([table.reshape(-1, table.shape[2]) for table in tables])
