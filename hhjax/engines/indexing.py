"""Array access in the forms that XLA compiles well."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_RADIX = 8


def gather(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(array: Array, index: Array, values: Array) -> Array:
    return array.at[index].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _flat_index(array: Array, lanes: Array) -> Array:
    """XLA would transpose a whole array to index its last axis, so lanes are indexed flat."""
    width = array.shape[-1]
    starts = jnp.arange(0, array.size, width, dtype=np.int32).reshape(*array.shape[:-1], 1)
    lanes = lanes[(None,) * (array.ndim - 1)]
    return jnp.where(lanes < width, starts + lanes, array.size)


def take_lanes(array: Array, lanes: Array) -> Array:
    """`array[..., lanes]`. A lane past the end gives arbitrary values."""
    return array.ravel().at[_flat_index(array, lanes)].get(mode="clip")


def put_lanes(array: Array, lanes: Array, values: Array) -> Array:
    """Set `array[..., lanes]`. A lane past the end is left out."""
    return array.ravel().at[_flat_index(array, lanes)].set(values, mode="drop").reshape(array.shape)


def sums_before(counts: Array) -> Array:
    """The exclusive prefix sum down axis 0, as int32: a tree, so parallel and linear in cost."""
    rows, lanes = counts.shape
    groups = jnp.pad(counts, ((0, -rows % _RADIX), (0, 0))).reshape(-1, _RADIX, lanes)
    members = [groups[:, j : j + 1].astype(np.int32) for j in range(_RADIX)]
    place = jnp.arange(_RADIX, dtype=np.int32)[None, :, None]
    sums = sum(jnp.where(place > j, member, 0) for j, member in enumerate(members[:-1]))
    if rows > _RADIX:
        sums += sums_before(sum(members[1:], members[0])[:, 0])[:, None]
    return jnp.reshape(sums, (-1, lanes))[:rows]
