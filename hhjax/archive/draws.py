"""A result over draws from a fit, as the mean and the range that holds 95% of them."""

import math
import warnings

import numpy as np
import xarray as xr

RANGE = {"_2.5%": 0.025, "_97.5%": 0.975}  # the suffix of each end, and its quantile


def over_draws(dataset: xr.Dataset) -> xr.Dataset:
    """Each summary's mean and range, without the replicas. Draws that have no value are left out.

    The attribute `draws` holds their number. A result with no draws is returned as it is.
    """
    if "draw" not in dataset.dims:
        return dataset
    found = dataset.drop_dims("draw").assign_attrs(draws=dataset.sizes["draw"])
    for name, array in dataset.data_vars.items():
        if "draw" not in array.dims or "replica" in array.dims or str(name).endswith("_se"):
            continue
        values = array.transpose("draw", ...).values
        dims = [dim for dim in array.dims if dim != "draw"]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of all NaN
            found[name] = dims, np.nanmean(values, 0)
            if f"{name}_se" in dataset:
                found[f"{name}_se"] = dims, np.nanstd(values, 0) / math.sqrt(len(values))
            ends = np.nanquantile(values, list(RANGE.values()), axis=0)
        for suffix, end in zip(RANGE, ends, strict=True):
            found[f"{name}{suffix}"] = dims, end
    return found


def ends_of(summary: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Of the range over draws if there is one, and else of one standard error."""
    if "draws" in summary.attrs:
        low, high = (summary[name + suffix].values for suffix in RANGE)
        return low, high
    value = summary[name].values
    error = summary[f"{name}_se"].values
    return value - error, value + error


def with_range(value: float, low: float, high: float) -> str:
    """To the second digit of the range's width."""
    if math.isnan(value):
        return "-"
    if not high > low:
        mean, end = (f"{x:.3g}" if abs(x) < 100 else f"{x:.0f}" for x in (value, low))
        return mean if mean == end else f"{mean} ({end} to {end})"
    decimals = max(1 - math.floor(math.log10(high - low)), 0)
    form = f".{decimals}f" if decimals <= 10 else ".6g"
    return f"{value:{form}} ({low:{form}} to {high:{form}})"
