"""Each replica's random numbers: SplitMix64, with a start and a stride of its own.

The generator is Steele, Lea and Flood's (2014). Word `i` of a stream is a hash of
`position + i * stride`, so a block of words is one parallel operation, and a replica that pauses
leaves the rest unused. In the exact kernel, Threefry, the generator of `jax.random`, took a third
of the time.
"""

import hashlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_U64 = np.uint64
_GOLDEN = _U64(0x9E3779B97F4A7C15)


def mix(z: Any) -> Any:
    z = (z ^ (z >> _U64(30))) * _U64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _U64(27))) * _U64(0x94D049BB133111EB)
    return z ^ (z >> _U64(31))


class Stream(NamedTuple):
    position: Any
    stride: Any

    def words(self, index: Any) -> Array:
        """64 random bits for each index and lane, with the lanes along a new last axis."""
        index = jnp.asarray(index, _U64)
        axes = (None,) * index.ndim
        return mix(self.position[axes] + (index[..., None] + _U64(1)) * self.stride[axes])

    def own_words(self, index: Array) -> Array:
        """The same, for indices whose last axis is the lanes already, or has length 1."""
        axes = (None,) * (index.ndim - 1)
        return mix(self.position[axes] + (index.astype(_U64) + _U64(1)) * self.stride[axes])

    def grid(self, *shape: int) -> Array:
        """The next words, in this shape and a last axis of lanes."""
        return self.words(jnp.arange(np.prod(shape), dtype=_U64).reshape(shape))

    def skip(self, count: Any) -> "Stream":
        return Stream(self.position + jnp.asarray(count, _U64) * self.stride, self.stride)


def replica_streams(identity: str, replicas: np.ndarray) -> Stream:
    """The streams of these replica indices, at the seed and point that `identity` spells out."""
    start, stride = np.frombuffer(
        hashlib.blake2b(identity.encode(), digest_size=16).digest(), "<u8"
    )
    offsets = replicas.astype(_U64) * _GOLDEN
    strides = mix(stride + offsets) | _U64(1)
    # A stride with long runs of equal bits hashes poorly.
    weak = np.bitwise_count(strides ^ (strides >> _U64(1))) < 24
    return Stream(mix(start + offsets), np.where(weak, strides ^ _U64(0xAAAAAAAAAAAAAAAA), strides))


def branch(words: Array, index: Any) -> Array:
    """Further words that grow from each word, for a sampler that needs an unknown number."""
    return mix(words + (jnp.asarray(index, _U64) + _U64(1)) * _GOLDEN)


def halves(words: Array) -> tuple[Array, Array]:
    return words.astype(np.uint32), (words >> _U64(32)).astype(np.uint32)


def next_half(earlier: Array, later: Array) -> Array:
    """A further 32 bits for one attempt, from the last two halves, at a third of a word's cost.

    Each pair of neighbours in such a chain is a bijection of the word that starts it, so they are
    exactly independent. Attempts start from separate words. The multipliers are xxHash's.
    """
    x = (earlier + later) * np.uint32(0x9E3779B1)
    x = (x ^ (x >> np.uint32(15))) * np.uint32(0x85EBCA77)
    return x ^ (x >> np.uint32(16))


def below(half: Array, bound: Any) -> Array:
    """An integer in `range(bound)` from 32 random bits: the high half of their product."""
    product = half.astype(_U64) * jnp.asarray(bound).astype(np.uint32).astype(_U64)
    return (product >> _U64(32)).astype(np.int32)


def threshold(chance: Any) -> Any:
    """What `exceeds` takes. With 31 bits and a sign, chances of 0 and 1 are both exact."""
    return (np.rint(np.clip(chance, 0, 1) * 2.0**31) - 1).astype(np.int32)


def exceeds(half: Array, limit: Array) -> Array:
    """False with the chance whose `threshold` is the limit."""
    return (half >> np.uint32(1)).astype(np.int32) > limit


def exponential(half: Array) -> Array:
    """A float32 of mean 1 from 32 random bits."""
    odd = ((half >> np.uint32(1)) | np.uint32(1)).astype(np.int32)
    return -jnp.log(odd.astype(np.float32) * np.float32(2.0**-31))


def uniform(words: Array) -> Array:
    """A float64 strictly between 0 and 1."""
    return ((words >> _U64(11)) | _U64(1)).astype(np.int64).astype(np.float64) * 2.0**-53
