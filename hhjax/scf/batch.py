"""From a function of one parameter point to a function of arrays of them."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.errors import InputError
from hhjax.model import Model

_LANES = 32


def pointwise(
    kernel: Callable[..., Any], model: Model, *arrays: Any, shared: Any = (), widen: bool = True
) -> Any:
    """`kernel(point, *values, *shared)` over the broadcast of the rates and of `arrays`."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a hhjax.Model, not a {type(model).__name__}.")
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves((model, arrays))]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"Arrays of shapes {', '.join(str(s) for s in shapes if s)} do not broadcast. "
            "For a grid, give each its own axis, as in w[:, None]."
        ) from None
    is_plain = not (arrays or shared or model.members or _is_traced(model))
    with jax.numpy_dtype_promotion("standard"):  # whatever the caller's
        if widen and is_plain and 0 < math.prod(shape) < _LANES:
            return _widened(kernel, shape, model)
        return _mapped(kernel, shape, (model, *arrays), shared)


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def has_importation(model: Model) -> bool:
    """Whether any importation is above 0, or may be because it is traced."""
    rate = getattr(model, "importation", None)
    return rate is not None and (_is_traced(rate) or bool(np.any(np.asarray(rate))))


def _precision(tree: Any) -> np.dtype:
    return jnp.promote_types(jnp.result_type(float, *jax.tree.leaves(tree)), jnp.float32)


def _widened(kernel: Callable[..., Any], shape: tuple[int, ...], model: Model) -> Any:
    """XLA rounds a narrow batch differently from any wider one, so repeat its points."""
    dtype = _precision(model)
    size = math.prod(shape)
    wide = jax.tree.map(lambda x: np.resize(np.broadcast_to(x, shape), _LANES).astype(dtype), model)
    results = _mapped(kernel, (_LANES,), (wide,), ())
    return jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), results)


def bounded(name: str, value: Any, high: float) -> Any:
    """An array, checked to lie from 0 to `high` unless it is traced."""
    if _is_traced(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or not np.all((array >= 0) & (array <= high)):
        raise InputError(f"{name} must hold numbers from 0 to {high:g}.")
    return value if isinstance(value, jax.Array | float) else array.astype(np.float64)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(kernel: Callable[..., Any], shape: tuple[int, ...], inputs: Any, shared: Any) -> Any:
    dtype = _precision(inputs)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x.astype(dtype), shape).ravel(), inputs)
    shared = [jnp.asarray(x, dtype) for x in shared]

    def at_point(model: Model, *values: Array) -> Any:
        valid = _is_valid(model)
        return jax.tree.map(lambda x: _masked(x, valid), kernel(model, *values, *shared))

    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), jax.vmap(at_point)(*flat))


def _is_valid(model: Model) -> Array:
    checks = [(rate >= 0) & (rate < jnp.inf) for rate in jax.tree.leaves(model)]
    checks += [rate > 0 for rate in jax.tree.leaves(model.gamma)]
    return functools.reduce(operator.and_, checks)


def _masked(value: Array, valid: Array) -> Array:
    return value & valid if value.dtype == bool else value * jnp.where(valid, 1.0, jnp.nan)
