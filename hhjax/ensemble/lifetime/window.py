"""The rate of extinction over some stages, with its error from the scatter among repeats."""

import math
from typing import NamedTuple

import numpy as np


class RateWindow(NamedTuple):
    log_rate: float = -math.inf
    se: float = math.inf
    effective: float = 0.0  # the number of equal repeats that would share the deaths as evenly

    @classmethod
    def of(cls, log_deaths: np.ndarray, log_exposure: np.ndarray) -> "RateWindow":
        """Both have a row for each stage and a column for each repeat."""
        logs = [np.logaddexp.reduce(x, 0, initial=-np.inf) for x in (log_deaths, log_exposure)]
        totals = [np.logaddexp.reduce(x) for x in logs]
        if not np.isfinite(totals).all():
            return cls()
        deaths, exposure = (np.exp(x - total) for x, total in zip(logs, totals, strict=True))
        count = len(deaths)
        se = math.sqrt(np.square(deaths - exposure).sum() * count / (count - 1))
        # The log of a noisy mean is low by half its relative variance.
        bias = (exposure.var(ddof=1) - deaths.var(ddof=1)) * count / 2
        return cls(totals[0] - totals[1] - bias, se, 1 / np.square(deaths).sum())

    def agrees_with(self, other: "RateWindow", errors: float, bias: float = 0.0) -> bool:
        gap = abs(self.log_rate - other.log_rate) if other.effective else math.inf
        return gap < errors * math.hypot(self.se, other.se, bias / 4) < math.inf
