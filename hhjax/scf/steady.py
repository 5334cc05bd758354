"""The endemic steady state."""

import functools
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.errors import InputError
from hhjax.household import is_birth_death
from hhjax.model import Model
from hhjax.scf import by_count, by_state
from hhjax.scf.batch import pointwise


def theory(model: Model) -> ModuleType:
    """The module that solves this kind of household."""
    return by_count if is_birth_death() and not getattr(model, "members", None) else by_state


@functools.cache
def _solved(quantity: Callable[[Model, Any], Array]) -> Callable[[Model], Array]:
    """A kernel for a function of the steady state. Cached, so that it compiles once."""
    return lambda model: quantity(model, theory(model).solve(model))


def endemic_level(model: Model) -> Array:
    """The share `f` of people infected.

    Without importation, it and its derivatives are 0 up to the threshold.
    """
    return pointwise(_solved(theory(model).level), model)


def member_levels(model: Model) -> Array:
    """The share infected of each type in `model.members`, along the last axis.

    With `sizes` the axis runs over the sizes, in rising order. With `n` its length is 1.
    """
    return pointwise(_solved(theory(model).member_levels), model)


def household_distribution(model: Model) -> Array:
    """The chance that a household chosen at random has `k` infected, along the last axis."""
    return pointwise(_solved(theory(model).distribution), model)


def household_moment(model: Model, order: int) -> Array:
    """The mean of `k ** order` over households."""
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or order < 0:
        raise InputError(f"order must be a whole number from 0 up, not {order!r}.")
    chances = household_distribution(model)
    powers = jnp.arange(chances.shape[-1], dtype=chances.dtype) ** int(order)
    return jnp.sum(chances * jnp.broadcast_to(powers, chances.shape), axis=-1)


def sigma_household(model: Model) -> Array:
    """The standard deviation of the number infected in a household."""
    return pointwise(_solved(sigma), model)


def sigma(model: Model, steady: Any) -> Array:
    chances = theory(model).distribution(model, steady)
    k = jnp.arange(len(chances), dtype=chances.dtype)
    variance = jnp.sum(chances * (k - jnp.sum(chances * k)) ** 2)
    if model.importation is not None:  # from 0 it grows as that rate's root, with no finite slope
        return jnp.sqrt(variance)
    return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))


def state_chances(model: Model) -> dict[int, np.ndarray] | np.ndarray:
    """The steady chance of each state of a household, in 64 bits, for one set of rates.

    For like people it is `{size: chances of 0..size}`. With member types it is one array, with an
    axis for the count of each type.
    """
    with jax.enable_x64(True):
        if model.members:
            chances = np.asarray(pointwise(_solved(by_state.state_chances), model))
            return chances.reshape([count + 1 for count in model.members.values()])
        chances = np.asarray(pointwise(_solved(theory(model).chances_by_size), model))
    sizes = model.sizes or [len(chances) - 1]
    return {size: chances[: size + 1, index] for index, size in enumerate(sizes)}
