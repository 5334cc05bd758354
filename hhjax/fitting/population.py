"""The steady state of the population that a sample of households comes from."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from hhjax.model import pair_rate
from hhjax.numerics import harmonic_mean, implicit, iterate


class Rates(NamedTuple):
    w: Array
    b: Array
    gamma: Array
    exponent: Array
    f0: Array


class Equilibrium(NamedTuple):
    chances: Array  # [size - 1, infected], for every size up to the length of the shares
    level: Array


class Population(Protocol):
    """All that the likelihood of a survey knows of the theory. It is a pytree, built from the
    shares of households of size 1, 2, ..., and differentiable in the rates."""

    def threshold(self, rates: Rates) -> Array: ...

    def settle(self, rates: Rates) -> Equilibrium: ...


class RandomMixing(NamedTuple):
    """The SCF, as in `hhjax.scf`, but with the shares as data and not as part of the program.

    So groups and studies with different mixes of sizes compile once.
    """

    shares: Any

    def threshold(self, rates: Rates) -> Array:
        return rates.gamma * self._sustaining_rate(self._pairs(rates), jnp.zeros_like(rates.w))

    def settle(self, rates: Rates) -> Equilibrium:
        pairs, b = self._pairs(rates), rates.b / rates.gamma
        endemic = ~(rates.b <= self.threshold(rates))  # so that a NaN does not pass for 0
        # Easy rates stand in below threshold, so that the discarded branch has finite slopes.
        level = self._level(jnp.where(endemic, pairs, 0.0), jnp.where(endemic, b, 2.0))
        level = jnp.where(endemic, level, 0.0)
        return Equilibrium(steady_counts(self._sizes, pairs, b * level, len(self.shares)), level)

    @property
    def _sizes(self) -> Array:
        return jnp.arange(1, len(self.shares) + 1, dtype=float)

    def _pairs(self, rates: Rates) -> Array:
        return pair_rate(rates.w, self._sizes, rates.exponent) / rates.gamma

    def _sustaining_rate(self, pairs: Array, force: Array) -> Array:
        """The `b` whose steady state has this force: concave, rising, and `b_c` at a force of 0."""
        n = self._sizes
        lowest, chances = _given_any(n, pairs, force, len(n))
        each = (lowest + n * force) / (chances @ n)
        people = self.shares * n
        return harmonic_mean(jnp.where(people > 0, each, each.max()), people / people.sum())

    def _level(self, pairs: Array, b: Array) -> Array:
        def excess(f: Array, pairs: Array, b: Array) -> Array:
            return self._sustaining_rate(pairs, b * f) - b

        held = lax.stop_gradient((pairs, b))
        eps = float(jnp.finfo(b.dtype).eps)

        def improve(f: Array) -> tuple[Array, Array]:
            value, slope = jax.jvp(lambda x: excess(x, *held), (f,), (jnp.ones_like(f),))
            step = -value / slope
            # Newton's method climbs from 0, so a step down is rounding.
            return jnp.clip(f + step, eps**2, 1.0), step <= 0.1 * eps**0.5 * f

        return implicit(lambda f: excess(f, pairs, b), iterate(improve, jnp.zeros_like(b)))


def steady_counts(n: Array, pair: Array, force: Array, largest: int) -> Array:
    """The chances of 0 to `largest` infected, on a new last axis. Rates are in units of gamma."""
    lowest, chances = _given_any(n, pair, force, largest)
    odds = jnp.stack([lowest, n * force], axis=-1)
    shares = odds / odds.sum(axis=-1, keepdims=True)
    return jnp.concatenate([shares[..., :1], shares[..., 1:] * chances], axis=-1)


def _given_any(n: Array, pair: Array, force: Array, largest: int) -> tuple[Array, Array]:
    """Given that someone is infected, the chance that only one is, and those of 1 to `largest`."""
    k = jnp.arange(1, largest, dtype=n.dtype).reshape((1,) * n.ndim + (-1,))
    n, pair = n[..., None], pair[..., None]
    rises = jnp.maximum(n - k, 0) * (k * pair + force) / (k + 1)
    # Products, unlike sums of logs, keep the slope where a rate is 0. Factors above 1 are
    # divided out, so that none overflows.
    scale = lax.stop_gradient(jnp.maximum(rises, 1))
    ones = jnp.ones_like(rises[..., :1])
    below = _running_product(jnp.concatenate([ones, rises / scale], axis=-1))
    logs = jnp.log(jnp.concatenate([scale, ones], axis=-1))
    weights = below * jnp.exp(-lax.cumsum(logs, logs.ndim - 1, reverse=True))
    chances = weights / weights.sum(axis=-1, keepdims=True)
    return chances[..., 0], chances


def _running_product(factors: Array) -> Array:
    """`cumprod` along the last axis, whose own derivative takes much longer to compile."""

    def multiply(product: Array, factor: Array) -> tuple[Array, Array]:
        return product * factor, product * factor

    columns = jnp.moveaxis(factors, -1, 0)
    return jnp.moveaxis(lax.scan(multiply, jnp.ones_like(columns[0]), columns)[1], 0, -1)
