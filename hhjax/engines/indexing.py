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


def row(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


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
    """The exclusive prefix sum down axis 0, as int32, and perhaps some rows past its end.

    It is a tree of short scans, so parallel and linear in cost. `jnp.cumsum` is several times slower.
    """
    rows, lanes = counts.shape
    groups = jnp.pad(counts, ((0, -rows % _RADIX), (0, 0))).reshape(-1, _RADIX, lanes)

    def add(total: Array, member: Array) -> tuple[Array, Array]:
        return total + row(groups, member, axis=1), total

    start = jnp.zeros((len(groups), lanes), np.int32)
    totals, within = lax.scan(add, start, jnp.arange(_RADIX, dtype=np.int32))
    sums = within.swapaxes(0, 1)
    if rows > _RADIX:
        sums += sums_before(totals)[: len(groups), None]
    return lax.optimization_barrier(sums.reshape(-1, lanes))
