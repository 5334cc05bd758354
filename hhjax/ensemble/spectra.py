"""The sums of products of two households' counts, by their distance along an axis."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.ensemble.lanes import Shape


def power(shape: Shape, censuses: Array) -> Array:
    """For each row of censuses, the sum of the power spectra of all their lines."""
    engine = shape.engine
    grids = engine.by_household(censuses).reshape(*censuses.shape[:2], *engine.shape)
    axes = range(2, grids.ndim)
    lines = [
        jnp.moveaxis(grids, axis, -1).reshape(len(grids), -1, engine.shape[0]) for axis in axes
    ]
    waves = jnp.fft.rfft(jnp.concatenate(lines, 1).astype(np.float64), shape.fft_size)
    return (waves.real**2 + waves.imag**2).sum(1)


def pair_sums(shape: Shape, summed_power: np.ndarray) -> np.ndarray:
    """The sum of `k[i] * k[i + d]` over households and samples, as a mean over the axes."""
    side = shape.engine.shape[0]
    straight = np.fft.irfft(summed_power, shape.fft_size)
    distance = np.arange(side // 2 + 1)
    # The true sums are whole, so rounding removes any trace of how the transforms were grouped.
    return np.rint(straight[:, distance] + straight[:, side - distance]) / len(shape.engine.shape)
