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
from hhjax.scf import by_count, by_person, by_state, sparse
from hhjax.scf.batch import extras, on_host, pointwise, refuse_extras


def theory(model: Model) -> ModuleType:
    """The module that solves this kind of household."""
    return by_count if is_birth_death() and not getattr(model, "members", None) else by_state


@functools.cache
def _solved(quantity: Callable[[Model, Any], Array]) -> Callable[[Model], Array]:
    """A kernel for a function of the steady state. Cached, so that it compiles once."""
    return lambda model: quantity(model, theory(model).solve(model))


def _steady(model: Model, name: str, quantity: Callable[[Model, Any], Array]) -> Array:
    """`quantity` gives it for like people at constant rates. It is otherwise found by `name`."""
    if extras(model):
        return levels_and_chances(model)[name]
    return pointwise(_solved(quantity), model)


def levels_and_chances(model: Model) -> dict[str, Array]:
    """For a model with people, spread or a season."""
    if model.season is None:
        return by_person.summary(model)
    return on_host(sparse.period_means, model, what="the periodic state")


def endemic_level(model: Model) -> Array:
    """The share `f` of people infected. With a season, this and the others are means over a period.

    Without importation, it and its derivatives are 0 up to the threshold.
    """
    return _steady(model, "f", theory(model).level)


def member_levels(model: Model) -> Array:
    """The share infected of each type in `model.members`, along the last axis.

    With `sizes` the axis runs over the sizes, in rising order. With `n` its length is 1. With
    `people` it runs over the table's types, or over its sizes if it has none.
    """
    return _steady(model, "f_member", theory(model).member_levels)


def household_distribution(model: Model) -> Array:
    """The chance that a household chosen at random has `k` infected, along the last axis."""
    return _steady(model, "household_distribution", theory(model).distribution)


def household_moment(model: Model, order: int) -> Array:
    """The mean of `k ** order` over households."""
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or order < 0:
        raise InputError(f"order must be a whole number from 0 up, not {order!r}.")
    chances = household_distribution(model)
    powers = jnp.arange(chances.shape[-1], dtype=chances.dtype) ** int(order)
    return jnp.sum(chances * jnp.broadcast_to(powers, chances.shape), axis=-1)


def sigma_household(model: Model) -> Array:
    """The standard deviation of the number infected in a household."""
    if extras(model):
        return sigma_of(household_distribution(model), model.importation is not None)
    return pointwise(_solved(sigma), model)


def sigma(model: Model, steady: Any) -> Array:
    return sigma_of(theory(model).distribution(model, steady), model.importation is not None)


@functools.partial(jax.jit, static_argnums=1)
def sigma_of(chances: Array, has_importation: bool) -> Array:
    """From the chance of each count, on the last axis."""
    k = jnp.broadcast_to(jnp.arange(chances.shape[-1], dtype=chances.dtype), chances.shape)
    variance = jnp.sum(chances * (k - jnp.sum(chances * k, -1, keepdims=True)) ** 2, -1)
    if has_importation:  # from 0 it grows as that rate's root, with no finite slope
        return jnp.sqrt(variance)
    return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))


def state_chances(model: Model) -> dict[int, np.ndarray] | np.ndarray:
    """The steady chance of each state of a household, in 64 bits, for one set of rates.

    For like people it is `{size: chances of 0..size}`. With member types it is one array, with an
    axis for the count of each type.
    """
    refuse_extras(model, "The chance of each state")
    with jax.enable_x64(True):
        if model.members:
            chances = np.asarray(pointwise(_solved(by_state.state_chances), model))
            return chances.reshape([count + 1 for count in model.members.values()])
        chances = np.asarray(pointwise(_solved(theory(model).chances_by_size), model))
    sizes = model.sizes or [len(chances) - 1]
    return {size: chances[: size + 1, index] for index, size in enumerate(sizes)}
