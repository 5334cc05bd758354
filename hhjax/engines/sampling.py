"""Binomial and multinomial variates for up to a billion trials, each from one random word."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlog1py, xlogy

from hhjax.kernels.streams import Stream, branch, uniform
from hhjax.kernels.xla import sums_before

_SMALL_MEAN = 10  # below it, search the distribution; from it on, Hormann's bounds hold


def _by_search(words: Array, trials: Array, chance: Array, wanted: Array) -> Array:
    odds = chance / (1 - chance)

    def going(carry: Any) -> Array:
        _, left, mass = carry
        return wanted & (left > mass) & (mass > 0)

    def step(carry: Any) -> Any:
        k, left, mass = carry
        after = k + 1, left - mass, mass * odds * (trials - k) / (k + 1)
        return tuple(
            jnp.where(going(carry), new, old) for new, old in zip(after, carry, strict=True)
        )

    start = jnp.zeros_like(trials), uniform(words), jnp.exp(trials * jnp.log1p(-chance))
    return jnp.minimum(lax.while_loop(lambda c: going(c).any(), step, start)[0], trials)


def _log_factorial_ratio(top: Array, bottom: Array) -> Array:
    """log(top! / bottom!) by Stirling's series, in a form that does not cancel at a billion."""

    def tail(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    def lift(k: Array) -> Array:  # the series is taken 4 higher, where it is good to 1e-8
        return (k + 1) * (k + 2) * (k + 3) * (k + 4)

    x, y = top + 5, bottom + 5
    stirling = (x - 0.5) * jnp.log1p((x - y) / y) + (x - y) * (jnp.log(y) - 1) + tail(x) - tail(y)
    return stirling - jnp.log(lift(top) / lift(bottom))


def _by_rejection(words: Array, trials: Array, chance: Array, wanted: Array) -> Array:
    """Transformed rejection (Hormann 1993), which takes about 1.2 tries."""
    spread = jnp.sqrt(trials * chance * (1 - chance))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    height = (2.83 + 5.1 / b) * spread
    mode, log_odds = jnp.floor((trials + 1) * chance), jnp.log(chance / (1 - chance))

    def attempt(carry: Any) -> Any:
        tries, result, pending = carry
        u, v = uniform(branch(words, 2 * tries)) - 0.5, uniform(branch(words, 2 * tries + 1))
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + trials * chance + 0.5)
        log_mass = _log_factorial_ratio(mode, k) + _log_factorial_ratio(trials - mode, trials - k)
        fits = jnp.log(v * height / (a / (edge * edge) + b)) <= log_mass + (k - mode) * log_odds
        return (
            tries + 1,
            jnp.where(pending, k, result),
            pending & ~(fits & (k >= 0) & (k <= trials)),
        )

    return lax.while_loop(lambda c: c[2].any(), attempt, (0, jnp.zeros_like(trials), wanted))[1]


def binomial(words: Array, trials: Array, chance: Array) -> Array:
    count, rarer = trials.astype(np.float64), jnp.minimum(chance, 1 - chance)
    is_large = count * rarer >= _SMALL_MEAN
    drawn = jnp.where(
        is_large,
        _by_rejection(words, count, rarer, is_large),
        _by_search(words, count, rarer, ~is_large),
    ).astype(trials.dtype)
    return jnp.where(chance > 0.5, trials - drawn, drawn)


def multinomial(words: Array, trials: Array, chances: Array) -> Array:
    """Share the trials among the outcomes on axis 0 of `chances`. `words` has one row fewer."""
    # Added one at a time: the order of a tree of additions could change with the batch's width.
    _, tails = lax.scan(lambda tail, row: (tail + row,) * 2, 0 * chances[0], chances, reverse=True)
    shares = jnp.where(tails > 0, chances / tails, 0)[:-1]

    def take(left: Array, outcome: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = binomial(outcome[0], left, outcome[1])
        return left - taken, taken

    last, taken = lax.scan(take, trials, (words, shares))
    return jnp.concatenate([taken, last[None]])


def binomial_chances(k: Array, trials: Any, chance: Array) -> Array:
    """The chance of `k` successes, which is 0 if `k` is above the trials."""
    misses = jnp.maximum(trials - k, 0)
    ways = gammaln(trials + 1.0) - gammaln(k + 1) - gammaln(misses + 1)
    return jnp.where(k <= trials, jnp.exp(ways + xlogy(k, chance) + xlog1py(misses, -chance)), 0)


def count_below(stream: Stream, trials: Array, total: int, limit: Array) -> Array:
    """For each row of trials, how many of that many uniform numbers are below the lane's limit.

    A lane's trials add up to at most `total`. The same stream always gives the same numbers.
    """
    before = sums_before((uniform(stream.grid(total + 1)) < limit[None]).astype(np.uint8))
    ends = jnp.broadcast_to(trials.cumsum(0), (len(trials), limit.size))
    return jnp.take_along_axis(before, ends, 0) - jnp.take_along_axis(before, ends - trials, 0)
