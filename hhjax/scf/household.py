"""One household under a constant outside force, in logs, for likelihoods."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def log_distribution(n: int, pair_rate: Any, force: Any, gamma: Any) -> Array:
    """The steady `log P[k]` for `k = 0..n`, along a new last axis. The rates broadcast.

    With no force it is 0 at `k = 0` and `-inf` elsewhere, and its gradient is 0.
    """
    dtype = jnp.result_type(float, pair_rate, force, gamma)
    rates = jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in (pair_rate, force, gamma)))
    pair_rate, force, gamma = (rate[..., None] for rate in rates)
    k = jnp.arange(n + 1, dtype=dtype).reshape((1,) * (force.ndim - 1) + (-1,))
    below, unforced = k[..., :-1], force == 0
    pressure = below * pair_rate + jnp.where(unforced, 1.0, force)
    steps = jnp.log((n - below) / (below + 1)) + jnp.log(pressure) - jnp.log(gamma)
    weights = jnp.cumsum(jnp.concatenate([jnp.zeros_like(force), steps], axis=-1), axis=-1)
    return jnp.where(unforced, jnp.where(k == 0, 0.0, -jnp.inf), jax.nn.log_softmax(weights))
