"""Households of like people at one set of rates, in plain NumPy. Rates are in units of `gamma`."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hhjax.household import Rates, States, steady_state
from hhjax.household.steady import outbreak_times
from hhjax.model import Model, pair_rate
from hhjax.scf.batch import refuse_extras
from hhjax.scf.unit_rates import unit

_ROUNDING = 1e-14  # of log R*

states_of_size = functools.lru_cache(maxsize=1024)(States.of)


def further_rates(model: Model) -> dict[str, Any]:
    """The household's rates other than `w`, `force` and `gamma`, in units of `gamma`."""
    return {name: rate / model.gamma for name, rate in Rates._field_defaults.items()}


def present_sizes(model: Model) -> tuple[tuple[int, float], ...]:
    """Each size that has a share of the households, with that share."""
    return tuple(pair for pair in (model.sizes or {model.n or 0: 1.0}).items() if pair[1] > 0)


class SizeMix(NamedTuple):
    sizes: tuple[int, ...]
    shares: np.ndarray  # of households
    w: np.ndarray  # for a pair of housemates, in each size
    b: float
    further: tuple[float, ...] = ()  # the values of `further_rates`

    @classmethod
    def of(cls, model: Model) -> "SizeMix":
        refuse_extras(model, "A mix of sizes")
        sizes, shares = zip(*present_sizes(model), strict=True)
        w = np.array([pair_rate(model.w, size, model.exponent) for size in sizes], float)
        gamma = float(model.gamma)
        further = tuple(map(float, further_rates(model).values()))
        return cls(sizes, np.array(shares), w / gamma, float(model.b) / gamma, further)

    def households(self, force: float) -> list[tuple[States, Rates]]:
        """The process in each size."""
        pairs = zip(self.sizes, self.w, strict=True)
        return [(states_of_size(n), Rates(w, force, 1.0, *self.further)) for n, w in pairs]

    @property
    def mean_size(self) -> float:
        return float(self.shares @ self.sizes)

    def chances(self, force: float) -> list[np.ndarray]:
        """For each size, the steady chance of each count."""
        return [steady_state(*household) for household in self.households(force)]

    def log_gain(self, log_force: float) -> float:
        """The log of the force that comes back, over the force. It falls from log R*."""
        means = [p @ np.arange(len(p)) for p in self.chances(math.exp(log_force))]
        return math.log(self.b * (self.shares @ means) / self.mean_size) - log_force

    @property
    def log_reproduction_number(self) -> float:
        cases = []
        with np.errstate(over="ignore", divide="ignore"):
            for states, rates in self.households(0.0) if self.b else ():
                # A household is infected from outside once, and its outbreak runs alone.
                matrix = states.rate_matrix(rates)
                matrix[0] = self.b * states.rate_matrix(unit("force"))[0]
                cases.append(outbreak_times(matrix) @ states.cases[1:])
            return float(np.log(self.shares @ cases / self.mean_size)) if cases else -math.inf

    @property
    def is_endemic(self) -> bool:
        return self.log_reproduction_number > _ROUNDING

    def level(self) -> float:
        from scipy.optimize import brentq  # slow to import

        top = math.log(self.b or 1.0)
        if not self.is_endemic or self.log_gain(top - 100) <= 0:
            return 0.0
        return math.exp(brentq(self.log_gain, top - 100, top + 1, xtol=1e-14) - top)
