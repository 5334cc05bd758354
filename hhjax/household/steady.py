"""A household's steady state under a constant force.

A birth-death process in which people differ only by their factors is reversible. With `x` the set
of the infected, its steady state has the product form

    P(x)  proportional to  weight[|x|] * (product over i in x of s_i / r_i)

Any other process takes the general form, at a cost of the cube of the number of states.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.household.states import States, array_module
from hhjax.household.transitions import INFECTION, RECOVERY, Rates, is_birth_death
from hhjax.numerics import divide, eliminate


def steady_state(states: States, rates: Rates) -> Any:
    """The chance of each state of one kind of household, at one set of rates.

    NumPy rates of like people give a NumPy answer, and compile nothing if the process is
    birth-death. That form has no derivative at a force of 0, where `general_form` has.
    """
    if states.counts.shape[1] > 1 or not is_birth_death(states.transitions):
        if array_module(rates) is jnp:
            return general_form(states.rate_matrix(rates))
        with jax.enable_x64(True):
            return np.asarray(general_form(jnp.asarray(states.rate_matrix(rates))))
    xp, n = array_module(rates), len(states.kind) - 1
    k = np.arange(n)
    single = Rates(*(xp.reshape(rate, ()) for rate in rates))
    with np.errstate(divide="ignore"):
        logs = log_weights(single, n) + np.append(0, np.cumsum(np.log((n - k) / (k + 1))))
    weights = xp.exp(logs - logs.max())
    return weights / weights.sum()


def general_form(matrix: Array) -> Array:
    """The steady state of a matrix of rates, by an elimination that subtracts nothing."""
    each = jnp.eye(len(matrix) - 1, dtype=matrix.dtype)
    times, _ = eliminate(matrix[1:, 1:], matrix[1:, 0], each)
    weights = jnp.insert(matrix[0, 1:] @ times, 0, 1.0)
    return divide(weights, weights.sum())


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
