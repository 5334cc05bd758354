"""The theory for households of like people, of one size or several, in a birth-death process.

Every quantity is then one sweep over the count `k`. The sweeps carry ratios that cannot overflow.
Time is in units of `1 / gamma`.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.household import INFECTION, RECOVERY, Rates
from hhjax.household.steady import count_chances, given_a_case, rise_over_fall
from hhjax.model import Model, pair_rate
from hhjax.numerics import divide, first_true, harmonic_mean, implicit, sweep
from hhjax.scf import balance
from hhjax.scf.unit_rates import unit


class LikeHouseholds(NamedTuple):
    """One entry of `n`, `shares` and `w` for each size. Rates are divided by `gamma`."""

    n: np.ndarray
    shares: np.ndarray
    w: Array
    b: Array
    importation: Array | None

    @classmethod
    def of(cls, model: Model) -> "LikeHouseholds":
        present: list[Any] = [(n, share) for n, share in (model.sizes or {}).items() if share > 0]
        n, shares = np.array(present or [(model.n, 1.0)], dtype=model.w.dtype).T
        w = jnp.broadcast_to(pair_rate(model.w, n, model.exponent), n.shape)
        importation = None if model.importation is None else divide(model.importation, model.gamma)
        return cls(n, shares, divide(w, model.gamma), divide(model.b, model.gamma), importation)

    @property
    def people(self) -> Any:
        """The share of people who live in each size."""
        return self.shares * self.n / (self.shares @ self.n)

    @property
    def counts(self) -> np.ndarray:
        """The counts from 0 to the largest size."""
        return np.arange(self.n.max() + 1, dtype=self.n.dtype)

    def rates(self, force: Any) -> Rates:
        return Rates(w=self.w, force=force, gamma=1.0)

    def rise(self, k: Any, force: Any) -> Array:
        """The rate at which a household of each size goes from `k` to `k + 1`."""
        return INFECTION.total(self.rates(force), k, self.n)

    def rise_per_force(self, k: Any) -> Any:
        return INFECTION.total(unit("force"), k, self.n)

    def fall(self, k: Any) -> Any:
        """The rate from `k` to `k - 1`."""
        return RECOVERY.total(self.rates(0.0), k, self.n)

    def force(self, f: Array) -> Array:
        """The force from outside the household at this level."""
        return self.b * f if self.importation is None else self.b * f + self.importation

    def odds(self, force: Any, k: Any) -> Array:
        """`P[k + 1] / P[k]` in each size."""
        return rise_over_fall(self.rates(force), k, self.n)

    def sustaining_rate(self, force: Any) -> Array:
        return harmonic_mean(_sustaining_rates(self, force), self.people)

    @property
    def largest(self) -> float:
        return float(self.n.max())

    def unless(self, is_own: Array) -> "LikeHouseholds":
        return self._replace(w=jnp.where(is_own, self.w, 0.0), b=jnp.where(is_own, self.b, 2.0))

    def fixed(self) -> "LikeHouseholds":
        w, b, importation = lax.stop_gradient((self.w, self.b, self.importation))
        return self._replace(w=w, b=b, importation=importation)


class CountSteady(NamedTuple):
    """A point with no root to follow has easy endemic rates in place of its own.

    The branch that the caller discards then has finite derivatives.
    """

    is_own: Array
    households: LikeHouseholds
    f: Array


def _sustaining_rates(households: LikeHouseholds, force: Any) -> Array:
    """For each size, the force over the level that it produces."""
    odds_at = functools.partial(households.odds, force)
    lowest, mean = given_a_case(odds_at, households.counts, jnp.ones_like(households.w))
    odds_per_force = households.rise_per_force(0) / households.fall(1)
    return divide(lowest + odds_per_force * force, mean) * (households.n / odds_per_force)


def threshold(model: Model) -> Array:
    return model.gamma * LikeHouseholds.of(model).sustaining_rate(0.0)


def reproduction_number(model: Model) -> Array:
    return over_threshold(model.b, threshold(model))


def over_threshold(b: Any, critical: Array) -> Array:
    b = jnp.broadcast_to(jnp.asarray(b, critical.dtype), critical.shape)
    ratio = divide(b, jnp.where(critical == 0, 1.0, critical))
    return jnp.where((critical == 0) & (b > 0), jnp.inf, ratio)


def is_endemic(model: Model) -> Array:
    # Negated, so that a NaN reaches the solver and does not pass for a level of 0.
    return ~(model.b <= threshold(model))


def solve(model: Model) -> CountSteady:
    return CountSteady(*balance.solve(LikeHouseholds.of(model), model.b, threshold(model)))


def level(model: Model, steady: CountSteady) -> Array:
    return jnp.where(steady.is_own, steady.f, 0.0)


def member_levels(model: Model, steady: CountSteady) -> Array:
    if model.sizes is None:
        return level(model, steady)[None]
    force = steady.households.force(steady.f)
    levels = divide(force, _sustaining_rates(_of_every_size(model, steady), force))
    return jnp.where(steady.is_own, levels, 0.0)


def chances_by_size(model: Model, steady: CountSteady) -> Array:
    """The chance of each count, as (k, size), for every size that the model lists."""
    exactly, _ = occupancy(_of_every_size(model, steady), steady.households.force(steady.f))
    return jnp.where(steady.is_own, exactly, jnp.arange(len(exactly))[:, None] == 0)


def state_chances(model: Model, steady: CountSteady) -> Array:
    """The chance of each state of the model's `MeanField`, within its size."""
    households = steady.households
    exactly, _ = occupancy(households, households.force(steady.f))
    size, k = np.nonzero(households.counts[None] <= households.n[:, None])
    return jnp.where(steady.is_own, exactly[k, size], k == 0)


def _of_every_size(model: Model, steady: CountSteady) -> LikeHouseholds:
    """A size with no share of the households still has a level."""
    if model.sizes is None:
        return steady.households
    sizes = dict.fromkeys(model.sizes, 1.0)
    return LikeHouseholds.of(
        Model(sizes=sizes, w=model.w, b=model.b, gamma=model.gamma, exponent=model.exponent)
    )


def occupancy(households: LikeHouseholds, force: Array) -> tuple[Array, Array]:
    odds_at = functools.partial(households.odds, force)
    return count_chances(odds_at, households.counts, jnp.ones_like(households.w))


def distribution(model: Model, steady: CountSteady) -> Array:
    is_own, households, f = steady
    exactly, _ = occupancy(households, households.force(f))
    mixed = jnp.sum(exactly * households.shares[None], axis=1)
    padded = jnp.pad(mixed, (0, max(model.sizes) + 1 - len(mixed))) if model.sizes else mixed
    return jnp.where(is_own, padded, jnp.arange(len(padded)) == 0)


def _growing_rate(households: LikeHouseholds, growth: Array) -> tuple[Array, Array]:
    """The `b` at which outbreaks multiply at this rate, and whether one exists.

    It is 1 over the infected time of a household's outbreak, discounted at the rate of growth.
    """

    def descend(above: tuple[Array, Array, Array], k: Array) -> Any:
        # Over the passage from k to k - 1: 1 over the infected time, and 1 over the mean count.
        per_time, per_count, finite = above
        rise = households.rise(k, 0.0)
        here, higher = (divide(part, k * per_time + rise) for part in (per_time, rise))
        below = here * (growth + households.fall(k)) + higher * growth * per_count
        return (below, here + higher * per_count, finite & (per_time > 0)), None

    ones = jnp.ones_like(households.w)
    top = households.counts[-1]
    start = (ones * (growth + households.fall(top)) / top, ones / top, ones > 0)
    (rates, _, finite), _ = sweep(descend, start, households.counts[1:-1], reverse=True)
    rates *= households.n / households.rise_per_force(0)
    return harmonic_mean(rates, households.people), jnp.all(finite & (rates > 0))


def growth_rate(model: Model) -> Array:
    households = LikeHouseholds.of(model)
    endemic = is_endemic(model)
    fixed = households.fixed()
    sign = jnp.where(endemic, 1.0, -1.0)

    def is_beyond(size: Array) -> Array:
        rate, exists = _growing_rate(fixed, sign * size)
        return jnp.where(endemic, rate >= fixed.b, ~exists | (rate <= fixed.b))

    bound = jnp.where(endemic, fixed.b + jnp.max(fixed.n * fixed.w), fixed.fall(1))
    root = sign * first_true(is_beyond, bound)
    return model.gamma * implicit(lambda r: _growing_rate(households, r)[0] - households.b, root)
