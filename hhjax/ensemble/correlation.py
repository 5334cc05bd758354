"""The covariance of two households' counts against their distance, and its decay length."""

import math

import numpy as np

from hhjax.ensemble.resampling import jackknife_error, leave_one_out
from hhjax.ensemble.summaries import samples_in_window, window_totals
from hhjax.ensemble.task import Protocol
from hhjax.workspace import Arrays

_WINDOW = 6  # mean distances; further out, noise outweighs the 2% of an exponential that is left


def _mean_distances(covariance: np.ndarray) -> np.ndarray:
    """The mean distance, weighted by covariance, within each window from 1 outwards."""
    apart = covariance[..., 1:]
    return (apart * np.arange(1, apart.shape[-1] + 1)).cumsum(-1) / apart.cumsum(-1)


def _length(covariance: np.ndarray, partial: np.ndarray) -> tuple[float, float]:
    """The decay length of the exponential that has the same mean distance."""
    means = _mean_distances(covariance)
    fitting = np.flatnonzero(np.arange(1, means.size + 1) >= _WINDOW * np.maximum(means, 1))
    if not fitting.size:
        return math.nan, math.nan  # the ring is too short to show the decay
    last = fitting[0]
    weight = covariance[1 : last + 2].sum()
    if not weight > 4 * jackknife_error(partial[:, 1 : last + 2].sum(1)):
        return math.nan, math.nan  # no correlation stands out from the noise
    length, others = (-1 / np.log1p(-1 / x[..., last]) for x in (means, _mean_distances(partial)))
    return float(length), float(jackknife_error(others))


def correlations(
    replicas: Arrays, m: int, protocol: Protocol, pool: int = 1
) -> dict[str, float | np.ndarray]:
    """Replicas depend on each other in runs of `pool`."""
    samples = samples_in_window(replicas, protocol)
    sums = np.column_stack([samples, window_totals(replicas, samples), replicas["pair_sums"]])
    sums = np.add.reduceat(sums, np.arange(0, len(sums), pool))

    def covariance(pooled: np.ndarray) -> np.ndarray:
        per_household = pooled[..., 1:] / (m * pooled[..., :1])
        return per_household[..., 1:] - per_household[..., :1] ** 2

    with np.errstate(divide="ignore", invalid="ignore"):
        whole = covariance(sums.sum(0))
        partial = covariance(leave_one_out(sums[sums[:, 0] > 0]))
        length, length_se = _length(whole, partial)
        return {
            "covariance": whole,
            "covariance_se": jackknife_error(partial),
            "correlation_length": length,
            "correlation_length_se": length_se,
        }
