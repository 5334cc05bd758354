"""The reasons not to take an ensemble's summaries at face value."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from hhjax.archive.summary import point_label
from hhjax.engines import Point, engine_for

_FEW = 10
_DRIFT_ALARM = 3e-5  # the chance that a steady level is called drifting, in each direction
_RAREST_CHANCE = 1e-7  # rounding it to 32 bits changes it by 0.1%


def at_points(affected: xr.DataArray, message: str) -> list[str]:
    """One warning for all the affected points, naming the first few."""
    indices, dims = np.argwhere(affected.values), list(map(str, affected.dims))
    if not len(indices):
        return []
    if not dims:
        return [message]
    labels = [point_label(affected[tuple(index)], dims) for index in indices[:3]]
    places = "; ".join(labels + ["..."] * (len(indices) > 3))
    return [
        f"At {len(indices)} of {affected.size} points ({places}): {message[0].lower()}{message[1:]}"
    ]


def rounding_cautions(points: Sequence[Point]) -> list[str]:
    if all(engine_for(point).rarest_chance(point) >= _RAREST_CHANCE for point in points):
        return []
    return [
        f"The slowest process has a chance below {_RAREST_CHANCE:g} in each attempt or step. "
        "Chances are rounded to multiples of 2.3e-10, so its rate may be off by over 0.1%."
    ]


def ensemble_cautions(dataset: xr.Dataset, replicas: int) -> list[str]:
    is_empty = dataset.f.isnull()
    share = dataset.get("final_survival", xr.ones_like(dataset.f))
    alive = (share * replicas).round()
    strays = -stdtrit(np.maximum(alive.values - 1, 1), _DRIFT_ALARM) * dataset.f_drift_se
    return [
        *at_points(
            is_empty,
            "No replica is alive at any sample from burn_in on, so the summaries are NaN. Lower "
            "burn_in, or use quasi_stationary: true.",
        ),
        *at_points(
            ~is_empty & (share < 0.5),
            "Few replicas are alive at t_max (under half), and the summaries describe only those "
            "still alive. Use quasi_stationary: true, or a shorter window.",
        ),
        *at_points(
            ~is_empty & (share >= 0.5) & (alive < _FEW),
            f"Few replicas are alive (under {_FEW}), so the errors are rough. Raise replicas.",
        ),
        *at_points(
            abs(dataset.f_drift) > strays + 1e-12,
            "The level still drifts after burn_in (see f_drift), so f is not a steady value. Raise "
            "burn_in and t_max.",
        ),
    ]
