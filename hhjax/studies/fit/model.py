"""The model that a fit's archive describes, as the keywords of a `Model`."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hhjax.errors import SettingError, suggest
from hhjax.likelihood.parameters import factor_masks
from hhjax.likelihood.sample import Sample, sample_of
from hhjax.model.people import People
from hhjax.studies.fit import inputs, report
from hhjax.text import printable
from hhjax.workspace import Arrays

HOUSEHOLD_KEYS = ("n", "sizes", "members", "people")
WITHHELD = {
    "unidentified": "the data do not determine it",
    "unbounded": "the data give only one end of its interval",
    "failed": "the fit did not converge",
    "withheld": "it was withheld at that range",
}
_MOST_PEOPLE = 200_000  # in a table that copies of like households fill


def people_columns(sample: Sample) -> Arrays:
    """The people at their first rows, without their results. Like households are listed once."""
    copies: Counter[tuple[int, ...]] = Counter()
    for history in sample.histories:
        copies[tuple(sorted(history.first_rows))] += history.copies
    tables = sorted((sorted(sample.covariates[list(k)].tolist()), n) for k, n in copies.items())
    sizes = [len(table) for table, _ in tables]
    return {
        "effect": np.array(sample.effects),
        "person": np.arange(sum(sizes)),
        "person_household": np.repeat(np.arange(len(sizes), dtype=float), sizes),
        "person_copies": np.repeat([float(count) for _, count in tables], sizes),
        "person_covariates": np.array([row for table, _ in tables for row in table]),
    }


class FittedModel(NamedTuple):
    """One group's fit, as arrays that a simulation's archive can hold."""

    parameter: np.ndarray
    estimate: np.ndarray
    status: np.ndarray
    period: np.ndarray  # of the season, or 0
    levels: np.ndarray  # at equal steps through the season
    sizes: np.ndarray  # empty if the archive does not say
    shares: np.ndarray
    effect: np.ndarray
    person_household: np.ndarray
    person_copies: np.ndarray
    person_covariates: np.ndarray
    first_class: np.ndarray  # of the first effect that has classes

    @classmethod
    def of(cls, dataset: xr.Dataset, group: str, stored: Arrays | None = None) -> "FittedModel":
        """Of a dataset from `at_one_range`. `stored` are its archive's inputs."""
        fit = dict(report.groups(dataset))[group]
        names = fit["parameter"].values.astype(str)
        people = {"person_covariates": np.zeros((0, 0)), "effect": np.zeros(0, str)}
        people |= {"person_household": np.zeros(0), "person_copies": np.zeros(0)}
        if "effect" in fit.dims:
            listed = fit.isel(person=fit["person_copies"].notnull().values)
            people = {name: listed[name].values for name in people}
        elif stored and len(stored.get("effects", ())):  # an archive without the table
            reading = inputs.unpack(stored)
            columns = people_columns(sample_of(reading.groups[group], reading.effects))  # type: ignore[arg-type]
            people = {name: columns[name] for name in people}
        return cls(
            names,
            fit["estimate"].values,
            fit["status"].values.astype(str),
            np.array(float(fit.attrs.get("season", 0))),
            fit["season_f"].values if "season_f" in fit else np.zeros(0),
            *size_shares(fit, dataset),
            **people | {"effect": people["effect"].astype(str)},
            first_class=np.array(fit.attrs.get("first_class", "reference")),
        )

    @property
    def estimates(self) -> dict[str, float]:
        return dict(zip(self.parameter.tolist(), self.estimate.tolist(), strict=True))

    @property
    def people_count(self) -> int:
        """In the table of people, which is empty for a fit with no effects."""
        return int(min(self.person_copies.sum(), max(_MOST_PEOPLE, len(self.person_copies))))

    def keywords(self, given: Collection[str] = ()) -> dict[str, Any]:
        """Those of a `Model`, in the fit's unit of time.

        `given` names the keys that the caller has already. They are left out and never refused; any
        of HOUSEHOLD_KEYS stands for the households. Raises SettingError.
        """
        estimates = self.estimates
        model = {} if set(HOUSEHOLD_KEYS) & set(given) else self._households()
        for name in ("w", "b", "gamma", "exponent", "spread"):
            if name in given or name not in estimates:
                continue
            is_withheld = np.isnan(estimates[name])
            if is_withheld and name == "exponent" and model.get("w") == 0:
                continue  # it has no effect
            is_idle = is_withheld and name == "w" and self._lives_alone(model)
            model[name] = 0.0 if is_idle else self._known(name, name)
        if "season" not in given and self.period and self._known("season_amplitude", "season"):
            forces, levels = self.season_parts()
            factors = forces / levels / self._known("b", "season")
            model["season"] = {"period": float(self.period), "b": factors.tolist()}
        return model

    def season_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean outside force and the mean level in each of the season's steps."""
        count = len(self.levels)
        times = (np.arange(8 * count) + 0.5) / (8 * count)
        peak = self._known("season_peak", "season") / self.period
        waves = self.estimates["season_amplitude"] * np.cos(2 * np.pi * (times - peak))
        forces = self._known("outside_force", "season") * np.exp(waves)
        terms = np.fft.rfft(np.log(self.levels)) / count
        terms[1:-1] *= 2
        levels = np.exp((np.exp(2j * np.pi * np.outer(times, range(len(terms)))) @ terms).real)
        return forces.reshape(count, -1).mean(axis=1), levels.reshape(count, -1).mean(axis=1)

    def _known(self, name: str, key: str) -> float:
        """The estimate, unless it was withheld. Then `key` could stand in for it."""
        if np.isnan(value := self.estimates[name]):
            reason = WITHHELD[self.status[self.parameter == name].item()]
            problem = (
                f"the fit has no estimate of {name}, as {reason}. Give `{key}` beside `from`, "
                "or fit again with more data or with a rate held by `fixed`."
            )
            raise SettingError("model.from", printable(problem))
        return value

    def _lives_alone(self, model: Mapping[str, Any]) -> bool:
        return model.get("n") == 1 or ("people" in model and self.sizes.max() == 1)

    def _households(self) -> dict[str, Any]:
        if any(":" in name for name in self.estimates):
            return {"people": self._people()}
        if not len(self.sizes):
            raise SettingError(
                "model.from",
                "this older archive does not hold the size of every household. Give `n` or `sizes` "
                "beside `from`, or run the fit again.",
            )
        shares = dict(zip(self.sizes.tolist(), self.shares.tolist(), strict=True))
        return {"sizes": shares} if len(shares) > 1 else {"n": next(iter(shares))}

    def _people(self) -> People:
        if not len(self.effect):
            raise SettingError(
                "model.from",
                "this file does not hold the people that the fit's effects act on. Give `people` "
                "beside `from`, or run the fit again.",
            )
        covariates, names = self.person_covariates, tuple(self.effect.tolist())
        # A class that nobody here is in has no estimate, and needs none.
        ratios = [
            self._known(n, "people") if covariates[:, i].any() else 1 for i, n in enumerate(names)
        ]
        susceptibility, recovery, exposure = np.exp(
            factor_masks(names) * np.log(ratios) @ covariates.T
        )
        _, firsts, sizes = np.unique(self.person_household, return_index=True, return_counts=True)
        types, type_names = self._types()
        once = People(
            sizes=sizes.astype(np.int32),
            exposure=exposure[firsts],
            susceptibility=susceptibility,
            recovery=recovery,
            type=types,
            type_names=type_names,
        )
        # A larger survey is thinned evenly, which rounds each kind's share but keeps every total.
        ends = np.cumsum(self.person_copies[firsts])
        ends *= self.people_count / self.person_copies.sum()
        copies = np.diff(np.floor(ends + 0.5).astype(int), prepend=0)
        return once.taken(np.repeat(np.arange(len(sizes)), copies))

    def _types(self) -> tuple[np.ndarray, np.ndarray]:
        """Someone who is not listed has the mean of the household, which may be of no one class."""
        columns, equals, labels = np.strings.partition(self.effect, "=")
        if not (equals == "=").any():
            return np.zeros(len(self.person_covariates), np.int32), np.zeros(0, str)
        is_own = (equals == "=") & (columns == columns[equals == "="][0])
        marks = self.person_covariates[:, is_own]
        names = np.array([str(self.first_class), *labels[is_own], "unlisted"])
        places = np.where(
            np.isin(marks, (0, 1)).all(axis=1), marks @ np.arange(1, len(names) - 1), len(names) - 1
        )
        present, types = np.unique(places.astype(int), return_inverse=True)
        return types.astype(np.int32), names[present]


def with_imported(
    model: dict[str, Any], fit: FittedModel, share: float, seasonal: bool
) -> dict[str, Any]:
    """With a share of the fitted force moved from `b` to `importation`.

    `seasonal` says that the model's season is the fit's.
    """
    if not share:
        return model
    forces = (
        fit.season_parts()[0] if seasonal else np.array(fit.estimates["b"] * fit.estimates["f"])
    )
    if not (forces > 0).all():
        raise SettingError(
            "model.imported",
            "needs a steady outside force above 0, which the fit lacks. Give `importation`.",
        )

    def kept(b: Any) -> Any:
        return {k: kept(x) for k, x in b.items()} if isinstance(b, Mapping) else (1 - share) * b

    rates = (model.get("importation") or 0.0) + share * forces
    model = model | {"b": kept(model["b"]), "importation": float(rates.mean())}
    if seasonal:
        model["season"] = model["season"] | {"importation": (rates / rates.mean()).tolist()}
    return model


def at_one_range(dataset: xr.Dataset) -> xr.Dataset:
    if dataset.attrs.get("study") != "fit":
        raise SettingError("model.from", "is not the archive of a fit. Make one with `hhjax fit`.")
    if dataset.sizes.get("L", 1) > 1:
        raise SettingError("model.from", "has fits at several ranges. Fit again with one `L`.")
    return dataset.isel(L=0, missing_dims="ignore")


def chosen_group(dataset: xr.Dataset, group: str | None) -> str:
    """Its name, which is empty for a fit with no groups."""
    if "group" not in dataset.dims:
        if group is not None:
            raise SettingError("model.group", "has no effect, as the fit has no groups. Remove it.")
        return ""
    names = [str(name) for name in dataset["group"].values]
    if group is None and len(names) == 1:
        group = names[0]
    if group is None:
        problem = f"is missing, and the fit has groups. Choose one of {', '.join(names)}."
        raise SettingError("model.group", printable(problem))
    if str(group) not in names:
        problem = f"the fit has no group '{group}'. {suggest(str(group), names)}"
        raise SettingError("model.group", printable(problem))
    return str(group)


def size_shares(fit: xr.Dataset, dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Of one group. Both are empty if an archive of format 1 does not say."""
    if "size_share" in fit:
        sizes, weights = fit["size"].values, fit["size_share"].values
    else:
        sizes, weights = _format_1_sizes(fit, dataset)
    kept = weights > 0  # and not the NaN that pads a group
    totals = np.bincount(sizes[kept].astype(int), weights[kept])
    return np.flatnonzero(totals), totals[totals > 0] / totals.sum()


def _format_1_sizes(fit: xr.Dataset, dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Its table of counts leaves out households with no result, and a series has no such table."""
    if "cell_size" in fit:
        stated = re.search(r"([\d,]+) households", fit.attrs["data_summary"])
        if stated and int(stated[1].replace(",", "")) == dataset["observed"].sum():
            return fit["cell_size"].values, fit["observed"].values
    elif stated := re.search(r"(?:^  |[{,] ?)size: (\d+)\b", fit.attrs["config"], re.MULTILINE):
        return np.array([int(stated[1])]), np.ones(1)
    return np.zeros(0), np.zeros(0)
