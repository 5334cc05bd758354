"""Workarounds: array access in the forms that XLA compiles well. Nothing here is of the model."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Newer XLA compiles a whole loop into one function on CPU. Older XLA makes a call for each array
# in each step, which only a wide batch pays off.
FUSES_LOOPS = jax.__version_info__ >= (0, 11)

_RADIX = 8

Tree = TypeVar("Tree")


class LanesFirst(NamedTuple):
    """Marks an array of a state whose lanes are its first axis, not its last."""

    array: Array


def is_lanes_first(node: Any) -> bool:
    return isinstance(node, LanesFirst)


def once(value: Tree) -> Tree:
    """Compute this by itself. XLA would repeat it, or move it into a gather, unvectorized."""
    return lax.optimization_barrier(value)


def by_platform(work: Callable[..., Any], *arrays: Any) -> Any:
    """`work(fuses, *arrays)`. A GPU wants few launches, and a CPU small loops that vectorize."""
    apart, fused = functools.partial(work, False), functools.partial(work, True)
    return lax.platform_dependent(*arrays, cpu=apart, default=fused)


def once_on_cpu(value: Tree) -> Tree:
    """As `once`, except on a GPU, where that would cost a launch."""
    return by_platform(lambda fuses, value: value if fuses else once(value), value)


def pack(low: Array, high: Array) -> Array:
    """XLA on CPU would repeat the generator for each output, so two outputs share one word."""
    low, high = (lax.bitcast_convert_type(x, np.uint32).astype(np.uint64) for x in (low, high))
    return low | (high << np.uint64(32))


def unpack(words: Array, low_type: type, high_type: type) -> tuple[Array, Array]:
    low, high = words.astype(np.uint32), (words >> np.uint64(32)).astype(np.uint32)
    return lax.bitcast_convert_type(low, low_type), lax.bitcast_convert_type(high, high_type)


def in_own_row(matrix: Array, index: Array) -> Array:
    """Each lane's flat index into a matrix that has a row for each lane, or one for all."""
    rows, width = matrix.shape[:2]
    return index + jnp.arange(rows, dtype=np.int32) * width if rows > 1 else index


def gather_own(matrix: Array, index: Array) -> Array:
    return gather(matrix.reshape(-1, *matrix.shape[2:]), in_own_row(matrix, index))


def gather_of_point(rows: Array, point: Array, index: Array) -> Array:
    """`rows[point, index]`, from a table that has a row for each point."""
    flat = index if len(rows) == 1 else point * rows.shape[1] + index
    return gather(rows.reshape(-1, *rows.shape[2:]), flat)


def rows_of_points(rows: Any, point: Any) -> Any:
    """Each lane's row of such a table, or its only row."""
    return rows if len(rows) == 1 else gather(rows, point)


def gather(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(array: Array, index: Array, values: Array) -> Array:
    return array.at[index].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def row(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def _flat_index(array: Array, lanes: Array) -> Array:
    """XLA would transpose a whole array to index its last axis, so lanes are indexed flat."""
    width = array.shape[-1]
    starts = jnp.arange(0, array.size, width, dtype=np.int32).reshape(*array.shape[:-1], 1)
    lanes = lanes[(None,) * (array.ndim - 1)]
    return jnp.where(lanes < width, starts + lanes, array.size)


def take_lanes(array: Array, lanes: Array) -> Array:
    """`array[..., lanes]`. A lane past the end gives arbitrary values."""
    return array.ravel().at[_flat_index(array, lanes)].get(mode="clip")


def put_lanes(tree: Tree, lanes: Array, values: Tree) -> Tree:
    """Set these lanes of every array. A lane past the end is left out."""

    def put(old: Any, new: Any) -> Any:
        if is_lanes_first(old):
            return LanesFirst(old.array.at[lanes].set(new.array, mode="drop"))
        return old.ravel().at[_flat_index(old, lanes)].set(new, mode="drop").reshape(old.shape)

    return jax.tree.map(put, tree, values, is_leaf=is_lanes_first)


def sums_before(counts: Array) -> Array:
    """The exclusive prefix sum down axis 0, as int32, and perhaps some rows past its end.

    A tree of short scans is parallel and linear in cost. `jnp.cumsum` is several times slower.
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
