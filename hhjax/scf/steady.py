"""The endemic steady state."""

import numbers
from types import ModuleType

import jax.numpy as jnp
from jax import Array

from hhjax.errors import InputError
from hhjax.model import Model
from hhjax.scf import by_member, by_size
from hhjax.scf.batch import pointwise


def theory(model: Model) -> ModuleType:
    """The module that solves this kind of household."""
    return by_member if getattr(model, "members", None) else by_size


def endemic_level(model: Model) -> Array:
    """The share `f` of people infected. Up to the threshold, it and its derivatives are 0."""
    return pointwise(theory(model).level, model)


def member_levels(model: Model) -> Array:
    """The share infected of each type in `model.members`, along the last axis.

    With `sizes` the axis runs over the sizes, in rising order. With `n` its length is 1.
    """
    return pointwise(theory(model).member_levels, model)


def household_distribution(model: Model) -> Array:
    """The chance that a household chosen at random has `k` infected, along the last axis."""
    return pointwise(theory(model).distribution, model)


def household_moment(model: Model, order: int) -> Array:
    """The mean of `k ** order` over households."""
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or order < 0:
        raise InputError(f"order must be a whole number from 0 up, not {order!r}.")
    chances = household_distribution(model)
    powers = jnp.arange(chances.shape[-1], dtype=chances.dtype) ** int(order)
    return jnp.sum(chances * jnp.broadcast_to(powers, chances.shape), axis=-1)


def sigma_household(model: Model) -> Array:
    """The standard deviation of the number infected in a household."""
    return pointwise(_sigma, model)


def _sigma(model: Model) -> Array:
    chances = theory(model).distribution(model)
    k = jnp.arange(len(chances), dtype=chances.dtype)
    variance = jnp.sum(chances * (k - jnp.sum(chances * k)) ** 2)
    return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))
