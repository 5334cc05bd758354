"""`chi` and `moment_ratio`: the fluctuations of the number infected, given survival.

Where replicas differ in their households, each has a mean of its own. The variance about that mean
and the mean's square are then averaged over the arrangements. The square is the product of the
means in the two halves of the window, since one mean's square would hold its own noise.
"""

import math
from typing import NamedTuple

import numpy as np

from hhjax.ensemble.scatter import BIASES_COVERED, Scatter
from hhjax.ensemble.task import Protocol
from hhjax.workspace import Arrays

LONGEST_MEMORY = 0.3  # with more, one arrangement's mean is too poorly known


class Fluctuations(NamedTuple):
    chi: float = math.nan
    chi_se: float = math.nan
    moment_ratio: float = math.nan
    moment_ratio_se: float = math.nan
    chi_noise: float = math.nan  # the part of its error that is independent from run to run
    chi_bias: float = math.nan  # with its sign
    # The variance of a replica's mean over half the window, as a share of that of one sample. It is
    # about 4 correlation times over the window's length.
    memory: float = math.nan


def fluctuations(replicas: Arrays, protocol: Protocol, scatter: Scatter) -> Fluctuations:
    """Of a quasi-stationary run, in which every replica has all the samples."""
    first, middle, end = protocol.window
    count = end - first
    if count < 1 + scatter.is_arranged or count * len(replicas["total"]) < 2:
        return Fluctuations()
    # Each is taken from the replica's `origin`, as its sums are.
    shift = replicas["total"] / count
    early = replicas["total_early"] / max(middle - first, 1)
    late = (replicas["total"] - replicas["total_early"]) / (end - middle)
    squares = replicas["total_squared"] / count
    means = replicas["origin"] + shift
    mean = means.mean()
    half_variance = np.mean((late - early) ** 2) / 2
    if scatter.is_arranged:
        variances = squares - shift**2 + (late - early) ** 2 / 4
        mean_squares = means**2 - (late - early) ** 2 / 4
    else:
        variances = squares - shift**2 + (means - mean) ** 2
        mean_squares = mean * (2 * means - mean)  # to first order in each replica's mean
        half_variance = max(half_variance, 2 * means.var())
    variance = max(variances.mean(), 0.0)
    memory = half_variance / variance if variance else 0.0
    # The halves are correlated where they meet, which lowers the variance by this share.
    lost = memory**2 / 4 if scatter.is_arranged else 0.0
    # The relative noise of one replica's variance.
    within = math.sqrt(memory) if scatter.is_arranged else math.inf
    weights = np.ones(len(means))

    def effects(below: np.ndarray) -> np.ndarray:
        return (variances - variance * below / below.mean()) / below.mean()

    def error(below: np.ndarray) -> float:
        ratio = variance / below.mean()
        sampling = scatter.error(effects(below), weights, ratio, within * ratio)
        # The noise is at least that of independent replicas, whatever a few pools happen to show.
        least = effects(below).var() / len(means)
        shortfall = max(least - scatter.noise(effects(below), weights) ** 2, 0)
        return math.hypot(sampling, math.sqrt(shortfall), BIASES_COVERED * lost * ratio)

    chi = variance / mean
    return Fluctuations(
        chi=chi,
        chi_se=error(means),
        moment_ratio=1 + variance / mean_squares.mean(),
        moment_ratio_se=error(mean_squares),
        chi_noise=scatter.noise(effects(means), weights),
        chi_bias=scatter.bias(effects(means), weights, within * chi) - lost * chi,
        memory=memory,
    )


def susceptibility(replicas: Arrays, protocol: Protocol, scatter: Scatter) -> dict[str, float]:
    found = fluctuations(replicas, protocol, scatter)
    if scatter.is_arranged and found.memory > LONGEST_MEMORY:
        found = Fluctuations()
    names = "chi", "chi_se", "moment_ratio", "moment_ratio_se"
    return {name: getattr(found, name) for name in names}
