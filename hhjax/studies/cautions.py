"""The reasons not to take an ensemble's summaries at face value."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from hhjax.archive.summary import point_label
from hhjax.engines import Point, engine_for
from hhjax.studies.step_size import StepError

_FEW = 10
_DRIFT_ALARM = 3e-5  # the chance that a steady level is called drifting, in each direction
_RAREST_CHANCE = 1e-7  # rounding it to 32 bits changes it by 0.1%


def at_points(affected: xr.DataArray, message: str) -> list[str]:
    """One warning for all the affected points, naming the first few."""
    if "draw" in affected.dims and affected.any():
        counts = affected.sum("draw")
        most, draws = int(counts.max()), affected.sizes["draw"]
        if (counts.where(counts > 0, draws) < draws).any():
            amount = f"{'up to ' * (int((counts > 0).sum()) > 1)}{most} of {draws}"
            message = f"In {amount} draws, {message[0].lower()}{message[1:]}"
        affected = counts > 0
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
        "Chances are rounded to multiples of 2^-31 or 2^-32, so its rate may be off by over 0.1%."
    ]


def _deaths_response(
    dataset: xr.Dataset, replicas: int, rate: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """The bias of survival or extinction times, in standard errors, for an error's share of 1.

    The standard error of the mean extinction time comes second.
    """
    alive, end = dataset.survival, dataset.time
    start = end.shift(time=1, fill_value=0.0)
    # Those dead from the start owe nothing to the step.
    deaths = (alive.shift(time=1, fill_value=1.0) - alive).where(end > 0, 0)
    dead = deaths.sum("time") + alive.isel(time=-1, drop=True) - dataset.final_survival
    dead, shares = dead.where(dead > 0), deaths / deaths.sum("time").where(lambda total: total > 0)
    mean = (shares * (start + end) / 2).sum("time")
    variance = (shares * (((start + end) / 2 - mean) ** 2 + (end - start) ** 2 / 12)).sum("time")
    # Deaths that go on late come over a barrier, whose height is the log of the lifetime.
    late = (2 * shares.where(end > end[-1] / 2).sum("time")).clip(max=1)
    barrier = xr.ufuncs.log((rate * float(end[-1]) / dead).clip(1))
    spread = variance.where(variance > 0) ** 0.5
    powers = -xr.ufuncs.log(dead), late * barrier, mean / spread
    root = (dead * replicas) ** 0.5
    return root * functools.reduce(xr.ufuncs.fmax, powers).clip(1), spread / root


def step_cautions(dataset: xr.Dataset, replicas: int, step: StepError | None) -> list[str]:
    """Extinction turns on fluctuations, which a step damps. The estimate errs on the high side."""
    if step is None:
        return []
    if "lifetime" in dataset:
        what = "lifetime by more than its error"
        barrier = xr.ufuncs.log(step.rate * dataset.lifetime).clip(1)
        response = barrier * dataset.lifetime / dataset.lifetime_se
        time_se = dataset.lifetime_se
    elif "final_survival" in dataset:
        what = "survival and extinction times by more than their errors"
        response, time_se = _deaths_response(dataset, replicas, step.rate)
    else:
        return []
    damping = response * step.share(dataset.tau)
    rounding = dataset.tau / 2 / time_se  # at any order, a death counts at its step's end
    errors = xr.ufuncs.fmax(damping, rounding).transpose(*dataset.f.dims)
    if not (errors > 1).any():
        return []
    shrink = xr.ufuncs.fmax(damping ** (1 / step.order), rounding)
    small = float((dataset.tau / shrink.where(errors > 1)).min())
    return at_points(
        errors > 1,
        f"The step tau may bias the {what}; a step tends to delay extinction. Use `method: exact`, "
        f"or lower tau to about {small:.1g}.",
    )


def exponent_cautions(dataset: xr.Dataset) -> list[str]:
    if "z" not in dataset:
        return []
    return at_points(
        dataset.z.isnull() | dataset.beta_over_nu.isnull(),
        "The sizes do not yet follow one power, so z or beta_over_nu is withheld. Lower "
        "critical.precision, which makes every size larger.",
    )


def ensemble_cautions(dataset: xr.Dataset, replicas: int | xr.DataArray) -> list[str]:
    """`replicas` counts those that are independent."""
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
