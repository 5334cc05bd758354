"""The states of a population's households, size after size, by which a census may count them."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hhjax.household import States
from hhjax.model.households import Households


class CensusStates(NamedTuple):
    counts: np.ndarray  # (state, type): the infected
    people: np.ndarray  # (state, type)
    rank: np.ndarray  # for each state, that of its size
    firsts: np.ndarray  # for each size, the state with nobody infected

    @staticmethod
    @functools.lru_cache(maxsize=32)
    def of(households: Households) -> "CensusStates":
        states = States.of(households.members or np.array(households.sizes)[:, None])
        firsts = np.flatnonzero(states.cases == 0)
        columns = states.counts, states.people, states.kind, firsts
        return CensusStates(*(column.astype(np.int32) for column in columns))

    @property
    def total(self) -> int:
        return len(self.rank)

    @property
    def cases(self) -> np.ndarray:
        return self.counts.sum(1)

    @property
    def within(self) -> np.ndarray:
        """Each state's place among those of its size."""
        return np.arange(self.total) - self.firsts[self.rank]

    @property
    def outcomes(self) -> np.ndarray:
        """The counts of the largest household's states. Any other's are the first of these."""
        return self.counts[self.firsts[-1] :]

    @property
    def spans(self) -> list[slice]:
        """The states of each size."""
        edges = [*self.firsts.tolist(), self.total]
        return list(map(slice, edges, edges[1:]))

    def arrivals(self, moved: Array) -> Array:
        """The households in each state, from those that go to an outcome (axis 0) from a state."""
        return jnp.concatenate(
            [moved[: span.stop - span.start, span].sum(1, dtype=moved.dtype) for span in self.spans]
        )
