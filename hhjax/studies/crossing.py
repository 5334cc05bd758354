"""The smallest `L` at which something holds, and how firmly a grid and its errors pin it down."""

import math

import numpy as np
import xarray as xr

DOUBT = 2  # standard errors


def first_crossing(
    name: str, line: xr.Dataset, margin: xr.DataArray, se: xr.DataArray
) -> dict[str, float]:
    """The first `L` with a margin of 0 or more, and the least and greatest that it could be."""
    L = line.L.values
    margins = margin.values
    doubt = DOUBT * np.nan_to_num(se.values, nan=np.inf)

    def first(holds: np.ndarray) -> float:
        return float(L[holds][0]) if holds.any() else math.nan

    with np.errstate(invalid="ignore"):
        found = first(margins >= 0)
        surely_not = ~(margins + doubt >= 0)
        return {
            name: found,
            f"{name}_low": float(L[surely_not & ~(found <= L)].max(initial=0) + 1),
            f"{name}_high": first(margins - doubt >= 0),
        }


def crossing_text(name: str, line: xr.Dataset) -> str:
    value, low, high = (float(line[name + suffix]) for suffix in ("", "_low", "_high"))
    if low == high:
        return f"{name} = {value:.0f}"
    L = line.L.values
    between = L[(low <= L) & ~(high <= L)]
    reasons = [f"sampling error leaves L = {', '.join(map(str, between))} in doubt"] * bool(
        len(between)
    )
    if math.isnan(high):
        head = f"{name} is not reached" if math.isnan(value) else f"{name} = {value:.0f}"
        reasons.append(f"the grid ends at {L.max()}")
        return f"{head}; it is at least {low:.0f} ({', and '.join(reasons)})"
    reasons += ["the grid only brackets it"] * (len(between) < high - low)
    return f"{name} = {value:.0f}; it lies from {low:.0f} to {high:.0f} ({', and '.join(reasons)})"
