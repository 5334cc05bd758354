"""Signs that quasi-stationary sampling has not reached the distribution given survival."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from hhjax.engines import engine_for
from hhjax.ensemble.localisation import has_parts
from hhjax.ensemble.pools import AMPLE_POOL, largest_pool
from hhjax.ensemble.scatter import Scatter
from hhjax.ensemble.summaries import FEWEST_RESTARTS, samples_in_window, window_totals
from hhjax.ensemble.task import Protocol
from hhjax.model.point import Point
from hhjax.workspace import Arrays

# In standard deviations of the level. With it, the estimate of the start's bias matches that of a
# start from everyone infected at the threshold of random mixing.
_START_DISTANCE = 80
_FEWEST_TURNOVERS = 12  # for the part that lasts longest to win over the others


class Convergence(NamedTuple):
    pools: int
    can_pool: bool  # whether more replicas would make larger pools
    remembers_start: bool = False
    is_biased: bool = False  # by more than the noise
    may_be_trapped: bool = False  # in a part of the population that is not the one to last longest
    is_undecided: bool = False  # between such parts, for lack of time


def _correlation_time(means: np.ndarray, variance: float, times: np.ndarray) -> float:
    """That of the exponential which gives the replicas' means their scatter, or 0 if none shows."""
    count = len(times)
    length = times[-1] - times[0]
    if count < 2 or len(means) < 2 or not variance > 0:
        return 0.0
    share = means.var(ddof=1) / variance
    if share * count < 1 + 5 * math.sqrt(2 / len(means)):
        return 0.0
    lags = np.arange(1, count)

    def excess(time: float) -> float:
        correlations = (1 - lags / count) * np.exp(-lags * length / ((count - 1) * time))
        return (1 + 2 * correlations.sum()) / count - share

    longest = 100 * length
    return brentq(excess, 1e-3 * length / count, longest) if excess(longest) > 0 else longest


def _start_bias(
    replicas: Arrays, protocol: Protocol, scatter: Scatter, found: dict[str, float]
) -> float:
    """A rough size, in the number infected, of what the start still adds to the window's mean."""
    times = protocol.times[protocol.window[0] :]
    if not len(times):
        return 0.0
    means = window_totals(replicas, samples_in_window(replicas, protocol)) / len(times)
    memory = _correlation_time(means, found["sigma_total"] ** 2, times)
    if not memory:
        return 0.0
    # A restart goes back by a generation, which slows the forgetting more as generations lengthen.
    middle = (protocol.burn_in + protocol.t_max) / 2
    slowing = max(scatter.generation_states / scatter.pool - 1, 1e-9) / middle
    forgotten = np.log1p(slowing * times) / (slowing * memory)
    return _START_DISTANCE * found["sigma_total"] * float(np.exp(-forgotten).mean())


def convergence(
    replicas: Arrays, point: Point, protocol: Protocol, found: dict[str, float]
) -> Convergence:
    """`found` has the point's summaries."""
    scatter = Scatter(replicas, point, protocol)
    engine = engine_for(point)
    restarts = replicas["restarts"]
    pools = math.ceil(len(restarts) / scatter.pool)
    can_pool = 2 * scatter.pool <= largest_pool(engine)
    if not restarts.any():
        return Convergence(pools, can_pool)
    error = found["f_se"] * point.households.people
    remembers_start = _start_bias(replicas, protocol, scatter, found) > error / 2
    if restarts.sum() < FEWEST_RESTARTS:
        return Convergence(pools, can_pool, remembers_start)
    is_divided = has_parts(point)
    return Convergence(
        pools,
        can_pool,
        remembers_start,
        is_biased=scatter.lifetime_bias > scatter.lifetime_noise,
        may_be_trapped=is_divided and scatter.pool < AMPLE_POOL,
        is_undecided=is_divided and scatter.turnovers < _FEWEST_TURNOVERS,
    )
