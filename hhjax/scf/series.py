"""The paper's matrices and its series near the threshold, for households of one size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hhjax.errors import InputError
from hhjax.model import Model, pair_rate
from hhjax.numerics import divide
from hhjax.scf import by_size
from hhjax.scf.batch import bounded, has_importation, pointwise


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
    if isinstance(model, Model) and model.n is None:
        raise InputError(
            f"{name} is defined for one size of household. Give n, not sizes or members."
        )


def _refuse_importation(model: Model, name: str) -> None:
    if has_importation(model):
        raise InputError(
            f"{name} expands the level about the threshold, which importation smooths away. "
            "Leave importation out, or use endemic_level."
        )


def _generator(rises: Array, falls: Array) -> Array:
    return jnp.diag(rises[:-1], -1) + jnp.diag(falls[1:], 1) - jnp.diag(rises + falls)


def _matrices(model: Model, f: Array) -> Matrices:
    k = jnp.asarray(by_size.Households.of(model).counts)
    n = k[-1]
    inside = _generator((n - k) * k * pair_rate(model.w, n, model.exponent), k * model.gamma)
    outside = _generator(n - k, jnp.zeros_like(k))
    reduced = outside[1:, 1:] - outside[1:, :1]
    force = f * model.b + (0.0 if model.importation is None else model.importation)
    return Matrices(inside + force * outside, inside[1:, 1:], reduced)


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _coefficients(model: Model, b: Array | None = None) -> Coefficients:
    """Invert the Taylor series of `b / sustaining_rate(b f)`, whose terms are the paper's `a_m`."""
    households = by_size.Households.of(model)
    rate = households.b if b is None else divide(b, model.gamma)
    first = _derivative(lambda f: divide(rate, by_size.sustaining_rate(households, rate * f)))
    second = _derivative(first)
    zero = jnp.zeros_like(rate)
    beta1 = divide(jnp.ones_like(rate), first(zero))
    bend, twist = second(zero) / 2 * beta1, _derivative(second)(zero) / 6 * beta1
    return Coefficients(beta1, -bend * beta1**2, (2 * bend**2 - twist) * beta1**3)


def _level(model: Model) -> Array:
    endemic, critical = by_size.is_endemic(model), by_size.threshold(model)
    b = jnp.where(endemic, model.b, critical)
    beta1, beta2, beta3 = _coefficients(model, b)
    tau = divide(b - critical, critical)
    return jnp.where(endemic, tau * (-beta1 + tau * (beta2 - tau * beta3)), 0.0)
