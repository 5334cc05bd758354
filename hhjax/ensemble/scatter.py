"""Standard errors from the scatter among pools of replicas, which are independent of each other."""

import math

import numpy as np

from hhjax.engines import engine_for
from hhjax.ensemble.localisation import has_parts
from hhjax.ensemble.pools import generation_share, turnovers
from hhjax.ensemble.task import Protocol
from hhjax.model.point import Point
from hhjax.workspace import Arrays

BIASES_COVERED = 2  # by an error, so that the bias is under half of it
_SELECTION_BIAS = 0.2  # times the inverse of the turnovers; as measured on a chain of nine stars


class Scatter:
    """Of one point's replicas. Each is a pool by itself, unless sampling is quasi-stationary.

    Quasi-stationary sampling has a bias. A pool that restarts often is replenished at no cost,
    whereas its right weight falls by a share `1 / generation_states` at each restart. To first
    order, the bias of an estimate is therefore its covariance among pools with their earlier
    restarts, over that number. Half of the covariance with the window's restarts stands for that.

    Where parts of the population compete, one that lasts nearly as long as the best is slow to
    fade. No scatter shows that, so `selection_bias` allows for it, as a share of any level.
    """

    def __init__(self, replicas: Arrays, point: Point, protocol: Protocol) -> None:
        restarts = replicas["restarts"]
        self.pool = protocol.pool(engine_for(point))
        self.is_arranged = engine_for(point).is_arranged  # replicas differ in their households
        self._firsts = np.arange(0, len(restarts), self.pool)
        self._excess_restarts = self.by_pool(restarts - restarts.mean())
        self._poisson_restarts = math.sqrt(restarts.mean())
        self.generation_states = math.inf  # the independent ones, in the middle of the window
        self.lifetime_noise = self.lifetime_bias = math.nan  # as shares of the lifetime
        self.turnovers = 0.0
        self.selection_bias = 0.0
        if not restarts.any() or protocol.t_max == protocol.burn_in:
            return
        rate = self.pool * restarts.mean() / (protocol.t_max - protocol.burn_in)
        deaths = rate * (protocol.t_max + protocol.burn_in) / 2
        share = generation_share(engine_for(point), self.pool, deaths)
        self.generation_states = self.pool + share * deaths
        self.turnovers = turnovers(engine_for(point), self.pool, deaths)
        if self.turnovers > 1 and has_parts(point):
            by_chance = min(max(64 / self.pool, 1), 4) ** 0.5  # a small pool can also lose the best
            self.selection_bias = _SELECTION_BIAS * by_chance / max(self.turnovers, 4)
        effects = restarts / restarts.mean() - 1
        weights = np.ones(len(restarts))
        # Restarts are at least as noisy as a Poisson count, whatever a few pools happen to show.
        poisson = restarts.sum() ** -0.5
        self.lifetime_noise = float(np.maximum(self.noise(effects, weights), poisson))
        # A restart's covariance with itself is Poisson noise, and no bias.
        self.lifetime_bias = max(self.bias(effects, weights) - 0.5 / self.generation_states, 0)

    def by_pool(self, rows: np.ndarray) -> np.ndarray:
        return np.add.reduceat(rows, self._firsts) if self.pool > 1 else rows

    def noise(self, effects: np.ndarray, weights: np.ndarray) -> float:
        """Of a ratio of sums, from each replica's first-order effect on its numerator."""
        count = np.count_nonzero(self.by_pool(weights))
        if count < 2:
            return math.nan
        return math.sqrt(count / (count - 1) * (self.by_pool(effects) ** 2).sum()) / weights.sum()

    def bias(self, effects: np.ndarray, weights: np.ndarray, within: float = math.inf) -> float:
        """`within` bounds the spread of an estimate among replicas of one arrangement.

        The covariance between arrangements is no bias, and would grow with the length of a run.
        """
        covariance = (self.by_pool(effects) * self._excess_restarts).sum() / weights.sum()
        if within < math.inf:
            most = within * self._poisson_restarts
            covariance = np.clip(covariance, -most, most)
        return float(covariance / (2 * self.generation_states))

    def error(
        self, effects: np.ndarray, weights: np.ndarray, value: float, within: float = math.inf
    ) -> float:
        """The noise and the biases together, of a ratio that has this value."""
        noise = self.noise(effects, weights)
        if math.isnan(noise):
            return noise
        bias = BIASES_COVERED * self.bias(effects, weights, within)
        return math.hypot(noise, bias, self.selection_bias * value)

    @property
    def lifetime_error(self) -> float:
        """As a share of the lifetime."""
        bias = BIASES_COVERED * self.lifetime_bias
        return math.hypot(self.lifetime_noise, bias, self.selection_bias)
