"""One point's estimates from its replicas' sums. Errors come from the scatter among replicas."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from hhjax.ensemble.scatter import Scatter
from hhjax.ensemble.susceptibility import susceptibility
from hhjax.ensemble.task import SLACK, Protocol
from hhjax.model.point import Point
from hhjax.workspace import Arrays

FEWEST_RESTARTS = 10  # for a lifetime; with fewer there is only a bound


def samples_in_window(replicas: Arrays, protocol: Protocol) -> np.ndarray:
    return np.maximum(replicas["samples_alive"] - protocol.window[0], 0).astype(np.float64)


def window_totals(replicas: Arrays, samples: np.ndarray) -> np.ndarray:
    return replicas["origin"] * samples + replicas["total"]


def _deviation(name: str, variance: float, error: float) -> dict[str, float]:
    sigma = math.sqrt(max(variance, 0))
    return {name: sigma, f"{name}_se": error / (2 * sigma) if sigma else error}


def _levels(
    replicas: Arrays, point: Point, samples: np.ndarray, scatter: Scatter
) -> dict[str, float]:
    if not (count := samples.sum()):
        names = "f", "sigma_total", "sigma_household"
        return {name + suffix: math.nan for name in names for suffix in ("", "_se")}
    m = point.m
    people = point.households.people
    mean = window_totals(replicas, samples).sum() / count
    shift = replicas["origin"] - mean
    excess = replicas["total"] + shift * samples
    squares = replicas["total_squared"] + shift * (2 * replicas["total"] + shift * samples)
    variance = squares.sum() / count if count > 1 else math.nan  # one number shows no spread
    moments = replicas["household_squares"] / m
    moment = moments.sum() / count
    effects = moments - moment * samples - 2 * mean * excess / m**2
    household_variance = moment - (mean / m) ** 2
    household_error = scatter.error(effects, samples, household_variance)
    return (
        {"f": mean / people, "f_se": scatter.error(excess, samples, mean) / people}
        | _deviation(
            "sigma_total", variance, scatter.error(squares - variance * samples, samples, variance)
        )
        | _deviation("sigma_household", household_variance, household_error)
    )


def _drift(
    replicas: Arrays, point: Point, protocol: Protocol, samples: np.ndarray, scatter: Scatter
) -> dict[str, float]:
    """The level in the window's later half, less that in its earlier half."""
    first, middle, _ = protocol.window
    early = np.minimum(samples, middle - first)
    late = samples - early
    if np.count_nonzero(late) < 2 or not early.any():
        return {"f_drift": math.nan, "f_drift_se": math.nan}
    early_totals = replicas["origin"] * early + replicas["total_early"]
    late_totals = window_totals(replicas, samples) - early_totals
    before, after = early_totals.sum() / early.sum(), late_totals.sum() / late.sum()
    effects = (late_totals - after * late) / late.sum() - (
        early_totals - before * early
    ) / early.sum()
    people = point.households.people
    error = scatter.noise(effects * samples.sum(), samples)
    return {"f_drift": (after - before) / people, "f_drift_se": error / people}


def _lifetime(
    restarts: np.ndarray, point: Point, protocol: Protocol, scatter: Scatter
) -> dict[str, float]:
    """The time that replicas ran after `burn_in`, over the number of times that they died."""
    start, end = protocol.burn_in, protocol.t_max
    if point.tau:
        start, end = (point.tau * math.floor(t * SLACK / point.tau) for t in (start, end))
    exposure = restarts.size * (end - start)
    deaths = int(restarts.sum())
    if deaths < FEWEST_RESTARTS:
        bound = exposure / gammaincinv(deaths + 1, 0.95)  # Poisson, one-sided
        return {"lifetime": math.nan, "lifetime_se": math.nan, "lifetime_lower_bound": bound}
    lifetime = exposure / deaths
    return {
        "lifetime": lifetime,
        "lifetime_se": scatter.lifetime_error * lifetime,
        "lifetime_lower_bound": math.nan,
    }


def by_group(replicas: Arrays, point: Point, protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """The level of each of the households' groups, or of everyone, and its error."""
    samples = samples_in_window(replicas, protocol)
    people = point.groups
    totals = replicas["group_totals"] if people else window_totals(replicas, samples)[:, None]
    means = totals.sum(0) / (samples.sum() or math.nan)
    scatter = Scatter(replicas, point, protocol)
    errors = [
        scatter.error(column - mean * samples, samples, mean)
        for column, mean in zip(totals.T, means, strict=True)
    ]
    scale = np.array(people or [point.households.people])
    return means / scale, errors / scale


def summarize(replicas: Arrays, point: Point, protocol: Protocol) -> dict[str, Any]:
    samples = samples_in_window(replicas, protocol)
    scatter = Scatter(replicas, point, protocol)
    found = _levels(replicas, point, samples, scatter)
    found |= _drift(replicas, point, protocol, samples, scatter)
    if protocol.quasi_stationary:
        found |= _lifetime(replicas["restarts"], point, protocol, scatter)
        return found | susceptibility(replicas, protocol, scatter)
    dead_from = np.bincount(replicas["samples_alive"], minlength=len(protocol.times) + 1)
    alive = float(np.isnan(replicas["extinction_time"]).mean())
    shares = (samples.size - dead_from.cumsum()[:-1]) / samples.size
    survival: dict[str, Any] = {
        "survival": shares,
        "survival_se": np.sqrt(shares * (1 - shares) / samples.size),
        "final_survival": alive,
        "final_survival_se": math.sqrt(alive * (1 - alive) / samples.size),
    }
    blank = math.nan if point.importation else 1  # nobody dies out
    return found | {name: blank * value for name, value in survival.items()}
