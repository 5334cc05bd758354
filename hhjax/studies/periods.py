"""Summaries under a season: a window of whole periods, and whether its samples do them justice."""

import dataclasses
import math
from typing import Any

import numpy as np
import xarray as xr

from hhjax.ensemble.task import Protocol
from hhjax.studies.cautions import at_points

_ROUNDING = 1e-9  # as a share of a period
_WIDEST_GAP = 1 / 6  # of a period, between the phases of the samples


def whole_periods(protocol: Protocol, period: float) -> int:
    """From `burn_in` to the last sample."""
    return max(math.floor((protocol.times[-1] - protocol.burn_in) / period + _ROUNDING), 0)


def over_whole_periods(protocol: Protocol, period: float) -> Protocol:
    """With its window cut at the start to whole periods, and halved between two of them."""
    times = protocol.times
    if not (count := whole_periods(protocol, period)):
        return protocol

    def first_of_last(periods: int) -> float:
        start = times[-1] - (periods - _ROUNDING) * period
        return float(times[min(np.searchsorted(times, start), len(times) - 1)])

    window: dict[str, Any] = {"burn_in": first_of_last(count)}
    if count > 1:
        window["halfway"] = first_of_last(count // 2)
    return dataclasses.replace(protocol, **window)


def season_cautions(
    dataset: xr.Dataset, protocol: Protocol, period: float, count: int
) -> list[str]:
    """`count` is the number of whole periods in the protocol's window."""
    if not count:
        return [
            "The samples from burn_in on span less than one period, so f and the sigmas describe "
            f"only a part of the season. Raise t_max to {protocol.burn_in + period:.6g} or more."
        ]
    first = protocol.window[0]
    phases = protocol.times[first:] / period % 1
    order = np.argsort(phases)
    gaps = np.diff(phases[order], append=phases[order[0]] + 1)
    note = (
        "The samples do not cover the season evenly, so f and the sigmas are biased. Give a "
        f"sample_every that divides the period into a dozen or more, such as {period / 12:.12g}."
    )
    if gaps.max() > _WIDEST_GAP + _ROUNDING:
        return [note]
    # Samples at one phase share its weight, which is the part of the period that is nearest.
    distinct = np.cumsum(np.r_[0, gaps[:-1] > _ROUNDING])
    distinct[distinct == distinct[-1]] *= bool(gaps[-1] > _ROUNDING)
    shares = np.bincount(distinct, (gaps + np.roll(gaps, 1)) / 2) / np.bincount(distinct)
    excess = xr.DataArray((shares[distinct] - 1 / len(order))[np.argsort(order)], dims="time")
    bias = (dataset.f_mean.isel(time=slice(first, None)) * excess).sum("time")
    return at_points(abs(bias) > dataset.f_se + 1e-9, note)
