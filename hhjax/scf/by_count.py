"""The theory for households of like people, of one size or several, in a birth-death process.

Every quantity is then one sweep over the count `k`. The sweeps carry ratios that cannot overflow.
Time is in units of `1 / gamma`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hhjax.household import INFECTION, RECOVERY, Rates
from hhjax.household.steady import count_chances, rise_over_fall
from hhjax.model import Model, pair_rate
from hhjax.numerics import divide, first_true, harmonic_mean, implicit, iterate, sweep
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

    def descend(above: tuple[Array, Array], k: Array) -> Any:
        # Given a count of at least k: the chance that it is k, and its mean.
        lowest, mean = above
        lowest = divide(lowest, lowest + rise_over_fall(households.rates(force), k, households.n))
        return (lowest, mean - lowest * (mean - k)), None

    ones = jnp.ones_like(households.w)
    counts = households.counts
    (lowest, mean), _ = sweep(descend, (ones, ones * counts[-1]), counts[1:-1], reverse=True)
    odds_per_force = households.rise_per_force(0) / households.fall(1)
    return divide(lowest + odds_per_force * force, mean) * (households.n / odds_per_force)


def sustaining_rate(households: LikeHouseholds, force: Any) -> Array:
    """The `b` whose steady state has this force: concave, rising, and `b_c` at a force of 0."""
    return harmonic_mean(_sustaining_rates(households, force), households.people)


def threshold(model: Model) -> Array:
    return model.gamma * sustaining_rate(LikeHouseholds.of(model), 0.0)


def reproduction_number(model: Model) -> Array:
    critical = threshold(model)
    ratio = divide(model.b, jnp.where(critical == 0, 1.0, critical))
    return jnp.where((critical == 0) & (model.b > 0), jnp.inf, ratio)


def is_endemic(model: Model) -> Array:
    # Negated, so that a NaN reaches the solver and does not pass for a level of 0.
    return ~(model.b <= threshold(model))


def solve(model: Model) -> CountSteady:
    given = LikeHouseholds.of(model)
    is_own = is_endemic(model)
    if given.importation is not None:
        # Below the threshold, a level of 0 still has a derivative in the importation.
        is_own |= (given.importation > 0) | (threshold(model) > 0)
    households = given._replace(
        w=jnp.where(is_own, given.w, 0.0), b=jnp.where(is_own, given.b, 2.0)
    )
    if (importation := given.importation) is None:
        f = implicit(lambda f: _excess(households, f), _newton(households))
    else:
        is_clear = is_own & ~is_endemic(model) & (importation == 0)
        root = jnp.where(is_clear, 0.0, _newton_with_importation(households))
        f = implicit(lambda f: f * _excess(households, f) - importation, root)
    return CountSteady(is_own, households, f)


def _excess(households: LikeHouseholds, f: Array) -> Array:
    return sustaining_rate(households, households.force(f)) - households.b


def _newton(households: LikeHouseholds) -> Array:
    """The excess is concave and has no root at 0, so Newton's method rises to the level from 0."""
    households = households.fixed()
    eps = float(jnp.finfo(households.b.dtype).eps)
    rounding = 4 * float(households.n.max()) * eps * households.b

    def improve(f: Array) -> tuple[Array, Array]:
        excess, slope = jax.jvp(lambda x: _excess(households, x), (f,), (jnp.ones_like(f),))
        step = -excess / slope
        converged = (jnp.abs(step) <= 0.1 * eps**0.5 * f) | (jnp.abs(excess) <= rounding)
        return jnp.clip(f + step, jnp.maximum(f / 2, eps**2), 1.0), converged

    return iterate(improve, jnp.zeros_like(households.b))


def _newton_with_importation(households: LikeHouseholds) -> Array:
    """Solve `f excess(f) = importation`: a quadratic, once the excess is replaced by its tangent.

    The tangent lies above the excess, so the steps rise to the level from 0.
    """
    households = households.fixed()
    importation = households.importation
    eps = float(jnp.finfo(households.b.dtype).eps)
    assert importation is not None
    rounding = 4 * float(households.n.max()) * eps

    def improve(f: Array) -> tuple[Array, Array]:
        excess, slope = jax.jvp(lambda x: _excess(households, x), (f,), (jnp.ones_like(f),))
        offset = excess - slope * f
        spread = jnp.hypot(offset, 2 * jnp.sqrt(slope) * jnp.sqrt(importation))
        root = jnp.where(
            offset > 0, 2 * importation / (spread + offset), (spread - offset) / slope / 2
        )
        balanced = jnp.abs(f * excess - importation) < rounding * households.force(f)
        return jnp.minimum(root, 1.0), (jnp.abs(root - f) <= 0.1 * eps**0.5 * f) | balanced

    return iterate(improve, jnp.zeros_like(households.b))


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
    return count_chances(households.rates(force), households.n)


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
