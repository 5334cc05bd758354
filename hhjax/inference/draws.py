"""Draws from a likelihood, by adaptive importance sampling.

Each parameter has a coordinate in which its profile is nearly `-u^2 / 2`. The prior is flat in
those coordinates, so the draws agree with the profile intervals, on a boundary too. The proposals
are multivariate t, and a point's weight is against the mixture of them all.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from hhjax.inference.profile import DROP

Scale = Callable[[np.ndarray], np.ndarray]  # a parameter's value at each coordinate, or NaN

_END = (2 * DROP) ** 0.5  # the coordinate of an interval's end
_REACH = 4.0  # of the prior, so that a plateau far outside an interval does not take over
_FREEDOM = 8.0  # of a proposal
_LEAST_EFFECTIVE = 150
_EXCESS = 0.01  # that ends the sampling


class Draws(NamedTuple):
    """All the points that were evaluated, and those of them that are the draws."""

    values: np.ndarray  # (point, parameter)
    details: np.ndarray  # (point, detail): what the likelihood gave beside its value
    weights: np.ndarray
    chosen: np.ndarray
    effective: float  # the effective number of points
    excess: float  # the share of the weight that was lost by taking no point twice


def on_line(value: float, lower: float, upper: float) -> Scale:
    """A hyperbola through an estimate and the ends of its interval."""
    slope = (upper - lower) / (2 * _END)
    bend = ((upper + lower) / 2 - value) / (np.hypot(_END, 1) - 1)
    bend = np.clip(bend, -0.9 * slope, 0.9 * slope)
    middle = (upper + lower) / 2 - bend * (np.hypot(_END, 1) - 1)
    return lambda u: middle + slope * u + bend * (np.hypot(u, 1) - 1)


def above_zero(value: float, lower: float, upper: float) -> Scale:
    """For an interval that leaves out 0. It takes the power in which that is most symmetric."""
    powers = np.linspace(0.001, 2, 101)
    below, above = ((end / value) ** powers - 1 for end in (lower, upper))
    power = powers[np.abs(np.log(-below / above)).argmin()]
    line = on_line(1.0, (lower / value) ** power, (upper / value) ** power)
    return lambda u: value * _positive(line(u)) ** (1 / power)


def down_to_zero(value: float, upper: float, error: float) -> Scale:
    """For an interval that reaches 0. The standard `error`, if it is known, shows the skew."""
    arm = upper - value
    if not arm > 1.01 * _END * error:
        return lambda u: _positive(value + arm * u / _END)
    growth = brentq(lambda c: np.expm1(c * _END) / c - arm / error, 1e-6, 300)
    growth = min(growth, np.log1p(arm / (1.2 * value)) / _END)  # so that 0 stays in reach
    return lambda u: _positive(value + arm * np.expm1(growth * u) / np.expm1(growth * _END))


def from_zero(upper: float, fall: float) -> Scale:
    """For an estimate of 0, from which the log-likelihood starts to `fall` at this slope."""
    power = np.clip(1 + fall * upper / DROP, 1, 3)
    return lambda u: upper * (_positive(u) / _END) ** power


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


class _Proposal(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        normal = generator.standard_normal((count, len(self.mean)))
        widths = np.sqrt(_FREEDOM / generator.chisquare(_FREEDOM, (count, 1)))
        return self.mean + widths * normal @ np.linalg.cholesky(self.covariance).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """But for a constant that all proposals have."""
        root = np.linalg.cholesky(self.covariance)
        squares = np.square(np.linalg.solve(root, (points - self.mean).T)).sum(axis=0)
        power = (_FREEDOM + len(self.mean)) / 2
        return -np.log(np.diag(root)).sum() - power * np.log1p(squares / _FREEDOM)

    def adapted(self, points: np.ndarray, log_weights: np.ndarray) -> "_Proposal":
        """Moved towards the points' moments. Weights that rest on too few points are tempered."""
        usable = np.isfinite(log_weights)
        if not usable.any():
            return self._replace(covariance=self.covariance / 4)
        points, log_weights = points[usable], log_weights[usable]
        wanted = min(10 + 4 * len(self.mean), len(points) / 2)
        tempered = (softmax(log_weights * 0.7**step) for step in range(2000))
        weights = next(one for one in tempered if _effective(one) >= wanted)
        trust = _effective(weights) / (_effective(weights) + 2 * len(self.mean))
        mean = self.mean + trust * (weights @ points - self.mean)
        scatter = (points - mean).T @ ((points - mean) * weights[:, None])
        return _Proposal(mean, trust * scatter + (1 - trust) * self.covariance)


def _effective(weights: np.ndarray) -> float:
    return float(1 / np.square(weights).sum())


def draw(
    evaluate: Callable[[np.ndarray], Sequence[np.ndarray]],
    scales: Sequence[Scale],
    correlation: np.ndarray,
    *,
    count: int,
    seed: int,
    most: int,
) -> Draws | None:
    """`count` distinct draws, from about `most` points at most; or None if too few are possible.

    For each row of parameters, `evaluate` gives the log-likelihood and then any details. The
    `correlation` of the estimates is only a start, and may be NaN.
    """
    generator, size = np.random.default_rng(seed), len(scales)
    if not np.isfinite(correlation).all():
        correlation = np.eye(size)
    proposal = _Proposal(np.zeros(size), correlation + 1e-8 * np.eye(size))
    batches: list[tuple[_Proposal, int]] = []
    points, values = np.zeros((2, 0, size))
    rows: list[np.ndarray] = []
    tried = 0
    while True:
        batches.append((proposal, max(60 + 10 * size, tried // 4, count // 4)))
        tried += batches[-1][1]
        new = proposal.sample(generator, batches[-1][1])
        new = new[(np.abs(new) < _REACH).all(axis=1)]
        own = np.column_stack([scale(u) for scale, u in zip(scales, new.T, strict=True)])
        is_allowed = np.isfinite(own).all(axis=1)
        points = np.vstack([points, new[is_allowed]])
        values = np.vstack([values, own[is_allowed]])
        rows += evaluate(own[is_allowed])
        logs = np.array([row[0] if np.isfinite(row).all() else -np.inf for row in rows])
        logs -= logsumexp([np.log(n) + one.log_density(points) for one, n in batches], axis=0)
        if np.isfinite(logs).sum() > count:
            weights = softmax(logs)
            excess = float((weights - 1 / count).clip(0).sum())
            if tried >= most or (excess < _EXCESS and _effective(weights) > _LEAST_EFFECTIVE):
                break
        elif tried >= most:
            return None
        proposal = proposal.adapted(points, logs)
    chosen = generator.permutation(_distinct(logs, count, generator))
    return Draws(values, np.array(rows)[:, 1:], weights, chosen, _effective(weights), excess)


def _distinct(log_weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """A systematic sample, with chances in proportion to the weights but never above 1."""
    relative = (log_weights - log_weights.max()).clip(-600)
    weights = np.exp(relative) * np.isfinite(log_weights)
    falling = np.sort(weights)[::-1]
    # With the first `i` points certain, the rest share `count - i` draws.
    factors = (count - np.arange(count)) / np.cumsum(falling[::-1])[::-1][:count]
    chances = np.minimum(weights * factors[(falling[:count] * factors <= 1).argmax()], 1)
    ends = np.cumsum(chances)
    return np.searchsorted(ends * (count / ends[-1]), generator.random() + np.arange(count))
