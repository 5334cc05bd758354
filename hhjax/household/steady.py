"""A household's steady state under a constant force.

A birth-death process in which people differ only by their factors is reversible. With `x` the set
of the infected, its steady state has the product form

    P(x)  proportional to  weight[|x|] * (product over i in x of s_i / r_i)

Any other process takes the general form, at a cost of the cube of the number of states.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.household.states import States, array_module
from hhjax.household.transitions import INFECTION, RECOVERY, Rates, is_birth_death
from hhjax.numerics import divide, eliminate, sweep


def steady_state(states: States, rates: Rates) -> Any:
    """The chance of each state of one kind of household, at one set of rates.

    NumPy rates give a NumPy answer, and compile nothing. For like people in a birth-death process
    it has no derivative at a force of 0, where `general_form` and `count_chances` have.
    """
    if states.counts.shape[1] > 1 or not is_birth_death(states.transitions):
        return general_form(states.rate_matrix(rates))
    xp, n = array_module(rates), len(states.kind) - 1
    k = np.arange(n)
    single = Rates(*(xp.reshape(rate, ()) for rate in rates))
    with np.errstate(divide="ignore"):
        logs = log_weights(single, n) + np.append(0, np.cumsum(np.log((n - k) / (k + 1))))
    weights = xp.exp(logs - logs.max())
    return weights / weights.sum()


def general_form(matrix: Any) -> Any:
    """The steady state of a matrix of rates, by an elimination that subtracts nothing."""
    if isinstance(matrix, np.ndarray):
        weights = np.append(1.0, outbreak_times(matrix))
        return weights / weights.sum()
    odds = jnp.insert(_gathered(matrix, jnp.eye(len(matrix) - 1, dtype=matrix.dtype)), 0, 1.0)
    return divide(odds, odds.sum())


def general_means(matrix: Array, values: np.ndarray) -> Array:
    """`general_form(matrix) @ values` at half the cost. The first state's values must be 0."""
    gathered = _gathered(matrix, jnp.insert(values[1:], 0, 1.0, axis=1))
    return divide(gathered[1:], 1 + gathered[0])


def _gathered(matrix: Array, rewards: Array) -> Array:
    """Each reward that the other states yield, for each unit of time in the first."""
    return matrix[0, 1:] @ eliminate(matrix[1:, 1:], matrix[1:, 0], rewards)[0]


def outbreak_times(matrix: np.ndarray) -> np.ndarray:
    """The time in each state but the first, for each unit of time in the first. In NumPy."""
    rates = matrix.astype(float)
    for state in range(len(rates) - 1, 0, -1):
        sources = np.flatnonzero(rates[:state, state])
        rates[sources, state] /= rates[state, :state].sum()
        rates[sources, :state] += np.outer(rates[sources, state], rates[state, :state])
    times = np.ones(len(rates))
    for state in range(1, len(rates)):
        sources = np.flatnonzero(rates[:state, state])
        times[state] = times[sources] @ rates[sources, state]
    return times[1:]


def log_weights(rates: Rates, n: int) -> Any:
    """The log of the product form's `weight[0..n]`, on the last axis.

    Each rate broadcasts against (..., number of cases from 0 to n - 1).
    """
    xp, rank = array_module(rates), max(1, *map(np.ndim, rates))
    cases = np.arange(n).reshape((1,) * (rank - 1) + (n,))
    steps = xp.log(INFECTION.rate(rates, cases) / RECOVERY.rate(rates, cases + 1))
    return xp.concatenate([xp.zeros_like(steps[..., :1]), xp.cumsum(steps, axis=-1)], axis=-1)


def count_polynomials(if_clear: Array, if_infected: Array) -> Array:
    """For each `k`, the sum over the sets of `k` infected of the product of everyone's factors.

    The factors are (person, ...), and the result is (k, ...). With `if_clear` of 1 these are the
    elementary symmetric polynomials. They cost the square of the number of people.
    """

    def add(sums: Array, person: tuple[Array, Array]) -> tuple[Array, None]:
        raised = jnp.concatenate([jnp.zeros_like(sums[:1]), sums[:-1]])
        return person[0][None] * sums + person[1][None] * raised, None

    nobody = jnp.zeros((len(if_clear) + 1, *if_clear.shape[1:]), if_infected.dtype).at[0].set(1)
    return lax.scan(add, nobody, (if_clear, if_infected))[0]


def polynomial_ratios(odds: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The elementary symmetric polynomials of the `odds`, in a form that cannot overflow. In NumPy.

    The odds are (person, household), and the marks (person, household, mark). The results are the
    polynomial of `k + 1` over that of `k`, and the mean sum of the marks of `k + 1` infected.
    """
    logs = np.full((len(odds) + 1, odds.shape[1]), -np.inf)
    logs[0] = 0.0
    means = np.zeros((len(logs), *marks.shape[1:]))
    with np.errstate(divide="ignore", invalid="ignore"):
        for count, (own, mark) in enumerate(zip(np.log(odds), marks, strict=True), 1):
            with_person = logs[:count] + own
            after = slice(1, count + 1)
            logs[after] = np.logaddexp(logs[after], with_person)
            is_infected = np.nan_to_num(np.exp(with_person - logs[after]))[..., None]
            means[after] += is_infected * (means[:count] + mark - means[after])
        return np.nan_to_num(np.exp(np.diff(logs, axis=0))), means[1:]


def rise_over_fall(rates: Rates, k: Any, n: Any) -> Any:
    """`P[k + 1] / P[k]` for `n` like people in a birth-death process."""
    return INFECTION.total(rates, k, n) * (1 / RECOVERY.total(rates, k + 1, n))


def count_chances(
    odds_at: Callable[[Array], Array], counts: np.ndarray, ones: Array
) -> tuple[Array, Array]:
    """The chances of exactly `k` and of at least `k` infected, with `k` on the first axis.

    `odds_at(k)` is `P[k + 1] / P[k]`, of the shape of `ones`, and `counts` go from 0 to the most.
    It is the product form, as a sweep of ratios that cannot overflow and is smooth at a force of 0.
    """

    def descend(lowest: Array, k: Array) -> Any:
        # Given a count of at least k: the chance that it is k, and that it is more.
        odds = odds_at(k)
        stays = divide(lowest, lowest + odds)
        return stays, (stays, divide(odds, lowest + odds))

    _, (stays, passes) = sweep(descend, ones, counts[:-1], reverse=True)
    _, tails = sweep(lambda tail, chance: (tail * chance,) * 2, ones, passes)
    tails = jnp.concatenate([ones[None], tails])
    return tails * jnp.concatenate([stays, ones[None]]), tails


def given_a_case(
    odds_at: Callable[[Array], Array], counts: np.ndarray, ones: Array
) -> tuple[Array, Array]:
    """Given a count of at least 1: the chance that it is 1, and its mean. See `count_chances`."""

    def descend(above: tuple[Array, Array], k: Array) -> Any:
        lowest, mean = above
        lowest = divide(lowest, lowest + odds_at(k))
        return (lowest, mean - lowest * (mean - k)), None

    return sweep(descend, (ones, ones * counts[-1]), counts[1:-1], reverse=True)[0]
