"""Estimates with their intervals, and a verdict on what the data determine."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hhjax.inference.maximise import maximise
from hhjax.inference.objective import Objective, Trial, best_of
from hhjax.inference.profile import End, Quantity, Region

SAME_VALUE = 1e-3  # of two log-likelihoods


class ProfileEstimate(NamedTuple):
    value: float
    lower: float = np.nan
    upper: float = np.nan
    status: str = "fixed"  # or estimated, boundary, unbounded, unidentified, failed, withheld


def estimates(
    region: Region, quantities: Sequence[Quantity], doubtful: Mapping[str, int] | None = None
) -> dict[str, ProfileEstimate]:
    """`doubtful` gives the axes of parameters whose profile may be flat at its top."""
    objective, maximum = region.objective, region.maximum
    ends = region.intervals(quantities)
    limits = {end.limit: end.point for pair in ends.values() for end in pair if end.limit}
    # Where the likelihood is as high at a limit of the search, the maximum's place means nothing.
    runaway = {
        limit
        for limit, point in limits.items()
        if maximise(objective, point.z, objective.box.pinned(*limit), tolerance=1e-5).value
        > maximum.value - 10 * SAME_VALUE
    }

    twins = [
        twin
        for name, axis in (doubtful or {}).items()
        if (twin := _twin(region, axis, *(end.point for end in ends[name])))
    ]

    def judge(quantity: Quantity, low: End, high: End) -> ProfileEstimate:
        value, status = maximum.quantities[quantity.name], "estimated"
        if np.isnan([low.value, high.value]).any():
            status = "failed"
        elif (low.value, high.value) == quantity.range:
            value, status = np.nan, "unidentified"
        elif {low.limit, high.limit} & runaway:
            value, status = np.nan, "unbounded"
        elif any(_differ(value, twin.quantities[quantity.name], low, high) for twin in twins):
            value, status = np.nan, "unidentified"
        elif value in quantity.range:
            status = "boundary"
        return ProfileEstimate(value, low.value, high.value, status)

    return {quantity.name: judge(quantity, *ends[quantity.name]) for quantity in quantities}


def _twin(region: Region, axis: int, low: Trial, high: Trial) -> Trial | None:
    """A point as high as the maximum, but a quarter of the axis's interval away from it."""
    objective, maximum = region.objective, region.maximum
    quarter = (high.z[axis] - low.z[axis]) / 4
    for end, place in ((low, maximum.z[axis] - quarter), (high, maximum.z[axis] + quarter)):
        if low.z[axis] < place < high.z[axis]:
            start = maximum.z + (end.z - maximum.z) * quarter / abs(end.z[axis] - maximum.z[axis])
            found = maximise(objective, start, objective.box.pinned(axis, place), tolerance=1e-6)
            if found.value > maximum.value - 10 * SAME_VALUE:
                return found
    return None


def _differ(value: float, other: float, low: End, high: End) -> bool:
    return abs(other - value) > 0.01 * min(high.value - low.value, abs(value) + abs(other))


def covariance(region: Region, names: Sequence[str]) -> np.ndarray:
    """Of these quantities, from the curvature at the maximum."""
    if np.linalg.eigvalsh(region.information).min() <= 0:
        return np.full((len(names), len(names)), np.nan)
    slopes = np.array([region.maximum.slopes[name] for name in names])
    return slopes @ np.linalg.solve(region.information, slopes.T)


def higher_point(objective: Objective, maximum: Trial) -> Trial | None:
    """One that the searches have met, and that shows the maximum to be only a local one."""
    highest = best_of(objective.visited)
    return highest if highest.value > maximum.value + SAME_VALUE else None
