"""A treatment, on a census. The compiled kernels treat their own lists, to the same law."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines.contract import Engine
from hhjax.engines.sampling import binomial_chances, count_below, multinomial
from hhjax.engines.states import States
from hhjax.kernels.state import Rates
from hhjax.kernels.streams import Stream, uniform


def _placed(engine: Engine, census: Array, spared: Array, together: Array, stream: Stream) -> Array:
    is_spared = jnp.repeat(uniform(stream.grid(engine.m)) < spared[None], engine.types, 0)
    people = count_below(stream, census.astype(np.int32), engine.people, spared)
    return jnp.where(together[None], census * is_spared, people)


def _mixed(engine: Engine, census: Array, spared: Array, together: Array, stream: Stream) -> Array:
    n, spared, states = engine.n, spared[None, None], States.of(engine.households)
    after, before = jnp.arange(n + 1.0)[:, None, None], 1.0 * states.counts[None, :, None]
    whole = (after == before) * spared + (after == 0) * (1 - spared)
    chances = jnp.where(together[None, None], whole, binomial_chances(after, before, spared))
    return states.arrivals(multinomial(stream.grid(n, states.total), census, chances))


def treat(engine: Engine, census: Array, rates: Rates, stream: Stream) -> Array:
    """The census after the treatment that ends these rates' epoch."""
    spared = 1 - (rates["treat"].astype(np.float64) + 1) * 2.0**-31
    cure = _placed if engine.has_positions else _mixed
    return cure(engine, census, spared, rates["by_household"] > 0, stream).astype(census.dtype)


def words_used(engine: Engine, rates: Rates) -> Array:
    words = engine.people if engine.has_positions else engine.n * engine.census_shape[0]
    return jnp.where(rates["treat"] >= 0, words, 0)
