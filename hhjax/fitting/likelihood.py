"""The likelihood of each kind of data. Each is a pytree, so data of one design compile once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import comb, gammaln, xlogy

from hhjax import scf
from hhjax.fitting import LARGEST_HOUSEHOLD, following
from hhjax.fitting.data import MISSING, Accuracy, Data, People, Series, Survey, fullest_visits
from hhjax.fitting.population import Population, RandomMixing, Rates
from hhjax.fitting.uniformisation import safe_log
from hhjax.model import Model

# Tables are padded to one of these sizes, and to this many strata times a power of 4.
_WIDTHS = (16, LARGEST_HOUSEHOLD)
_LEAST_STRATA = 32


class Evaluation(NamedTuple):
    log_likelihood: Array
    chances: Array  # of each cell of `observed`, within its row
    endemic_level: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Steady:
    """Of households in the SCF steady state: a survey, or people.

    A stratum is a household size with a number tested. `observed[stratum, positives]` counts every
    household once, for the checks. `counted` leaves out those that `followed` holds in full.
    Strata with no households are padding.
    """

    population: Population
    shares: np.ndarray  # of households of size 1, 2, ...
    size: np.ndarray
    tested: np.ndarray
    reporting: np.ndarray  # [stratum, positives, infected]
    observed: np.ndarray
    counted: np.ndarray
    constant: float
    without_infection: float  # the log-likelihood if every positive is false
    followed: tuple[following.Followed, ...]

    def threshold(self, rates: Rates) -> Array:
        return self.population.threshold(rates)

    def evaluate(self, rates: Rates) -> Evaluation:
        infected, level = self.population.settle(rates)
        chances = (self.reporting * infected[self.size - 1][:, None, :]).sum(axis=2)
        total = self.constant + _multinomial(self.counted, chances)
        felt = jnp.stack([rates.w, rates.exponent, rates.b * level, rates.gamma])
        for part in self.followed:
            total += following.log_probability(part.table, part.cuts[0], part.cuts[-1], felt)
        return Evaluation(total, chances, level)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transient:
    """Of a series. `observed[time]` holds the numbers of negative and positive results."""

    size: int = field(metadata={"static": True})
    elapsed: np.ndarray
    observed: np.ndarray
    constant: float
    without_infection: float
    accuracy: Accuracy

    def model(self, rates: Rates) -> Model:
        return Model(n=self.size, w=rates.w, b=rates.b, gamma=rates.gamma, exponent=rates.exponent)

    def threshold(self, rates: Rates) -> Array:
        return scf.threshold(self.model(rates))

    def evaluate(self, rates: Rates) -> Evaluation:
        f = scf.trajectory(self.model(rates), self.elapsed, rates.f0)
        sensitivity, specificity = self.accuracy
        positive = sensitivity * f + (1 - specificity) * (1 - f)
        chances = jnp.stack([1 - positive, positive], axis=1)
        total = self.constant + _multinomial(self.observed, chances)
        return Evaluation(total, chances, scf.endemic_level(self.model(rates)))


Likelihood = Steady | Transient


def prepare(
    data: Data,
    accuracy: Accuracy,
    beat: Callable[[float], None] = lambda seconds: None,
    population: Callable[[np.ndarray], Population] = RandomMixing,
) -> Likelihood:
    """The tables that the likelihood needs. `beat` hears of the work as it is done.

    `population` is given the shares of sizes 1, 2, .... Repeat visits and series assume random
    mixing whatever it is.
    """
    if isinstance(data, Series):
        observed = np.stack([data.tested - data.positive, data.positive], axis=1).astype(float)
        orderings = gammaln(data.tested + 1.0).sum() - gammaln(observed + 1).sum()
        false = orderings + _all_false(data.tested.sum(), data.positive.sum(), accuracy)
        return Transient(data.size, data.time - data.time[0], observed, orderings, false, accuracy)
    if isinstance(data, Survey):
        tested, positive = np.array([data.tested, data.positive], dtype=float) @ data.households
        false = _orderings(data) + _all_false(tested, positive, accuracy)
        return _steady(data, data, accuracy, false, population)
    return _of_people(data, accuracy, beat, population)


def _orderings(survey: Survey) -> float:
    """The log of the number of ways to choose who the positives are."""
    return float(survey.households @ np.log(comb(survey.tested, survey.positive)))


def _all_false(tested: float, positive: float, accuracy: Accuracy) -> float:
    return xlogy(tested - positive, accuracy.specificity) + xlogy(
        positive, 1 - accuracy.specificity
    )


def _multinomial(counts: np.ndarray, chances: Array) -> Array:
    return (counts * safe_log(jnp.where(counts > 0, chances, 1))).sum()


def _of_people(
    people: People,
    accuracy: Accuracy,
    beat: Callable[[float], None],
    population: Callable[[np.ndarray], Population],
) -> Steady:
    everyone = fullest_visits(people.households)
    once = fullest_visits(h for h in people.households if len(h.times) <= 1)
    results = np.concatenate([household.results.ravel() for household in people.households])
    false = _all_false((results != MISSING).sum(), (results == 1).sum(), accuracy)
    revisited = (h for h in people.households if len(h.times) > 1)
    followed = following.tabulate(following.split(revisited, beat), accuracy, beat)
    # The data say who was positive, which is one of the equally likely ways to get that count.
    steady = _steady(everyone, once, accuracy, false, population)
    return replace(steady, constant=-_orderings(once), followed=followed)


def _steady(
    everyone: Survey,
    once: Survey,
    accuracy: Accuracy,
    without_infection: float,
    population: Callable[[np.ndarray], Population],
) -> Steady:
    width = next(width for width in _WIDTHS if width >= everyone.size.max())
    shares = np.bincount(everyone.size - 1, everyone.households, width) / everyone.households.sum()
    strata = sorted(set(zip(everyone.size.tolist(), everyone.tested.tolist(), strict=True)))
    rows = _LEAST_STRATA
    while rows < len(strata):
        rows *= 4
    strata += [(1, 0)] * (rows - len(strata))
    reporting = np.zeros((rows, width + 1, width + 1))
    for table, (size, tested) in zip(reporting, strata, strict=True):
        table[: tested + 1, : size + 1] = _reporting(size, tested, accuracy)

    def spread(survey: Survey) -> np.ndarray:
        counts = np.zeros(reporting.shape[:2])
        for size, tested, positive, households in zip(*survey, strict=True):
            counts[strata.index((size, tested)), positive] += households
        return counts

    return Steady(
        population=population(shares),
        shares=shares,
        size=np.array([size for size, _ in strata]),
        tested=np.array([tested for _, tested in strata]),
        reporting=reporting,
        observed=spread(everyone),
        counted=spread(once),
        constant=0.0,
        without_infection=without_infection,
        followed=(),
    )


def _reporting(size: int, tested: int, accuracy: Accuracy) -> np.ndarray:
    """The chance of each number of positives (rows), given the number infected (columns)."""
    caught, infected = np.arange(tested + 1)[:, None], np.arange(size + 1)[None, :]
    sampling = comb(infected, caught) * comb(size - infected, tested - caught) / comb(size, tested)
    return _misreading(tested, accuracy) @ sampling


@lru_cache(maxsize=256)
def _misreading(tested: int, accuracy: Accuracy) -> np.ndarray:
    def binomial(trials: int, chance: float) -> np.ndarray:
        k = np.arange(trials + 1)
        return comb(trials, k) * chance**k * (1 - chance) ** (trials - k)

    true, false = accuracy.sensitivity, 1 - accuracy.specificity
    columns = [
        np.convolve(binomial(k, true), binomial(tested - k, false)) for k in range(tested + 1)
    ]
    return np.stack(columns, axis=1)
