"""The model that a fit's archive describes, as the keys of a config's `model:` section."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from hhjax.errors import SettingError, suggest
from hhjax.text import printable

_WITHHELD = {
    "unidentified": "the data do not determine it",
    "unbounded": "the data give only one end of its interval",
    "failed": "the fit did not converge",
    "withheld": "it was withheld at that range",
}


def fitted_model(
    dataset: xr.Dataset, group: str | None = None, *, given: Collection[str] = ()
) -> dict[str, Any]:
    """The rates, in the fit's unit of time, and `n` or `sizes`.

    `given` names the keys that the caller has already. They are left out and never refused; any
    of `n`, `sizes` and `members` stands for the households. Raises SettingError.
    """
    if dataset.attrs.get("study") != "fit":
        raise SettingError("model.from", "is not the archive of a fit. Make one with `hhjax fit`.")
    if dataset.sizes.get("L", 1) > 1:
        raise SettingError("model.from", "has fits at several ranges. Fit again with one `L`.")
    dataset = dataset.isel(L=0, missing_dims="ignore")
    fit = _chosen(dataset, group)
    # Its rates are of a person whose covariates are 0, under the force before the season's factor.
    names = [str(name) for name in fit["parameter"].values]
    beyond = [n for n in names if ":" in n or n in ("spread", "season_amplitude")]
    if beyond := [n for n in beyond if fit["estimate"].sel(parameter=n) != float(":" in n)]:
        problem = (
            f"the fit has {', '.join(beyond[:5])}, which a simulation cannot take from it. Its "
            "rates alone would give another epidemic. Fit again without, or write out the rates."
        )
        raise SettingError("model.from", printable(problem))
    model = {} if {"n", "sizes", "members"} & set(given) else _households(fit, dataset)
    for name in ("w", "b", "gamma", "exponent"):
        if name in given or name not in fit["parameter"].values:
            continue
        one = fit.sel(parameter=name)
        if reason := _WITHHELD.get(one["status"].item()):
            if name == "exponent" and model.get("w") == 0:
                continue  # it has no effect
            if name == "w" and model.get("n") == 1:
                model[name] = 0.0  # nor has this
                continue
            raise SettingError(
                "model.from",
                f"the fit has no estimate of {name}, as {reason}. Give `{name}` beside `from`, "
                "or fit again with more data or with a rate held by `fixed`.",
            )
        model[name] = float(one["estimate"])
    return model


def _chosen(dataset: xr.Dataset, group: str | None) -> xr.Dataset:
    if "group" not in dataset.dims:
        if group is not None:
            raise SettingError("model.group", "has no effect, as the fit has no groups. Remove it.")
        return dataset
    names = [str(name) for name in dataset["group"].values]
    if group is None and len(names) == 1:
        group = names[0]
    if group is None:
        problem = f"is missing, and the fit has groups. Choose one of {', '.join(names)}."
        raise SettingError("model.group", printable(problem))
    if str(group) not in names:
        problem = f"the fit has no group '{group}'. {suggest(str(group), names)}"
        raise SettingError("model.group", printable(problem))
    return dataset.isel(group=names.index(str(group)))


def _households(fit: xr.Dataset, dataset: xr.Dataset) -> dict[str, Any]:
    if "size_share" in fit:
        sizes, weights = fit["size"].values, fit["size_share"].values
    else:
        sizes, weights = _format_1_sizes(fit, dataset)
    kept = weights > 0  # and not the NaN that pads a group
    totals = np.bincount(sizes[kept].astype(int), weights[kept])
    shares = {size: float(total / totals.sum()) for size, total in enumerate(totals) if total}
    return {"sizes": shares} if len(shares) > 1 else {"n": next(iter(shares))}


def _format_1_sizes(fit: xr.Dataset, dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Its table of counts leaves out households with no result, and a series has no such table."""
    if "cell_size" in fit:
        stated = re.search(r"([\d,]+) households", dataset.attrs["data_summary"])
        if stated and int(stated[1].replace(",", "")) == dataset["observed"].sum():
            return fit["cell_size"].values, fit["observed"].values
    elif stated := re.search(r"(?:^  |[{,] ?)size: (\d+)\b", dataset.attrs["config"], re.MULTILINE):
        return np.array([int(stated[1])]), np.ones(1)
    raise SettingError(
        "model.from",
        "this older archive does not hold the size of every household. Give `n` or `sizes` beside "
        "`from`, or run the fit again.",
    )
