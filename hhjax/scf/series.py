"""The paper's matrices and its series near the threshold, for households of one size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hhjax.errors import InputError
from hhjax.model import Model
from hhjax.numerics import divide
from hhjax.scf import by_count, by_state
from hhjax.scf.batch import bounded, has_importation, pointwise, refuse_extras
from hhjax.scf.mean_field import MeanField
from hhjax.scf.steady import theory
from hhjax.scf.unit_rates import unit


class Matrices(NamedTuple):
    """`dP/dt = M P` over `k = 0..n`, and `dp/dt = (W + f b B) p + n f b u` over `k = 1..n`.

    With importation, `M` includes it, and `f b` stands for `f b + importation`.
    """

    M: Array
    W: Array
    B: Array


class Coefficients(NamedTuple):
    """Of `f = -beta1 tau + beta2 tau^2 - beta3 tau^3`, where `tau = b / b_c - 1`."""

    beta1: Array
    beta2: Array
    beta3: Array


def matrices(model: Model, f: Any) -> Matrices:
    """The matrices `M(f)`, `W` and `B`, in the last two axes. `f` broadcasts with the rates."""
    _require_one_size(model, "matrices")
    return pointwise(_matrices, model, bounded("f", f, 1.0))


def series_coefficients(model: Model) -> Coefficients:
    """The coefficients of the level in powers of `tau`, at the model's own `b`, which is not 0."""
    _require_one_size(model, "series_coefficients")
    _refuse_importation(model, "series_coefficients")
    return pointwise(_coefficients, model)


def series_level(model: Model) -> Array:
    """The level to third order in `tau`, and 0 up to the threshold. It holds only near there."""
    _require_one_size(model, "series_level")
    _refuse_importation(model, "series_level")
    return pointwise(_level, model)


def _require_one_size(model: Model, name: str) -> None:
    refuse_extras(model, name)
    if model.n is None:
        raise InputError(
            f"{name} is defined for one size of household. Give n, not sizes or members."
        )


def _refuse_importation(model: Model, name: str) -> None:
    if has_importation(model):
        raise InputError(
            f"{name} expands the level about the threshold, which importation smooths away. "
            "Leave importation out, or use endemic_level."
        )


def _matrices(model: Model, f: Array) -> Matrices:
    field = MeanField.of(model)
    whole = field.states.generator(field.rates(field.force(f[None]))).T
    inside = field.states.generator(field.rates(0.0)).T
    outside = jnp.asarray(field.states.generator(unit("force")).T, f.dtype)
    return Matrices(whole, inside[1:, 1:], outside[1:, 1:] - outside[1:, :1])


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _gain_derivatives(model: Model, b: Array) -> list[Array]:
    """The first three at `f = 0` of the gain: the level under the force `b f`, over `f`."""
    if theory(model) is by_count:
        households = by_count.LikeHouseholds.of(model)
        rate = divide(b, model.gamma)
        slope = _derivative(lambda f: divide(rate, households.sustaining_rate(rate * f)))
        divisors = (1, 1, 1)
    else:
        field = MeanField.of(model)
        slope = _derivative(_derivative(lambda f: by_state.levels_under(field, b * f)[0]))
        divisors = (2, 3, 4)
    derivatives = slope, _derivative(slope), _derivative(_derivative(slope))
    return [each(jnp.zeros_like(b)) / by for each, by in zip(derivatives, divisors, strict=True)]


def _coefficients(model: Model, b: Array | None = None) -> Coefficients:
    """Invert the Taylor series of the gain, whose terms are the paper's `a_m`."""
    first, second, third = _gain_derivatives(model, model.b if b is None else b)
    beta1 = divide(jnp.ones_like(first), first)
    quadratic = second / 2 * beta1
    cubic = third / 6 * beta1
    return Coefficients(beta1, -quadratic * beta1**2, (2 * quadratic**2 - cubic) * beta1**3)


def _level(model: Model) -> Array:
    endemic = theory(model).is_endemic(model)
    critical = theory(model).threshold(model)
    b = jnp.where(endemic, model.b, critical)
    beta1, beta2, beta3 = _coefficients(model, b)
    tau = divide(b - critical, critical)
    return jnp.where(endemic, tau * (-beta1 + tau * (beta2 - tau * beta3)), 0.0)
