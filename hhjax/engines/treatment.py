"""A treatment, on a census. The compiled kernels treat their own lists, to the same law."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines.contract import Engine
from hhjax.engines.sampling import binomial_chances, multinomial
from hhjax.engines.states import CensusStates
from hhjax.kernels.rounds import Treated
from hhjax.kernels.state import LaneRates, Table
from hhjax.kernels.streams import Stream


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


def treat(engine: Engine, census: Array, rates: LaneRates, table: Table, stream: Stream) -> Treated:
    """The round that ends these rates' epoch."""
    if engine.has_positions:
        treated = engine.treat(census, rates, table, stream)
    else:
        spared = 1 - (rates["treat"].astype(np.float64) + 1) * 2.0**-31
        kept = _mixed(engine, census, spared, rates["by_household"] > 0, stream)
        treated = Treated(kept, *jnp.full((2, spared.size), np.nan))
    return treated._replace(census=treated.census.astype(census.dtype))


def words_used(engine: Engine, rates: LaneRates) -> Array:
    words = engine.people
    if not engine.has_positions:
        states = CensusStates.of(engine.households)
        words = (len(states.outcomes) - 1) * states.total
    return jnp.where(rates["treat"] >= 0, words, 0)
