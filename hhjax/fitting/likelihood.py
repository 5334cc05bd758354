"""The likelihood of each kind of data. Each is a pytree, so data of one design compile once."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import comb, gammaln, xlogy

from hhjax import scf
from hhjax.fitting import forward
from hhjax.fitting.data import MISSING, Accuracy, Data, People, Series, Survey, fullest_visits
from hhjax.fitting.visits import Visits, tabulate_visits
from hhjax.model import Model, pair_rate


class Rates(NamedTuple):
    w: Array
    b: Array
    gamma: Array
    exponent: Array
    f0: Array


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
    """

    sizes: tuple[int, ...] = field(metadata={"static": True})
    shares: tuple[float, ...] = field(metadata={"static": True})
    size_index: np.ndarray
    tested: np.ndarray
    reporting: np.ndarray  # [stratum, positives, infected]
    observed: np.ndarray
    counted: np.ndarray
    constant: float
    without_infection: float  # the log-likelihood if every positive is false
    followed: tuple[Visits, ...]

    def model(self, rates: Rates) -> Model:
        sizes = dict(zip(self.sizes, self.shares, strict=True))
        return Model(sizes=sizes, w=rates.w, b=rates.b, gamma=rates.gamma, exponent=rates.exponent)

    def evaluate(self, rates: Rates) -> Evaluation:
        level = scf.endemic_level(self.model(rates))
        force = rates.b * level
        pair = pair_rate(rates.w, np.array(self.sizes), rates.exponent)
        steady = forward.steady_states(self.sizes, pair, force, rates.gamma)
        chances = (self.reporting * steady[self.size_index][:, None, :]).sum(axis=2)
        total = self.constant + _multinomial(self.counted, chances)
        if self.followed:
            total += forward.log_probability(self.sizes, self.followed, pair, force, rates.gamma)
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

    def evaluate(self, rates: Rates) -> Evaluation:
        f = scf.trajectory(self.model(rates), self.elapsed, rates.f0)
        sensitivity, specificity = self.accuracy
        positive = sensitivity * f + (1 - specificity) * (1 - f)
        chances = jnp.stack([1 - positive, positive], axis=1)
        total = self.constant + _multinomial(self.observed, chances)
        return Evaluation(total, chances, scf.endemic_level(self.model(rates)))


Likelihood = Steady | Transient


def prepare(data: Data, accuracy: Accuracy) -> Likelihood:
    """The tables that the likelihood needs. Raises InputError if they would be too large."""
    if isinstance(data, Series):
        observed = np.stack([data.tested - data.positive, data.positive], axis=1).astype(float)
        orderings = gammaln(data.tested + 1.0).sum() - gammaln(observed + 1).sum()
        false = orderings + _all_false(data.tested.sum(), data.positive.sum(), accuracy)
        return Transient(data.size, data.time - data.time[0], observed, orderings, false, accuracy)
    if isinstance(data, Survey):
        tested, positive = np.array([data.tested, data.positive], dtype=float) @ data.households
        false = _orderings(data) + _all_false(tested, positive, accuracy)
        return _steady(data, data, accuracy, false)
    return _of_people(data, accuracy)


def _orderings(survey: Survey) -> float:
    """The log of the number of ways to choose who the positives are."""
    return float(survey.households @ np.log(comb(survey.tested, survey.positive)))


def _all_false(tested: float, positive: float, accuracy: Accuracy) -> float:
    return xlogy(tested - positive, accuracy.specificity) + xlogy(
        positive, 1 - accuracy.specificity
    )


def _multinomial(counts: np.ndarray, chances: Array) -> Array:
    return (counts * forward.safe_log(jnp.where(counts > 0, chances, 1))).sum()


def _of_people(people: People, accuracy: Accuracy) -> Steady:
    everyone = fullest_visits(people.households)
    once = fullest_visits(h for h in people.households if len(h.times) <= 1)
    results = np.concatenate([household.results.ravel() for household in people.households])
    false = _all_false((results != MISSING).sum(), (results == 1).sum(), accuracy)
    revisited = (h for h in people.households if len(h.times) > 1)
    followed = tabulate_visits(revisited, np.unique(everyone.size).tolist(), accuracy)
    # The data say who was positive, which is one of the equally likely ways to get that count.
    return replace(
        _steady(everyone, once, accuracy, false), constant=-_orderings(once), followed=followed
    )


def _steady(everyone: Survey, once: Survey, accuracy: Accuracy, without_infection: float) -> Steady:
    sizes, size_index = np.unique(everyone.size, return_inverse=True)
    strata = sorted(set(zip(everyone.size.tolist(), everyone.tested.tolist(), strict=True)))
    reporting = np.zeros((len(strata), sizes[-1] + 1, sizes[-1] + 1))
    for table, (size, tested) in zip(reporting, strata, strict=True):
        table[: tested + 1, : size + 1] = _reporting(size, tested, accuracy)

    def spread(survey: Survey) -> np.ndarray:
        counts = np.zeros(reporting.shape[:2])
        for size, tested, positive, households in zip(*survey, strict=True):
            counts[strata.index((size, tested)), positive] += households
        return counts

    return Steady(
        sizes=tuple(sizes.tolist()),
        shares=tuple(
            (np.bincount(size_index, everyone.households) / everyone.households.sum()).tolist()
        ),
        size_index=np.searchsorted(sizes, [size for size, _ in strata]),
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
