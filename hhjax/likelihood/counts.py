"""The table of how many results were positive at each visit, and its chances among like people."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from hhjax.likelihood import LARGEST_HOUSEHOLD
from hhjax.likelihood.sample import Sample


class Counts(NamedTuple):
    """A stratum is a household size with a number tested. An entry is one visit to one unit."""

    size: np.ndarray  # (stratum,)
    tested: np.ndarray
    observed: np.ndarray  # (stratum, positives)
    stratum: np.ndarray  # (entry,)
    unit: np.ndarray
    copies: np.ndarray

    @classmethod
    def of(cls, sample: Sample) -> "Counts":
        entries = [
            (history.size, history.size - visit.count(0), visit.count(2), unit, history.copies)
            for unit, history in enumerate(sample.histories)
            for visit in zip(*(member.results for member in history.members), strict=True)
        ]
        size, tested, positive, unit, copies = np.array(entries).T
        strata, stratum = np.unique([size, tested], axis=1, return_inverse=True)
        observed = np.zeros((strata.shape[1], 1 + (16 if size.max() <= 16 else LARGEST_HOUSEHOLD)))
        np.add.at(observed, (stratum.ravel(), positive), copies)
        return cls(strata[0], strata[1], observed, stratum.ravel(), unit, copies)

    @property
    def results(self) -> np.ndarray:
        """The numbers of negative and of positive results."""
        positive = self.observed.sum(axis=0) @ np.arange(self.observed.shape[1])
        return np.array([self.observed.sum(axis=1) @ self.tested - positive, positive])

    def reporting(self, sensitivity: float, specificity: float) -> np.ndarray:
        """(stratum, positives, infected): the chance of the one number given the other."""
        width = self.observed.shape[1]
        tables = np.zeros((len(self.size), width, width))
        for table, size, tested in zip(tables, self.size, self.tested, strict=True):
            table[: tested + 1, : size + 1] = _reporting(size, tested, sensitivity, specificity)
        return tables

    def chances(self, infected: np.ndarray, sensitivity: float, specificity: float) -> np.ndarray:
        """Of each cell within its stratum, from each unit's law of the number infected."""
        laws, width = np.zeros_like(self.observed), min(self.observed.shape[1], infected.shape[1])
        np.add.at(laws[:, :width], self.stratum, self.copies[:, None] * infected[self.unit, :width])
        laws /= np.maximum(self.observed.sum(axis=1, keepdims=True), 1)
        return np.einsum("spk,sk->sp", self.reporting(sensitivity, specificity), laws).clip(0, 1)


@lru_cache(maxsize=1024)
def _reporting(size: int, tested: int, sensitivity: float, specificity: float) -> np.ndarray:
    def binomial(trials: int, chance: float) -> np.ndarray:
        k = np.arange(trials + 1)
        return comb(trials, k) * chance**k * (1 - chance) ** (trials - k)

    caught, infected = np.arange(tested + 1)[:, None], np.arange(size + 1)[None, :]
    sampling = comb(infected, caught) * comb(size - infected, tested - caught) / comb(size, tested)
    misreading = [
        np.convolve(binomial(k, sensitivity), binomial(tested - k, 1 - specificity))
        for k in range(tested + 1)
    ]
    return np.stack(misreading, axis=1) @ sampling
