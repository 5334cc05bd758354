"""What every kernel works on: a batch of replicas, one in each *lane*.

Lanes are the last axis of every array of a `State` that is not marked `LanesFirst`. No lane may
affect another: that keeps a path the same in any batch.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hhjax.kernels.streams import Stream
from hhjax.model.households import Households

LaneRates = dict[str, Any]  # one number a lane under each name
# Arrays that lanes share. Those of households have one row, or one a lane. Those under `points`
# have a row for each point of the batch, and a lane's is its rate `point`.
Table = dict[str, Any]


class State(NamedTuple):
    population: Any  # the engine's own arrays
    infected: Array
    squares: Array  # the sum over households of their count squared
    events: Array
    # The time of the next move, or of extinction, in ticks. It is absolute, so that a path does
    # not depend on where it pauses, and a float64, as a float32 would stall.
    clock: Array
    stream: Stream
    # These are float64, and are kept only if `is_driven`. The ticks spent infected so far are
    # `burden + infected * now`, so each change takes its size times its tick off `burden`.
    burden: Array
    doses: Array
    tests: Array


@dataclass(frozen=True)
class Structure:
    """The part of a point that is compiled in. Rates, ranges and links are arguments."""

    households: Households
    links: type  # one of `hhjax.model.links`
    shape: tuple[int, ...]  # the layout's
    side: int  # of a stencil's square, or 0
    is_arranged: bool  # each replica places the sizes at random
    is_open: bool  # to importation, so that nobody dies out
    is_driven: bool  # by importation, interventions or a season, so that rates go by epochs

    @property
    def n(self) -> int:
        """The people in the largest household."""
        return self.households.largest

    @property
    def m(self) -> int:
        return self.households.m

    @property
    def people(self) -> int:
        return self.households.people

    @property
    def types(self) -> int:
        return len(self.households.members) or 1

    @property
    def units(self) -> int:
        """A *unit* is a household, or with members its people of one type."""
        return self.m * self.types

    @property
    def kinds(self) -> int:
        """A unit's *kind* is its type, or else its size."""
        return self.types if self.types > 1 else self.n + 1

    @property
    def is_uniform(self) -> bool:
        return self.types == 1 and len(self.households.sizes) == 1

    def is_alive(self, infected: Array) -> Array:
        return jnp.ones_like(infected, bool) if self.is_open else infected > 0

    def is_due(self, state: State, until: Array) -> Array:
        return (state.clock <= until) & self.is_alive(state.infected)
