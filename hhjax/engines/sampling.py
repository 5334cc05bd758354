"""Binomial and multinomial variates for up to a billion trials, each from one random word."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlog1py, xlogy

from hhjax.kernels.streams import Stream, branch, uniform
from hhjax.kernels.xla import sums_before

_SMALL_MEAN = 10  # below it, search the distribution; from it on, Hormann's bounds hold
# Without a loop. At the worst mean, these leave one variate in 10^8 and in 10^6 unsettled.
_STEPS = 32
_TRIES = 12
_UNROLLED = 8  # outcomes of a multinomial
_UNSETTLED = 2.0**40


def _by_search(words: Array, trials: Array, chance: Array, wanted: Array, loops: bool) -> Array:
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
    if loops:
        return jnp.minimum(lax.while_loop(lambda c: going(c).any(), step, start)[0], trials)
    k = lax.fori_loop(0, _STEPS, lambda _, carry: step(carry), start, unroll=True)[0]
    return jnp.where(k < _STEPS, jnp.minimum(k, trials), _UNSETTLED)


def _log_factorial_ratio(top: Array, bottom: Array) -> Array:
    """log(top! / bottom!) by Stirling's series, in a form that does not cancel at a billion."""

    def tail(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    def lift(k: Array) -> Array:  # the series is taken 4 higher, where it is good to 1e-8
        return (k + 1) * (k + 2) * (k + 3) * (k + 4)

    x, y = top + 5, bottom + 5
    stirling = (x - 0.5) * jnp.log1p((x - y) / y) + (x - y) * (jnp.log(y) - 1) + tail(x) - tail(y)
    return stirling - jnp.log(lift(top) / lift(bottom))


def _by_rejection(words: Array, trials: Array, chance: Array, wanted: Array, loops: bool) -> Array:
    """Transformed rejection (Hormann 1993), which takes about 1.2 tries."""
    spread = jnp.sqrt(trials * chance * (1 - chance))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    height = (2.83 + 5.1 / b) * spread
    mode = jnp.floor((trials + 1) * chance)
    log_odds = jnp.log(chance / (1 - chance))

    def propose(tries: Array) -> tuple[Array, Array]:
        u, v = uniform(branch(words, 2 * tries)) - 0.5, uniform(branch(words, 2 * tries + 1))
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + trials * chance + 0.5)
        log_mass = _log_factorial_ratio(mode, k) + _log_factorial_ratio(trials - mode, trials - k)
        fits = jnp.log(v * height / (a / (edge * edge) + b)) <= log_mass + (k - mode) * log_odds
        return k, fits & (k >= 0) & (k <= trials)

    def attempt(carry: Any) -> Any:
        tries, result, pending = carry
        k, fits = propose(tries)
        return tries + 1, jnp.where(pending, k, result), pending & ~fits

    def ranked(tries: Array) -> Array:
        k, fits = propose(tries)
        return jnp.where(fits, tries * 2.0**32 + k, _UNSETTLED)

    if loops:
        start = 0, jnp.zeros_like(trials), wanted
        return lax.while_loop(lambda c: c[2].any(), attempt, start)[1]
    first = jax.vmap(ranked)(jnp.arange(_TRIES)).min(0)
    return jnp.where(first < _UNSETTLED, first % 2.0**32, first)


def _binomial(words: Array, trials: Array, chance: Array, loops: bool) -> Array:
    """Without loops it gives the same number, or else -1."""
    count = trials.astype(np.float64)
    rarer = jnp.minimum(chance, 1 - chance)
    is_large = count * rarer >= _SMALL_MEAN
    drawn = jnp.where(
        is_large,
        _by_rejection(words, count, rarer, is_large, loops),
        _by_search(words, count, rarer, ~is_large, loops),
    )
    found = jnp.where(chance > 0.5, count - drawn, drawn)
    return jnp.where(drawn < _UNSETTLED, found, -1).astype(trials.dtype)


def binomial(words: Array, trials: Array, chance: Array) -> Array:
    return _binomial(words, trials, chance, loops=True)


def multinomial(words: Array, trials: Array, chances: Array, loops: bool = True) -> Array:
    """Share the trials among the outcomes on axis 0 of `chances`. `words` has one row fewer."""
    unroll = 1 if loops else _UNROLLED
    # Added one at a time: the order of a tree of additions could change with the batch's width.
    _, tails = lax.scan(
        lambda tail, row: (tail + row,) * 2, 0 * chances[0], chances, reverse=True, unroll=unroll
    )
    shares = jnp.where(tails > 0, chances / tails, 0)[:-1]

    def take(left: Array, outcome: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = _binomial(outcome[0], left, outcome[1], loops)
        return left - taken, taken

    last, taken = lax.scan(take, trials, (words, shares), unroll=unroll)
    return jnp.concatenate([taken, last[None]])


def fused_multinomial(words: Array, trials: Array, chances: Array) -> Array:
    """The same numbers in few launches: it loops only in the rare batch that needs to."""
    found = multinomial(words, trials, chances, loops=False)
    return lax.cond((found < 0).any(), lambda: multinomial(words, trials, chances), lambda: found)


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
