"""A round of treatment, on any engine's census."""

import jax.numpy as jnp
from jax import Array

from hhjax.engines import mixed_rounds
from hhjax.engines.contract import Engine
from hhjax.engines.states import CensusStates
from hhjax.kernels.rounds import Treated
from hhjax.kernels.state import LaneRates, Table
from hhjax.kernels.streams import Stream


def treat(engine: Engine, census: Array, rates: LaneRates, table: Table, stream: Stream) -> Treated:
    """The round that ends these rates' epoch."""
    if engine.has_positions:
        treated = engine.treat(census, rates, table, stream)
    else:
        treated = mixed_rounds.treat(CensusStates.of(engine.households), census, rates, stream)
    return treated._replace(census=treated.census.astype(census.dtype))


def words_used(engine: Engine, rates: LaneRates) -> Array:
    words = engine.people
    if not engine.has_positions:
        words = mixed_rounds.words_used(CensusStates.of(engine.households))
    return jnp.where(rates["treat"] >= 0, words, 0)
