"""Households of like people at one set of rates, in plain NumPy. Rates are in units of `gamma`."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hhjax.model import Model, pair_rate

_ROUNDING = 1e-14  # of log R*


def present_sizes(model: Model) -> tuple[tuple[int, float], ...]:
    """Each size that has a share of the households, with that share."""
    return tuple(pair for pair in (model.sizes or {model.n or 0: 1.0}).items() if pair[1] > 0)


class Population(NamedTuple):
    sizes: tuple[int, ...]
    shares: np.ndarray  # of households
    w: np.ndarray  # for a pair of housemates, in each size
    b: float

    @classmethod
    def of(cls, model: Model) -> "Population":
        sizes, shares = zip(*present_sizes(model), strict=True)
        w = np.array([pair_rate(model.w, size, model.exponent) for size in sizes], float)
        return cls(sizes, np.array(shares), w / float(model.gamma), float(model.b / model.gamma))

    @property
    def mean_size(self) -> float:
        return float(self.shares @ self.sizes)

    def chances(self, force: float) -> list[np.ndarray]:
        """For each size, the steady chance of each count."""
        return [_chances(n, w, force) for n, w in zip(self.sizes, self.w, strict=True)]

    def log_gain(self, log_force: float) -> float:
        """The log of the force that comes back, over the force. It falls from log R*."""
        means = [p @ np.arange(len(p)) for p in self.chances(math.exp(log_force))]
        return math.log(self.b * (self.shares @ means) / self.mean_size) - log_force

    @property
    def log_reproduction_number(self) -> float:
        with np.errstate(over="ignore", divide="ignore"):
            outbreaks = [
                n * np.cumprod([self.b, *w * np.arange(n - 1, 0, -1)]).sum()
                for n, w in zip(self.sizes, self.w, strict=True)
            ]
            return float(np.log(self.shares @ outbreaks / self.mean_size))

    @property
    def is_endemic(self) -> bool:
        return self.log_reproduction_number > _ROUNDING

    def level(self) -> float:
        from scipy.optimize import brentq  # slow to import

        top = math.log(self.b or 1.0)
        if not self.is_endemic or self.log_gain(top - 100) <= 0:
            return 0.0
        return math.exp(brentq(self.log_gain, top - 100, top + 1, xtol=1e-14) - top)


def _chances(n: int, w: float, force: float) -> np.ndarray:
    k = np.arange(n)
    return softmax(np.append(0, np.cumsum(np.log((n - k) * (k * w + force) / (k + 1)))))
