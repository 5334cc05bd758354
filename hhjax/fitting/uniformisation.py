"""A household's chances after a gap between visits, as a sum of terms that are all positive.

So even a tiny chance, such as that of everyone changing state overnight, is right in relative
terms. The cost grows with the number of events that the household can have in the gap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

MOST_STEPS = 100_000  # for one gap; past it the result is NaN


class Jumps(NamedTuple):
    """The chain jumps, or stays put, a Poisson number of times. More than `most` is negligible."""

    pace: Array
    mean: Array
    most: Array

    def chance(self, count: Array) -> Array:
        j = count.astype(self.mean.dtype)
        return jnp.exp(j * jnp.log(self.mean) - self.mean - lax.lgamma(j + 1))


class Chain(NamedTuple):
    """The rates of one household, whose size is a float."""

    n: Array
    pair: Array
    force: Array
    gamma: Array

    def pressure(self, infected: Array) -> Array:
        return infected * self.pair + self.force

    def leaving(self, infected: Array) -> Array:
        return (self.n - infected) * self.pressure(infected) + infected * self.gamma

    def jumps(self, gap: Array) -> Jumps:
        """Any pace that is high enough gives the same sum, so it needs no derivative."""
        n, pair, force, gamma = chain = lax.stop_gradient(self)
        vertex = (n * pair + gamma - force) / jnp.where(pair > 0, 2 * pair, 1)
        busiest = jnp.stack([0 * n, n, jnp.clip(jnp.round(vertex), 0, n)])
        pace = chain.leaving(busiest).max()
        # Two coupled households lose their differences at this rate or faster, if it is positive.
        # After 40 such lifetimes, more time changes nothing that 64 bits can hold.
        forgetting = gamma + force - (n - 1) * pair
        mean = pace * jnp.where(forgetting * gap > 40, 40 / forgetting, gap)
        most = mean + 7 * jnp.sqrt(mean) + n + 8
        sound = (most <= MOST_STEPS) & (pair >= 0) & (force >= 0)
        return Jumps(
            pace, jnp.where(sound, mean, jnp.nan), jnp.where(sound, most, 0).astype("int32")
        )


def safe_log(chance: Array) -> Array:
    """The logarithm, with a gradient of 0 rather than NaN where the chance is 0."""
    return jnp.where(chance <= 0, -jnp.inf, jnp.log(jnp.where(chance <= 0, 1, chance)))
