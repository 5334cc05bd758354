"""A treatment, on a census. The compiled kernels treat their own lists, to the same law."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines.contract import Engine
from hhjax.engines.sampling import binomial_chances, count_below, multinomial
from hhjax.engines.states import CensusStates
from hhjax.kernels.state import LaneRates
from hhjax.kernels.streams import Stream, uniform


def _placed(engine: Engine, census: Array, spared: Array, together: Array, stream: Stream) -> Array:
    is_spared = jnp.repeat(uniform(stream.grid(engine.m)) < spared[None], engine.types, 0)
    people = count_below(stream, census.astype(np.int32), engine.people, spared)
    return jnp.where(together[None], census * is_spared, people)


def _mixed(engine: Engine, census: Array, spared: Array, together: Array, stream: Stream) -> Array:
    states = CensusStates.of(engine.households)
    spared = spared[None, None]
    # Axes: type, outcome, state, and one for lanes.
    after = jnp.asarray(states.outcomes.T, np.float64)[:, :, None, None]
    before = 1.0 * states.counts.T[:, None, :, None]
    whole = (after == before).all(0) * spared + (after == 0).all(0) * (1 - spared)
    apart = math.prod(binomial_chances(*own, spared) for own in zip(after, before, strict=True))
    chances = jnp.where(together[None, None], whole, apart)
    words = stream.grid(len(states.outcomes) - 1, states.total)
    return states.arrivals(multinomial(words, census, chances))


def treat(engine: Engine, census: Array, rates: LaneRates, stream: Stream) -> Array:
    """The census after the treatment that ends these rates' epoch."""
    spared = 1 - (rates["treat"].astype(np.float64) + 1) * 2.0**-31
    cure = _placed if engine.has_positions else _mixed
    return cure(engine, census, spared, rates["by_household"] > 0, stream).astype(census.dtype)


def words_used(engine: Engine, rates: LaneRates) -> Array:
    words = engine.people
    if not engine.has_positions:
        states = CensusStates.of(engine.households)
        words = (len(states.outcomes) - 1) * states.total
    return jnp.where(rates["treat"] >= 0, words, 0)
