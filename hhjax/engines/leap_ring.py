"""Tau-leap on the ring. A window's cases are a difference of prefix sums, at one cost for any L."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.engines.leap_placed import PlacedLeap, prefix_sums
from hhjax.kernels.state import State, Table
from hhjax.kernels.xla import gather, once
from hhjax.model.links import Window
from hhjax.model.point import Point


class LeapRing(PlacedLeap):
    @classmethod
    def takes(cls, point: Point) -> bool:
        is_ring = isinstance(point.layout.links, Window) and not point.layout.is_mixing
        return is_ring and not point.households.members

    def reach(self, point: Point) -> Table:
        return {"L": np.int32(point.L)}

    def infected_neighbours(self, fuses: bool, state: State, table: Table) -> Array:
        counts, home = state.population.counts, jnp.arange(self.m, dtype=np.int32)
        before, first, end = prefix_sums(fuses, counts), home - table["L"], home + table["L"] + 1
        edges = first % self.m, end % self.m, ((first < 0) | (end >= self.m)).astype(np.int32)
        first, end, wraps = edges if fuses else once(edges)
        window = gather(before, end) - gather(before, first) + wraps[:, None] * state.infected[None]
        return window - counts
