"""From a function of one parameter point to a function of arrays of them."""

import copy
import functools
import itertools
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
from hhjax.model.field import Field

_LANES = 32


def pointwise(
    kernel: Callable[..., Any], model: Model, *arrays: Any, shared: Any = (), widen: bool = True
) -> Any:
    """`kernel(point, *values, *shared)` over the broadcast of the rates and of `arrays`."""
    shape = _shape(model, arrays)
    assert model.people is None and model.season is None, "no kernel acts on these"
    is_plain = not (arrays or shared or model.members or is_traced(model))
    with jax.numpy_dtype_promotion("standard"):  # whatever the caller's
        if widen and is_plain and 0 < math.prod(shape) < _LANES:
            return _widened(kernel, shape, model)
        return _mapped(kernel, shape, (model, *arrays), shared)


def on_host(function: Callable[..., Any], model: Model, *arrays: Any, what: str) -> Any:
    """`function(field, *values)` in NumPy, at each point of the broadcast in turn."""
    shape = _shape(model, arrays)
    if is_traced((model, arrays)):
        raise InputError(
            f"With {' and '.join(extras(model))}, {what} is found by SciPy, so it does not work "
            "under jit, vmap or grad. Call it with numbers or arrays."
        )
    if 0 in shape:
        raise InputError(f"An array of rates is empty, so {what} has no point. Give at least one.")
    wide, values = jax.tree.map(lambda x: np.broadcast_to(x, shape), (model, arrays))
    found = []
    for index in np.ndindex(shape):
        point, own = jax.tree.map(lambda x, index=index: float(x[index]), (wide, values))
        found.append(function(Field.of(point), *own))
    dtype = _precision((model, arrays))
    return jax.tree.map(
        lambda *x: jnp.asarray(np.reshape(x, shape + np.shape(x[0])), dtype), *found
    )


def _shape(model: Model, arrays: Any) -> tuple[int, ...]:
    _require_model(model)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves((model, arrays))]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"Arrays of shapes {', '.join(str(s) for s in shapes if s)} do not broadcast. "
            "For a grid, give each its own axis, as in w[:, None]."
        ) from None


def _require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"Expected a hhjax.Model, not a {type(model).__name__}.")


def extras(model: Model) -> list[str]:
    """Which of `people`, `spread` and `season` the model has. A fixed spread of 0 is none."""
    _require_model(model)
    present = model.people is not None, _may_be_positive(model.spread), model.season is not None
    return list(itertools.compress(("people", "spread", "season"), present))


def replaced(model: Model, **keys: Any) -> Model:
    """A copy with these keys, which are not checked."""
    other = copy.copy(model)
    vars(other).update(keys)
    return other


def refuse_extras(model: Model, name: str) -> None:
    if found := extras(model):
        raise InputError(
            f"{name} is defined for like people at constant rates. Leave out {' and '.join(found)}."
        )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def has_importation(model: Model) -> bool:
    """Whether any importation is above 0, or may be because it is traced."""
    return _may_be_positive(getattr(model, "importation", None))


def _may_be_positive(rate: Any) -> bool:
    return rate is not None and (is_traced(rate) or bool(np.any(np.asarray(rate))))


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
    if is_traced(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or not np.all((array >= 0) & (array <= high)):
        raise InputError(f"{name} must hold numbers from 0 to {high:g}.")
    return value if isinstance(value, jax.Array | float) else array.astype(np.float64)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(kernel: Callable[..., Any], shape: tuple[int, ...], inputs: Any, shared: Any) -> Any:
    dtype = _precision(inputs)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x.astype(dtype), shape).ravel(), inputs)
    shared = jax.tree.map(lambda x: x if x.dtype == np.int32 else x.astype(dtype), shared)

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
