"""The level that gives back the force that sustains it, where one force acts on everyone."""

from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hhjax.numerics import implicit, iterate


class HouseholdLaw(Protocol):
    """Households at one set of rates, which are divided by `gamma`."""

    @property
    def b(self) -> Array: ...

    @property
    def importation(self) -> Array | None: ...

    @property
    def largest(self) -> float: ...

    def force(self, f: Array) -> Array:
        """The force from outside the household at this level."""

    def sustaining_rate(self, force: Any) -> Array:
        """The `b` whose steady state has this force: concave, rising, and `b_c` at a force of 0."""

    def unless(self, is_own: Array) -> Self:
        """With easy endemic rates in place of its own, where `is_own` is false."""

    def fixed(self) -> Self:
        """With no derivatives."""


_H = TypeVar("_H", bound=HouseholdLaw)


def solve(given: _H, b: Array, threshold: Array, start: float = 0.0) -> tuple[Array, _H, Array]:
    """Whether there is a root to follow, the households that were solved, and their level.

    `b` and `threshold` are in the model's units, and `start` is a level below any root.
    """
    is_own = is_endemic = ~(b <= threshold)  # so that a NaN does not pass for a level of 0
    if given.importation is not None:
        # Below the threshold, a level of 0 still has a derivative in the importation.
        is_own |= (given.importation > 0) | (threshold > 0)
    households = given.unless(is_own)
    if (importation := given.importation) is None:
        f = implicit(lambda f: _excess(households, f), _newton(households, start))
    else:
        is_clear = is_own & ~is_endemic & (importation == 0)
        root = jnp.where(is_clear, 0.0, _newton_with_importation(households, start))
        f = implicit(lambda f: f * _excess(households, f) - importation, root)
    return is_own, households, f


def _excess(households: HouseholdLaw, f: Array) -> Array:
    return households.sustaining_rate(households.force(f)) - households.b


def _newton(households: HouseholdLaw, start: float) -> Array:
    """The excess is concave and has no root at 0, so Newton's method rises to the level from 0."""
    households = households.fixed()
    eps = float(jnp.finfo(households.b.dtype).eps)
    rounding = 4 * households.largest * eps * households.b

    def improve(f: Array) -> tuple[Array, Array]:
        excess, slope = jax.jvp(lambda x: _excess(households, x), (f,), (jnp.ones_like(f),))
        step = -excess / slope
        converged = (jnp.abs(step) <= 0.1 * eps**0.5 * f) | (jnp.abs(excess) <= rounding)
        return jnp.clip(f + step, jnp.maximum(f / 2, eps**2), 1.0), converged

    return iterate(improve, jnp.full_like(households.b, start))


def _newton_with_importation(households: HouseholdLaw, start: float) -> Array:
    """Solve `f excess(f) = importation`: a quadratic, once the excess is replaced by its tangent.

    The tangent lies above the excess, so the steps rise to the level from 0.
    """
    households = households.fixed()
    importation = households.importation
    eps = float(jnp.finfo(households.b.dtype).eps)
    assert importation is not None
    rounding = 4 * households.largest * eps

    def improve(f: Array) -> tuple[Array, Array]:
        excess, slope = jax.jvp(lambda x: _excess(households, x), (f,), (jnp.ones_like(f),))
        offset = excess - slope * f
        spread = jnp.hypot(offset, 2 * jnp.sqrt(slope) * jnp.sqrt(importation))
        root = jnp.where(
            offset > 0, 2 * importation / (spread + offset), (spread - offset) / slope / 2
        )
        balanced = jnp.abs(f * excess - importation) < rounding * households.force(f)
        return jnp.minimum(root, 1.0), (jnp.abs(root - f) <= 0.1 * eps**0.5 * f) | balanced

    return iterate(improve, jnp.full_like(households.b, start))
